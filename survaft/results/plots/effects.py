"""Time ratios."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from survaft.results.plots.style import COLOURS, axes, level_text, ratio_axis, text
from survaft.results.reports.table import Table

_SIDE_OF_NO_EFFECT = 0.18
"""The least share of a forest's axis on each side of a ratio of 1."""


def forest(table: Table, ax: Any) -> Any:
    """An arrow stands for a limit that is infinite, or too far to show."""
    cells, ratios = table.text, "time_ratio" in table.frame
    ax = axes(ax, cells.columns[3], "", height=1.1 + 0.26 * len(cells), width=8.2)
    numbers, rows = table.frame.iloc[:, 2:5].to_numpy(), np.arange(len(cells))
    with np.errstate(divide="ignore"):
        scaled = np.log(numbers) if ratios else numbers
    shown = np.append(scaled[np.abs(scaled) < (np.log(1e3) if ratios else np.inf)], 0)
    ends = np.array([shown.min(), shown.max()]) + np.array([-1, 1]) * 0.06 * (np.ptp(shown) or 1)
    if ratios:  # leave room for a tick on each side of no effect
        margin = _SIDE_OF_NO_EFFECT * np.ptp(ends)
        ends = np.array([min(ends[0], -margin), max(ends[1], margin)])
    low, high = np.exp(ends) if ratios else ends
    ax.axvline(float(ratios), color="0.6", linewidth=0.8)
    ax.hlines(rows, *np.clip(numbers[:, 1:], low, high).T, color=COLOURS[0])
    for beyond, end, marker in [(numbers[:, 1] < low, low, "<"), (numbers[:, 2] > high, high, ">")]:
        ax.scatter([end] * beyond.sum(), rows[beyond], 20, COLOURS[0], marker=marker, clip_on=False)
    references = np.array(table._references)
    ax.scatter(
        numbers[references, 0],
        rows[references],
        22,
        "white",
        marker="s",
        edgecolors="0.4",
        zorder=3,
    )
    drawn = ~references & ~np.isnan(numbers[:, 0])
    ax.plot(numbers[drawn, 0], rows[drawn], "s", color=COLOURS[0], markersize=5)
    if ratios:
        ax.set_xscale("log")
    ax.set(xlim=(low, high), ylim=(len(cells) - 0.4, -0.6), yticks=[])
    ax.spines["left"].set_visible(False)
    if ratios:
        ratio_axis(ax.xaxis)
    _forest_text(ax, table)
    if cautions := table._picture_notes:
        ax.annotate(
            "\n".join(textwrap.fill(text(note), 100) for note in cautions), (0.5, 0), (0, -38),
            xycoords="axes fraction", textcoords="offset points", ha="center", va="top", fontsize=8,
        )  # fmt: skip
    return ax


def _forest_text(ax: Any, table: Table) -> None:
    rows = [list(table.text.columns), *table.text.to_numpy().tolist()]
    rows[0][0] = ""
    longest = [6.0 * max(map(len, column)) for column in zip(*rows, strict=True)]
    counts = longest[1] + longest[2] + 24
    places = [
        (0, -counts - longest[0] - 10, "left"), (0, -longest[2] - 18, "right"), (0, -10, "right"),
        (1, 10, "left"), (1, longest[3] + longest[4] + 12, "right"),
    ]  # fmt: skip
    for k, (row, indented) in enumerate(zip(rows, [False, *table._indented], strict=True)):
        for j, (cell, (side, shift, align)) in enumerate(zip(row, places, strict=True)):
            ax.annotate(
                text(cell), (side, k - 1), (shift + 10 * (indented and j == 0), 0),
                xycoords=ax.get_yaxis_transform(), textcoords="offset points", ha=align,
                va="center", fontsize=9, weight="normal" if k else "bold", annotation_clip=False,
            )  # fmt: skip


def effect(table: pd.DataFrame, name: str, values: Any, reference: Any, ax: Any) -> Any:
    """``table`` is a contrast of all the ``values``, with the groups varying fastest."""
    ratios, values = "time_ratio" in table, pd.Series(values)
    shown = f"{reference:.4g}" if isinstance(reference, float) else reference
    ax = axes(
        ax,
        text(name),
        f"{'Time ratio' if ratios else 'Score'} against {text(name)} = {text(shown)}",
    )
    ax.axhline(float(ratios), color="0.6", linewidth=0.8)
    n_groups, smooth = len(table) // len(values), values.dtype.kind in "iuf" and len(values) > 10
    for k in range(n_groups):
        part, colour = table.iloc[k::n_groups], COLOURS[k]
        middle, low, high = part.iloc[:, 0], part["ci_lower"], part["ci_upper"]
        levels = [level for level in part.index.names if level != name]
        label = ", ".join(
            f"{each} = {level_text(part.index.get_level_values(each)[0])}" for each in levels
        )
        if smooth:
            ax.plot(values, middle, color=colour, label=text(label))
            ax.fill_between(values, low, high, color=colour, alpha=0.15, linewidth=0)
        else:
            places = np.arange(len(values)) + 0.12 * (k - (n_groups - 1) / 2)
            ax.plot(places, middle, "s", color=colour, label=text(label))
            ax.vlines(places, low, high, color=colour)
            ax.set_xticks(range(len(values)), list(map(text, values)))
    if table.index.names != [name]:
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    if ratios:
        ax.set_yscale("log")
        ratio_axis(ax.yaxis)
    return ax
