"""The slope and influence terms of the Gehan score, with no loop over pairs.

The score is U(b) = sum_i sum_j w_i event_i w_j (x_i - x_j) 1(e_j >= e_i), within strata.
"""

from __future__ import annotations

import numpy as np

from survaft._kernels.window import triangular_sums
from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.inference.risk_sets import RiskSets
from survaft.solvers.scaling import weighted_gram

_CELLS_A_BLOCK = 2_000_000


def gehan_sandwich(sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
    """The slope of U with its indicator smoothed, and each row's influence on U."""
    sets = RiskSets(sample, resid)
    design = design[sets.order]
    w, a = sets.weights, sets.weights * sets.event
    width = _bandwidth(sets)

    def nearby(values: Floats) -> Floats:
        return triangular_sums(sets.resid, sets.stratum, np.ascontiguousarray(values), width)

    near_risk, near_events = nearby(np.column_stack([w, a])).T
    slope = weighted_gram(design, a * near_risk + w * near_events)
    cross = np.empty_like(slope)
    influence = np.empty_like(design)
    own = a * sets.at_risk - w * sets.sum_until(a)
    step = max(_CELLS_A_BLOCK // len(design), 1)
    for start in range(0, design.shape[1], step):
        block = slice(start, start + step)
        x = design[:, block]
        wx, ax = w[:, None] * x, a[:, None] * x
        cross[:, block] = design.T @ (a[:, None] * nearby(wx))
        influence[sets.order, block] = (
            own[:, None] * x - a[:, None] * sets.sum_from(wx) + w[:, None] * sets.sum_until(ax)
        )
    return slope - cross - cross.T, influence


def _bandwidth(sets: RiskSets) -> float:
    """Half the kernel's support: 2.5 s D^(-1/3), for D events whose residuals have scale s."""
    resid, stratum = sets.resid[sets.event], sets.stratum[sets.event]
    means = np.bincount(stratum, resid) / np.maximum(np.bincount(stratum), 1)
    within = resid - means[stratum]
    freedom = max(len(resid) - len(np.unique(stratum)), 1)
    deviation = np.sqrt(within @ within / freedom)
    quartiles = np.subtract(*np.quantile(within, [0.75, 0.25])) / 1.349
    if freedom < len(resid) / 1.5:
        quartiles = deviation  # small strata pile their centred residuals at zero
    scale = min(deviation, max(quartiles, deviation / 4))
    if scale <= 1e-8 * np.std(sets.resid):
        scale = np.std(sets.resid) or 1.0
    return float(2.5 * scale * len(resid) ** (-1 / 3))
