"""Measures that weight each row by the inverse of its chance of being uncensored.

G is the Kaplan-Meier curve of the censoring times, which may come from other rows. At a time t,
a case is a row with an event at T_i <= t, and a control is a row that is followed beyond t.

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
from survaft.scoring.kaplan_meier import CensoringCurve


def uno(
    sample: Sample, predicted: Floats, tau: float, censoring: CensoringCurve, linear: bool
) -> float:
    """Return Uno's concordance up to ``tau``. ``linear`` is passed to ``concordance``."""
    counted = sample.event & (sample.observed < np.log(tau))
    factors = np.zeros(len(sample))
    factors[counted] = _inverse_censoring(censoring, sample.observed[counted]) ** 2
    return concordance(sample, predicted, factors, linear=linear)[0]


def auc(sample: Sample, scores: Floats, time: float, censoring: CensoringCurve) -> float:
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
    case_weights = sample.weights[cases] * _inverse_censoring(censoring, sample.observed[cases])
    return float(1 - np.average(below + below_or_tied, weights=case_weights) / (2 * mass[-1]))


def brier(sample: Sample, chance: Floats | float, time: float, censoring: CensoringCurve) -> float:
    """Return the Brier score of the predicted chances of surviving beyond one time."""
    at = np.log([time])
    cases = sample.event & (sample.observed <= at)
    controls = sample.observed > at
    errors = sample.shares * (chance - controls.astype(float)) ** 2
    of_cases = errors[cases] @ _inverse_censoring(censoring, sample.observed[cases])
    of_controls = errors[controls].sum() * _inverse_censoring(censoring, at, events=False)[0]
    return float(of_cases + of_controls)


def _inverse_censoring(censoring: CensoringCurve, log_times: Floats, events: bool = True) -> Floats:
    """Return 1 / G(t-) for ``events`` at these times, or else 1 / G(t) for survivors.

    An event at t was seen if censoring came no sooner, and a survivor if it came later.
    """
    curve = censoring.at(log_times, before=events)
    if not curve.all():
        raise ValueError(
            f"The censoring curve is zero from time {np.exp(log_times[curve == 0].min()):g}. "
            "Use a lower tau, or earlier times."
        )
    return 1 / curve
