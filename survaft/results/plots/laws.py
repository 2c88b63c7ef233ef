"""The law of the errors."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survaft._typing import Axes
from survaft.results.plots.style import COLOURS, axes


def error_law(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw the fitted density beside normal, logistic and extreme-value ones.

    Each of those is placed and scaled to match the quartiles of the part that the data show.
    """
    from scipy import stats

    ax = axes(ax, "Error (log time)", "Density")
    grid = table.index.to_numpy()
    seen = table["seen"].to_numpy()
    known = table["cdf"][seen] if seen.sum() > 1 else table["cdf"]
    shares = known.min() + np.array([0.25, 0.75]) * (known.max() - known.min())
    points = np.interp(shares, table["cdf"], grid)
    others = {"normal": stats.norm, "logistic": stats.logistic, "extreme value": stats.gumbel_l}
    for (name, law), colour in zip(others.items(), COLOURS[1:], strict=False):
        scale, location = np.polyfit(law.ppf(shares), points, 1)
        ax.plot(grid, law.pdf(grid, location, scale), color=colour, linewidth=1, label=name)
    style = {"color": COLOURS[0], "linewidth": 2.4}
    ax.plot(grid, table["density"].where(seen), label="fitted", **style)
    if not seen.all():
        ax.plot(grid, table["density"].mask(seen), ":", label="beyond the data", **style)
    ax.set_ylim(0, None)
    ax.legend(frameon=False)
    return ax
