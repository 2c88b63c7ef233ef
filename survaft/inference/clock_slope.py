"""The slope of the rank score on start-stop rows. It is not symmetric, and has no kernel form.

The slope A comes from central differences over two standard errors. But the errors, from
A^-1 V A^-T, depend on A. So our own scheme starts from a rough A, the scatter of x within risk sets
over the residuals' spread, and alternates between the two. benchmarks/start_stop.py measures the
coverage that results.
"""

from __future__ import annotations

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.data.scaling import eigh
from survaft.inference.differences import difference_slope
from survaft.losses.rank_weights import event_spread, rank_subgradient, risk_scatter
from survaft.losses.risk_sets import RiskSets

_REACH = 2.0
"""The difference step, in standard errors: about the half-width of a 95% interval."""
_MANY_EVENTS = 5000
"""With more, the score is so smooth that a rough step will do."""
_ROUNDS = 3
"""With fewer events, the steps and the slope are found so many times. Each round costs 2p sorts."""
_ROUNDING = 1e-10
"""A singular value below this share of the largest is zero, up to rounding."""


def clock_slope(
    sample: Sample, sets: RiskSets, x: Floats, variance: Floats, rho: float | None
) -> Floats:
    """The slope of the score, given a rough ``variance`` V of it. ``x`` is in sorted order."""
    design = sets.unsort(x)
    spread = event_spread(sets)

    def score(shift: Floats) -> Floats:
        return -rank_subgradient(RiskSets(sample, sets.given - shift), rho) @ design

    slope = risk_scatter(sets, x, rho)[0] / spread
    for _ in range(1 if sample.n_events > _MANY_EVENTS else _ROUNDS):
        inverse = np.linalg.pinv(slope, _ROUNDING)
        values, axes = eigh(_REACH**2 * inverse @ variance @ inverse.T)
        # The steps are capped, since a longer one would reach where the score has levelled off.
        steps = (axes * np.clip(values, 0, max(spread, 1) ** 2)) @ axes.T
        slope = difference_slope(score, design, steps, spread)
    return slope
