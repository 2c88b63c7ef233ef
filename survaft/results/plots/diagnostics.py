"""Pictures of whether the model holds."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.inference.confidence_limits import logit_limits
from survaft.results.plots.curves import draw_kaplan_meier, has_room_for_ticks, kaplan_meier
from survaft.results.plots.style import COLOURS, axes, text
from survaft.results.summary import p_value


def paths(
    grid: Floats, observed: Floats, null: Floats, xlabel: str, title: str, p: float, ax: Any
) -> Any:
    ax = axes(ax, text(xlabel), "Cumulative martingale residuals")
    ax.plot(grid, null.T, color="0.8", linewidth=0.6)
    ax.plot(grid, observed, color=COLOURS[1], linewidth=1.8)
    ax.set_title(
        f"{text(title)}, p {'= ' * (p >= 0.001)}{p_value(p)}", loc="left", fontsize="medium"
    )
    return ax


def residual_curves(groups: dict[str, Sample], title: str, ax: Any) -> Any:
    """Each group's ``log_time`` is its residuals."""
    ax = axes(ax, "Residual (log time)", "Kaplan-Meier estimate")
    start = min(each.log_time.min() for each in groups.values())
    for (name, each), colour in zip(groups.items(), COLOURS, strict=False):
        band = len(groups) <= 3  # more would hide each other
        ticks = has_room_for_ticks(groups)
        draw_kaplan_meier(ax, each, each.log_time, start, name, colour, band=band, ticks=ticks)
    ax.legend(frameon=False, title=text(title), loc="lower left")
    return ax


def quantiles(groups: dict[str, Sample], title: str, ax: Any) -> Any:
    """Each group's Kaplan-Meier quantiles of the residuals, against the first group's."""
    shares, found = np.arange(0.01, 1, 0.01), {}
    for name, each in groups.items():
        curve = kaplan_meier(each, each.log_time)["survival"]
        found[name] = np.append(curve.index, np.nan)[np.searchsorted(1 - curve.to_numpy(), shares)]
    first, *others = found
    ax = axes(ax, f"Residual quantile, {text(first)}", "Residual quantile", height=4.6, width=5.2)
    for name, colour in zip(others, COLOURS[1:], strict=False):
        ax.plot(found[first], found[name], "o", markersize=3.5, color=colour, label=text(name))
    middle = (
        float(groups[first].log_time[groups[first].event].mean()) if groups[first].n_events else 0.0
    )
    ax.axline((middle, middle), slope=1, color="0.6", linewidth=0.8)
    ax.legend(frameon=False, title=text(title), loc="upper left")
    return ax


def calibration(table: pd.DataFrame, time: float, ax: Any) -> Any:
    ax = axes(ax, f"Predicted survival at time {time:g}", "Kaplan-Meier survival", 4.6, 4.9)
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
    ax.plot(table["predicted"], table["observed"], "o", color=COLOURS[0], clip_on=False)
    limits = logit_limits(table["observed"].to_numpy(), 1.96 * table["se"].to_numpy())
    ax.vlines(table["predicted"], *limits, color=COLOURS[0])
    ax.set(xlim=(0, 1), ylim=(0, 1))
    return ax
