"""Survival curves."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.inference.confidence_limits import logit_limits
from survaft.results.plots.style import COLOURS, axes, text

N_TIMES = 500
"""Points on a predicted curve: about one for each pixel of its axis."""
_MOST_LABELS = 10
_MOST_TICKS = 100
"""More marks of censoring than this hide the curve that they are on."""
_WARM_TO_COOL = ["#D55E00", "#E69F00", "#777777", "#56B4E9", "#0072B2"]


def kaplan_meier(sample: Sample, values: Floats) -> pd.DataFrame:
    """At each of the values: ``survival``, and ``std_err`` by Greenwood's formula with weights."""
    steps, which = np.unique(values, return_inverse=True)
    deaths = np.bincount(which, sample.weights * sample.event)
    at_risk, squares = (
        np.cumsum(np.bincount(which, w)[::-1])[::-1]
        for w in (sample.weights, sample.weights * sample.own_weights)
    )
    if sample.span is not None:  # the values are then on the log scale
        entered = np.searchsorted(steps, values + sample.log_entry - sample.observed + 1e-10)
        at_risk, squares = (
            total - np.cumsum(np.bincount(entered, w, len(steps) + 1)[::-1])[::-1][1:]
            for total, w in [
                (at_risk, sample.weights),
                (squares, sample.weights * sample.own_weights),
            ]
        )
    hazard = np.minimum(deaths / np.maximum(at_risk, 1e-300), 1)
    survival = np.cumprod(1 - hazard)
    variance = np.cumsum(hazard / np.maximum(1 - hazard, 1e-12) * squares / at_risk**2)
    survival[survival < 1e-12] = 0
    return pd.DataFrame({"survival": survival, "std_err": survival * np.sqrt(variance)}, steps)


def has_room_for_ticks(groups: dict[str, Sample]) -> bool:
    """Censored rows are marked in every group or in none, or one would seem to have none."""
    return all(np.sum(~sample.event) <= _MOST_TICKS for sample in groups.values())


def draw_kaplan_meier(
    ax: Any,
    sample: Sample,
    values: Floats,
    start: float,
    label: str,
    colour: str,
    *,
    band: bool,
    ticks: bool,
) -> None:
    curve = kaplan_meier(sample, values)
    steps, levels = np.append(start, curve.index), np.append(1, curve["survival"])
    ax.step(steps, levels, where="post", label=text(label), color=colour)
    if band:
        limits = logit_limits(levels, 1.96 * np.append(0, curve["std_err"]))
        ax.fill_between(steps, *limits, step="post", color=colour, alpha=0.15, linewidth=0)
    if ticks:
        censored = values[~sample.event]
        ax.plot(censored, curve["survival"][censored], "|", color=colour, markersize=5)
    ax.set_ylim(0, 1.02)


def _numbers_at_risk(ax: Any, groups: dict[str, Sample], colours: list[str]) -> None:
    ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= ax.get_xlim()[1]]

    def write(words: str, x: float, line: int, shift: float = 0, **style: Any) -> None:
        ax.annotate(
            words, (x, 0), (shift, -44 - 12 * line), xycoords=ax.get_xaxis_transform(),
            textcoords="offset points", fontsize=9, va="center", annotation_clip=False, **style,
        )  # fmt: skip

    write("At risk", 0, 0, -18, ha="right", weight="bold")
    for line, ((name, sample), colour) in enumerate(zip(groups.items(), colours, strict=False), 1):
        write(text(name), 0, line, -18, ha="right", color=colour)
        for tick in ticks:
            count = sample.copies[np.exp(sample.observed) >= tick * (1 - 1e-12)].sum()
            write(f"{count:,.0f}", tick, line, ha="center")


def adjusted(
    bands: dict[str, pd.DataFrame], followed: dict[str, Sample], title: str, smooth: bool, ax: Any
) -> Any:
    ax = axes(ax, "Time", "Adjusted survival", height=4.2 + 0.17 * len(followed))
    for (name, band), colour in zip(bands.items(), COLOURS, strict=False):
        ax.plot(
            band.index, band["survival"], color=colour, label=text(name), drawstyle=_style(smooth)
        )
        low, high = band["ci_lower"], band["ci_upper"]
        step = None if smooth else "post"
        ax.fill_between(band.index, low, high, step=step, color=colour, alpha=0.15, linewidth=0)
    ax.legend(frameon=False, title=text(title), loc="lower left")
    ax.set(xlim=(0, max(band.index.max() for band in bands.values())), ylim=(0, 1.02))
    if followed:
        _numbers_at_risk(ax, followed, COLOURS)
    return ax


def risk_groups(groups: dict[str, Sample], title: str, ax: Any) -> Any:
    """From the highest risk to the lowest."""
    ax = axes(ax, "Time", "Survival", height=4.2 + 0.17 * len(groups))
    colours = [_WARM_TO_COOL[k] for k in np.linspace(0, 4, len(groups)).round().astype(int)]
    for (name, sample), colour in zip(groups.items(), colours, strict=True):
        times = np.exp(sample.observed)
        ticks = has_room_for_ticks(groups)
        draw_kaplan_meier(ax, sample, times, 0, name, colour, band=True, ticks=ticks)
    ax.legend(frameon=False, title=title, loc="lower left", alignment="left")
    ax.set_xlim(0, None)
    _numbers_at_risk(ax, groups, colours)
    return ax


def survival_curves(
    curves: pd.DataFrame, labels: list[str], given: float | None, smooth: bool, ax: Any
) -> Any:
    """``given`` is a time that all are known to have survived, or None if each has its own."""
    condition = ", given survival so far" if given is None else f", given survival to {given:g}"
    ax = axes(ax, "Time", "Predicted survival" + ("" if given == 0 else condition))
    for label, values, colour in zip(labels, curves.to_numpy(), cycle(COLOURS), strict=False):
        ax.plot(curves.columns, values, color=colour, label=text(label), drawstyle=_style(smooth))
    if len(curves) <= _MOST_LABELS:
        ax.legend(frameon=False)
    ax.set(xlim=(curves.columns.min() if given != 0 else 0, None), ylim=(0, 1.02))
    return ax


def _style(smooth: bool) -> str:
    return "default" if smooth else "steps-post"
