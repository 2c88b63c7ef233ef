"""The Kaplan-Meier curve of a group of rows, with Greenwood's standard error.

At each distinct value t, let d be the weight of the events there, Y the weight at risk, and Q the
sum of the squared weights at risk. With the hazard h = d / Y,

    S(t) = the product of (1 - h), over the values up to t
    var S(t) = S(t)^2 times the sum of h / (1 - h) Q / Y^2, over the same values.

Given the risk set, h is a weighted mean of Bernoulli variables, with variance h (1 - h) Q / Y^2.
The delta method gives the rest. With unit weights Q = Y, and this is Greenwood's formula. The
copies of a row with a frequency weight count as separate rows. Clusters are ignored.

This is the curve as observed, for plots, calibration tables and measures of accuracy. The one in
``prediction/curve.py`` has no error, joins nearly tied residuals, and has rules for its tail.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.losses.risk_sets import RiskSets

_ENTRY_MARGIN = 1e-10
"""On the log scale. A row that enters at a step, up to rounding, is not yet at risk there."""
_ROUNDING = 1e-12
"""A chance of survival below this is zero: all who were at risk had the event."""


def kaplan_meier(sample: Sample, values: Floats) -> pd.DataFrame:
    """Return ``survival`` and its ``std_err``, indexed by the distinct ``values``.

    ``values`` has each row's time or residual. With late entry, they must be on the log scale.
    Strata are pooled, and an event precedes a censoring at the same value.
    """
    # Only equal values are tied here, so that every row's value is in the index. Late entry is
    # allowed for below, since it needs a margin that the risk sets would apply to ties too.
    sets = RiskSets(replace(sample, strata=None, span=None), values, tie_width=0.0)
    starts = np.flatnonzero(sets.tie_start == np.arange(len(values)))
    steps = sets.resid[starts]

    def total_at_risk(by_row: Floats) -> Floats:
        """Sum over the rows that have entered, and not yet left, at each step."""
        not_left = sets.sum_from(by_row[sets.order])[starts]
        if sample.span is None:
            return not_left
        entry = values + sample.log_entry - sample.observed
        first_step = np.searchsorted(steps, entry + _ENTRY_MARGIN)
        entering = np.bincount(first_step, by_row, len(steps) + 1)
        not_entered = np.cumsum(entering[::-1])[::-1][1:]
        return not_left - not_entered

    deaths = np.bincount(sets.tie_start, sample.weights[sets.order] * sets.event)[starts]
    at_risk = total_at_risk(sample.weights)
    squares = total_at_risk(sample.weights * sample.own_weights)

    hazard = np.minimum(deaths / np.maximum(at_risk, 1e-300), 1)
    survival = np.cumprod(1 - hazard)
    survival[survival < _ROUNDING] = 0
    log_variance = np.cumsum(hazard / np.maximum(1 - hazard, _ROUNDING) * squares / at_risk**2)
    return pd.DataFrame({"survival": survival, "std_err": survival * np.sqrt(log_variance)}, steps)


def survival_at(sample: Sample, log_times: Floats) -> Floats:
    """Return the chance of surviving beyond each of these log times."""
    curve = kaplan_meier(sample, sample.observed)
    n_passed = np.searchsorted(curve.index.to_numpy(), log_times, side="right")
    return np.append(1.0, curve["survival"].to_numpy())[n_passed]


class CensoringCurve:
    """The Kaplan-Meier curve in which a censoring is the event. Late entry is ignored.

    Events still precede tied censorings, so they are not at risk of being censored at their time.
    """

    def __init__(self, sample: Sample) -> None:
        self._log_times, rank = np.unique(sample.observed, return_inverse=True)
        # On this scale, the k-th time has its events at k and its censorings at k + 1/2.
        censored = ~sample.event
        curve = kaplan_meier(replace(sample, event=censored, span=None), rank + censored / 2)
        n_steps = np.searchsorted(curve.index.to_numpy(), np.arange(len(self._log_times) + 1))
        self._after_n_times = np.append(1.0, curve["survival"].to_numpy())[n_steps]

    def at(self, log_times: Floats, before: bool) -> Floats:
        """Return the chance of being uncensored at each log time, or just ``before`` it."""
        n_passed = np.searchsorted(self._log_times, log_times, side="left" if before else "right")
        return self._after_n_times[n_passed]
