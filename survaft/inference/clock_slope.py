"""The slope of the rank score on start-stop rows. It is not symmetric, and has no kernel form."""

from __future__ import annotations

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.data.scaling import eigh
from survaft.inference.differences import difference_slope
from survaft.losses.rank_weights import event_spread, rank_subgradient, risk_scatter
from survaft.losses.risk_sets import RiskSets

_REACH = 2.0
"""The difference step, in standard errors."""
_MANY_EVENTS = 5000
"""With more, the score is so smooth that a rough step will do."""


def clock_slope(
    sample: Sample, sets: RiskSets, x: Floats, variance: Floats, rho: float | None
) -> Floats:
    """By differences: first over rough errors, then over their own. ``x`` is in sorted order."""
    design, spread = sets.unsort(x), event_spread(sets)

    def score(shift: Floats) -> Floats:
        return -rank_subgradient(RiskSets(sample, sets.given - shift), rho) @ design

    slope = risk_scatter(sets, x, rho)[0] / spread
    for _ in range(1 if sample.n_events > _MANY_EVENTS else 3):
        inverse = np.linalg.pinv(slope, 1e-10)
        values, axes = eigh(_REACH**2 * inverse @ variance @ inverse.T)
        steps = (axes * np.clip(values, 0, max(spread, 1) ** 2)) @ axes.T
        slope = difference_slope(score, design, steps, spread)
    return slope
