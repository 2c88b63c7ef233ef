"""Paths and cross-validation."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survaft.results.plots.style import COLOURS, axes, plain_log_axis, text

_MOST_LABELS = 20


def _alpha_axis(ax: Any) -> None:
    ax.set_xscale("log")
    ax.xaxis.set_inverted(True)
    plain_log_axis(ax.xaxis)


def coefficient_paths(coefs: pd.DataFrame, marked: float | None, ax: Any) -> Any:
    """The columns that are selected at the ``marked`` alpha, or at the last, get their names."""
    ax = axes(ax, "alpha", "Coefficient")
    ax.axhline(0, color="0.6", linewidth=0.6)
    row = -1 if marked is None else np.abs(np.log(coefs.index.to_numpy() / marked)).argmin()
    size = coefs.iloc[row].abs().sort_values(ascending=False, kind="stable")
    named = size.index[size > 0][:_MOST_LABELS]
    if len(named) < coefs.shape[1]:
        ax.plot(coefs.index, coefs.drop(columns=named).to_numpy(), color="0.8", linewidth=0.7)
    for name, colour in zip(
        coefs.iloc[-1][named].sort_values(ascending=False).index, COLOURS, strict=False
    ):
        style = (
            "-"
            if len(named) <= 7
            else ["-", "--", ":"][len(ax.get_legend_handles_labels()[0]) // 7]
        )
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
    curves: list[tuple[str, pd.DataFrame]], best: float, simple: float, ylabel: str, ax: Any
) -> Any:
    ax = axes(ax, "alpha", ylabel[0].upper() + ylabel[1:])
    for name, scores in curves:
        (line,) = ax.plot(scores.index, scores["mean"], marker=".", label=text(name))
        low, high = scores["mean"] - scores["se"], scores["mean"] + scores["se"]
        ax.fill_between(scores.index, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.axvline(best, color="0.3", linestyle="--", linewidth=1, label="best")
    ax.axvline(simple, color="0.3", linestyle=":", linewidth=1, label="one standard error")
    ax.legend(fontsize="small", edgecolor="white", framealpha=1)
    _alpha_axis(ax)
    return ax
