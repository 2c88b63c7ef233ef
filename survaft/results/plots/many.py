"""Drawing the tests of many columns."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survaft._typing import Axes
from survaft.results.plots.style import COLOURS, axes, text


def volcano(
    frame: pd.DataFrame, found: pd.Series, rule: str, n_labels: int, ax: Axes | None
) -> Axes:
    """Draw -log10 p against each estimate, and name the ``n_labels`` smallest p-values.

    The columns that were ``found`` are in colour, and the legend gives their ``rule``.
    """
    ax = axes(ax, "Log time ratio", r"$-\log_{10}\,p$")
    drawn = np.isfinite(frame["coef"]) & frame["p"].notna()
    x = frame["coef"][drawn]
    found = found[drawn]
    y = -np.log10(frame["p"][drawn].clip(lower=1e-300))
    ax.axvline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.scatter(x[~found], y[~found], 9, "0.6", linewidths=0, rasterized=len(x) > 2000)
    ax.scatter(
        x[found], y[found], 22, COLOURS[1], label=f"{rule}: {found.sum():,} of {len(frame):,}"
    )
    ax.margins(x=0.15)
    ax.set_ylim(0, 1.1 * max(y.max(), 1) if len(y) else 1)
    above = {True: np.inf, False: np.inf}  # the last label's height, on the right and the left
    for name in y.nlargest(n_labels).index:  # each side's labels step down, so as not to overlap
        right = bool(x[name] > 0)
        above[right] = min(y[name], above[right] - 0.045 * ax.get_ylim()[1])
        beside = x[name] + np.ptp(x) * (0.03 if right else -0.03)
        ax.annotate(
            text(name),
            (x[name], y[name]),
            (beside, above[right]),
            ha="left" if right else "right",
            va="center",
            fontsize=8,
            arrowprops={"arrowstyle": "-", "color": "0.7", "linewidth": 0.5},
        )
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax
