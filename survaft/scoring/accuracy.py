"""Measures that weight each row by the inverse of its chance of being uncensored.

That chance comes from the rows of ``source``.
"""

from __future__ import annotations

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.scoring.concordance import concordance


def uno(sample: Sample, predicted: Floats, tau: float, source: Sample, linear: bool) -> float:
    counted = sample.event & (sample.observed < np.log(tau))
    factors = np.zeros(len(sample))
    factors[counted] = _inverse_censoring(source, sample.observed[counted]) ** 2
    return concordance(sample, predicted, factors, linear=linear)[0]


def auc(sample: Sample, scores: Floats, time: float, source: Sample) -> float:
    cases = sample.event & (sample.observed <= np.log(time))
    if not cases.any():
        raise ValueError(f"There is no event by time {time:g}, so there is no AUC there.")
    controls = np.flatnonzero(sample.observed > np.log(time))
    controls = controls[np.argsort(scores[controls])]
    mass = np.append(0, np.cumsum(sample.weights[controls]))
    left, right = (np.searchsorted(scores[controls], scores[cases], s) for s in ("left", "right"))
    counted = sample.weights[cases] * _inverse_censoring(source, sample.observed[cases])
    return float(1 - np.average(mass[left] + mass[right], weights=counted) / (2 * mass[-1]))


def brier(sample: Sample, chance: Floats | float, time: float, source: Sample) -> float:
    at = np.log([time])
    cases, controls = sample.event & (sample.observed <= at), sample.observed > at
    errors = sample.shares * (chance - 1.0 * controls) ** 2
    early = errors[cases] @ _inverse_censoring(source, sample.observed[cases])
    return float(early + errors[controls].sum() * _inverse_censoring(source, at, False)[0])


def kaplan_meier(
    sample: Sample, log_times: Floats, censoring: bool, before: bool = False
) -> Floats:
    """The survival or censoring curve at, or just before, these times. Events come first."""
    steps, which = np.unique(sample.observed, return_inverse=True)
    events, lost = (np.bincount(which, sample.weights * k) for k in (sample.event, ~sample.event))
    later = np.append(np.cumsum((events + lost)[:0:-1])[::-1], 0)
    hazard = (
        lost / np.maximum(later + lost, 1e-300) if censoring else events / (later + lost + events)
    )
    passed = np.searchsorted(steps, log_times, side="left" if before else "right")
    return np.cumprod(np.append(1, 1 - hazard))[passed]


def _inverse_censoring(source: Sample, log_times: Floats, events: bool = True) -> Floats:
    """An event at t was seen if censoring came no sooner, and a survivor if it came later."""
    curve = kaplan_meier(source, log_times, True, before=events)
    if not curve.all():
        raise ValueError(
            f"The censoring curve is zero from time {np.exp(log_times[curve == 0].min()):g}. "
            "Use a lower tau, or earlier times."
        )
    return 1 / curve
