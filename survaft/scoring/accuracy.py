"""Measures that weight each row by the inverse of its chance of being uncensored.

G is the Kaplan-Meier curve of the censoring times, estimated from the rows of ``source``. At a time
t, a case is a row with an event at T_i <= t, and a control is a row that is followed beyond t.

- Uno's concordance weights the pairs of an event at T_i < tau by 1 / G(T_i-)^2.
- The cumulative/dynamic AUC is the share of case-control pairs in which the control has the larger
  score. A case has the weight 1 / G(T_i-). Controls all have the same factor, which cancels.
- The Brier score is the mean of S_i^2 / G(T_i-) for cases, (1 - S_i)^2 / G(t) for controls, and
  zero for other rows, where S_i is the predicted chance of surviving beyond t.
"""

from __future__ import annotations

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.scoring.concordance import concordance

_TINY = 1e-300
"""A floor on the weight at risk, so that an empty risk set has a hazard of zero."""


def uno(sample: Sample, predicted: Floats, tau: float, source: Sample, linear: bool) -> float:
    """Return Uno's concordance up to ``tau``. ``linear`` is passed to ``concordance``."""
    counted = sample.event & (sample.observed < np.log(tau))
    factors = np.zeros(len(sample))
    factors[counted] = _inverse_censoring(source, sample.observed[counted]) ** 2
    return concordance(sample, predicted, factors, linear=linear)[0]


def auc(sample: Sample, scores: Floats, time: float, source: Sample) -> float:
    """Return the cumulative/dynamic AUC at one time. Tied scores count half."""
    cases = sample.event & (sample.observed <= np.log(time))
    if not cases.any():
        raise ValueError(f"There is no event by time {time:g}, so there is no AUC there.")
    controls = np.flatnonzero(sample.observed > np.log(time))
    controls = controls[np.argsort(scores[controls])]
    mass = np.append(0, np.cumsum(sample.weights[controls]))
    # The weight of the controls that score below each case, without its ties and with them.
    below = mass[np.searchsorted(scores[controls], scores[cases], "left")]
    below_or_tied = mass[np.searchsorted(scores[controls], scores[cases], "right")]
    case_weights = sample.weights[cases] * _inverse_censoring(source, sample.observed[cases])
    return float(1 - np.average(below + below_or_tied, weights=case_weights) / (2 * mass[-1]))


def brier(sample: Sample, chance: Floats | float, time: float, source: Sample) -> float:
    """Return the Brier score of the predicted chances of surviving beyond one time."""
    at = np.log([time])
    cases = sample.event & (sample.observed <= at)
    controls = sample.observed > at
    errors = sample.shares * (chance - controls.astype(float)) ** 2
    of_cases = errors[cases] @ _inverse_censoring(source, sample.observed[cases])
    of_controls = errors[controls].sum() * _inverse_censoring(source, at, events=False)[0]
    return float(of_cases + of_controls)


def kaplan_meier(
    sample: Sample, log_times: Floats, censoring: bool, before: bool = False
) -> Floats:
    """Return the survival curve, or the ``censoring`` curve, at or just ``before`` these times.

    Events come before tied censorings, so they are not at risk of being censored at their own time.
    """
    steps, step_of_row = np.unique(sample.observed, return_inverse=True)
    events = np.bincount(step_of_row, sample.weights * sample.event)
    censored = np.bincount(step_of_row, sample.weights * ~sample.event)
    later = np.append(np.cumsum((events + censored)[:0:-1])[::-1], 0)  # the weight after each step
    if censoring:
        hazard = censored / np.maximum(later + censored, _TINY)
    else:
        hazard = events / (later + censored + events)
    passed = np.searchsorted(steps, log_times, side="left" if before else "right")
    return np.cumprod(np.append(1, 1 - hazard))[passed]


def _inverse_censoring(source: Sample, log_times: Floats, events: bool = True) -> Floats:
    """Return 1 / G(t-) for ``events`` at these times, or else 1 / G(t) for survivors.

    An event at t was seen if censoring came no sooner, and a survivor if it came later.
    """
    curve = kaplan_meier(source, log_times, censoring=True, before=events)
    if not curve.all():
        raise ValueError(
            f"The censoring curve is zero from time {np.exp(log_times[curve == 0].min()):g}. "
            "Use a lower tau, or earlier times."
        )
    return 1 / curve
