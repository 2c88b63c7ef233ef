"""Drawing coefficient paths and cross-validation curves."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survaft._typing import Axes
from survaft.results.plots.style import COLOURS, axes, plain_log_axis, text

_MOST_LABELS = 20
_N_COLOURS = 7
_LINE_STYLES = ["-", "--", ":"]
"""Each time the colours run out, the next style keeps the named lines apart."""


def _alpha_axis(ax: Axes) -> None:
    ax.set_xscale("log")
    ax.xaxis.set_inverted(True)
    plain_log_axis(ax.xaxis)


def coefficient_paths(coefs: pd.DataFrame, marked: float | None, ax: Axes | None) -> Axes:
    """Draw each column of ``coefs`` against alpha, which is their index.

    The columns that are selected at the ``marked`` alpha, or at the last, get their names.
    """
    ax = axes(ax, "alpha", "Coefficient")
    ax.axhline(0, color="0.6", linewidth=0.6)
    row = -1 if marked is None else np.abs(np.log(coefs.index.to_numpy() / marked)).argmin()
    size = coefs.iloc[row].abs().sort_values(ascending=False, kind="stable")
    named = size.index[size > 0][:_MOST_LABELS]
    if len(named) < coefs.shape[1]:
        ax.plot(coefs.index, coefs.drop(columns=named).to_numpy(), color="0.8", linewidth=0.7)
    top_to_bottom = coefs.iloc[-1][named].sort_values(ascending=False).index
    for name, colour in zip(top_to_bottom, COLOURS, strict=False):
        style = "-"
        if len(named) > _N_COLOURS:
            n_drawn = len(ax.get_legend_handles_labels()[0])
            style = _LINE_STYLES[n_drawn // _N_COLOURS]
        ax.plot(coefs.index, coefs[name], style, color=colour, label=text(name))
    if marked is not None:
        ax.axvline(marked, color="0.3", linestyle="--", linewidth=1)
    if len(named):
        total = int((size > 0).sum())
        title = f"{total} selected" if total == len(named) else f"Largest {len(named)} of {total}"
        ax.legend(
            frameon=False,
            fontsize="x-small",
            title=title,
            loc="center left",
            bbox_to_anchor=(1, 0.5),
        )
    _alpha_axis(ax)
    return ax


def cv_curves(
    curves: list[tuple[str, pd.DataFrame]],
    best: float,
    one_error: float,
    ylabel: str,
    ax: Axes | None,
) -> Axes:
    """Draw each named curve of scores with a band of one error, and mark the two chosen alphas."""
    ax = axes(ax, "alpha", ylabel[0].upper() + ylabel[1:])
    for name, scores in curves:
        (line,) = ax.plot(scores.index, scores["mean"], marker=".", label=text(name))
        low, high = scores["mean"] - scores["se"], scores["mean"] + scores["se"]
        ax.fill_between(scores.index, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.axvline(best, color="0.3", linestyle="--", linewidth=1, label="best")
    ax.axvline(one_error, color="0.3", linestyle=":", linewidth=1, label="one standard error")
    ax.legend(fontsize="small", edgecolor="white", framealpha=1)
    _alpha_axis(ax)
    return ax
