"""The slope and influence terms of a rank score, with no loop over pairs.

The score is U(b) = sum_i sum_j a_i w_j (x_i - x_j) 1(e_j >= e_i) within strata, where
a_i = w_i event_i psi_i, and psi depends on the rank weights.
"""

from __future__ import annotations

import numpy as np

from survaft._kernels.window import triangular_sums
from survaft._runtime import column_blocks
from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.inference.differences import difference_slope
from survaft.losses.rank_weights import event_factors, rank_subgradient
from survaft.losses.risk_sets import RiskSets
from survaft.solvers.scaling import weighted_gram

_SERIES_TERMS = 3
_REACH = 3.0
"""The difference step, in rough standard errors. Those are about two thirds of the final ones."""


def rank_sandwich(
    sample: Sample, design: Floats, resid: Floats, rho: float | None
) -> tuple[Floats, Floats]:
    """The slope of U, and each row's influence on it: the change in U if the row were left out.

    ``design`` may be overwritten.
    """
    sets = RiskSets(sample, resid)
    a = sets.weights * sets.event * event_factors(sets, rho)
    # One array holds the sorted design, and then, block by block, the influence terms.
    influence = design if rho is None else np.empty(design.shape, order="F")
    for block in column_blocks(*design.shape):
        influence[:, block] = design[sets.order, block]
    slope = _kernel_slope(sets, a, influence)
    for block in column_blocks(*design.shape):
        influence[sets.order, block] = _influence(sets, a, influence[:, block], rho)
    if rho is not None and np.linalg.cond(slope) < 1e12:
        reach = _REACH * _coarseness(sample) * np.linalg.solve(slope, influence.T)

        def score(shift: Floats) -> Floats:
            return -rank_subgradient(RiskSets(sample, resid - shift), rho) @ design

        slope = difference_slope(score, design, reach @ reach.T, float(resid.std()))
    return slope, influence


def _coarseness(sample: Sample) -> float:
    """Rows at risk that outweigh the events, as in a case-cohort study, make U's jumps larger."""
    w, of_events = sample.weights, sample.weights[sample.event]
    ratio = np.average(w, weights=w) / np.average(of_events, weights=of_events)
    return float(np.clip(np.sqrt(ratio), 1, 2.5))


def _kernel_slope(sets: RiskSets, a: Floats, design: Floats) -> Floats:
    """sum_i sum_j a_i w_j K(e_j - e_i) (x_i - x_j)(x_i - x_j)': the slope if psi were fixed."""
    w, width = sets.weights, _bandwidth(sets)

    def nearby(values: Floats) -> Floats:
        return triangular_sums(sets.resid, sets.stratum, np.ascontiguousarray(values), width)

    near_risk, near_events = nearby(np.column_stack([w, a])).T
    cross = np.empty((design.shape[1],) * 2)
    for block in column_blocks(*design.shape):
        cross[:, block] = design.T @ (a[:, None] * nearby(w[:, None] * design[:, block]))
    return weighted_gram(design, np.maximum(a * near_risk + w * near_events, 0)) - cross - cross.T


def _influence(sets: RiskSets, a: Floats, x: Floats, rho: float | None) -> Floats:
    a, w, at_risk = a[:, None], sets.weights[:, None], sets.at_risk[:, None]
    risk_mean = sets.sum_from(w * x) / at_risk
    own = a * at_risk * (x - risk_mean)
    if rho is None:
        return own + w * (sets.sum_until(a * x) - sets.sum_until(a) * x)
    # Leaving row k out moves the mean of risk set i by h / (1 - h) of its distance from that row,
    # where h = w_k / (weight at risk). The later terms of that series matter in the thin tail.
    for power in range(_SERIES_TERMS):
        scaled = a / at_risk**power
        pull = sets.sum_until(scaled * risk_mean) - sets.sum_until(scaled) * x
        own += w ** (power + 1) * pull
        if power:  # the row's own event goes with it
            own -= w ** (power + 1) * scaled * (risk_mean - x)
    return own


def _bandwidth(sets: RiskSets) -> float:
    """Half the kernel's support: 2.5 s D^(-1/3), for D events whose residuals have scale s."""
    resid, stratum = sets.resid[sets.event], sets.stratum[sets.event]
    means = np.bincount(stratum, resid) / np.maximum(np.bincount(stratum), 1)
    within = resid - means[stratum]
    freedom = max(len(resid) - int(np.count_nonzero(np.bincount(stratum))), 1)
    deviation = np.sqrt(within @ within / freedom)
    lower, upper = np.interp([0.25, 0.75], np.linspace(0, 1, len(within)), np.sort(within))
    quartiles = (upper - lower) / 1.349
    if freedom < len(resid) / 1.5:
        quartiles = deviation  # small strata pile their centred residuals at zero
    scale = min(deviation, max(quartiles, deviation / 4))
    if scale <= 1e-8 * np.std(sets.resid):
        scale = np.std(sets.resid) or 1.0
    return float(2.5 * scale * len(resid) ** (-1 / 3))
