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
from survaft.data.scaling import counted_quantiles, weighted_gram
from survaft.inference.clock_slope import clock_slope
from survaft.inference.differences import difference_slope
from survaft.losses.rank_weights import RankDual, event_factors, risk_scatter
from survaft.losses.risk_sets import RiskSets

_SERIES_TERMS = 3
_REACH = 3.0
"""The difference step, in rough standard errors. Those are about two thirds of the final ones."""


def rank_sandwich(
    sample: Sample, design: Floats, resid: Floats, rho: float | None
) -> tuple[Floats, Floats]:
    """The slope of U, and each row's influence on it: the change in U if the row were left out.

    ``design`` is overwritten.
    """
    sets = RiskSets(sample, resid)
    a, x = event_terms(sets, rho), sorted_design(sets, design)
    slope = rank_slope(sample, sets, x, rho)
    for block in column_blocks(*x.shape):
        x[sets.order, block] = influence_terms(sets, a, x[:, block], rho)
    return slope, x


def sorted_design(sets: RiskSets, design: Floats) -> Floats:
    """Put the rows in the order of the risk sets, in place."""
    for block in column_blocks(*design.shape):
        design[:, block] = design[sets.order, block]
    return design


def event_terms(sets: RiskSets, rho: float | None) -> Floats:
    return sets.weights * sets.event * event_factors(sets, rho)


def rank_slope(sample: Sample, sets: RiskSets, x: Floats, rho: float | None) -> Floats:
    """The slope of U, for a design in sorted order."""
    a = event_terms(sets, rho)
    if sets.enter is not None:
        scatter, size = risk_scatter(sets, x, rho)
        variance = scatter * size * _coarseness(sample) ** 2 * _scarcity(sets)
        return clock_slope(sample, sets, x, variance, rho)
    slope = _kernel_slope(sets, a, x)
    if rho is None or not np.linalg.cond(slope) < 1e12:
        return slope
    influence = np.empty(x.shape, order="F")
    for block in column_blocks(*x.shape):
        influence[:, block] = influence_terms(sets, a, x[:, block], rho)
    # Where nearly all are censored, the rough errors are the final ones, and U bends within them.
    reach = _REACH * min(0.42 + 3 * sample.n_events / sample.size, 1) * _coarseness(sample)
    reach = reach * np.sqrt(_scarcity(sets)) * np.linalg.solve(slope, sets.by_copy(influence).T)
    ordered = sample.with_columns(np.zeros(0, dtype=np.intp)).take(sets.order)

    dual_of = RankDual(ordered, rho)

    def score(shift: Floats) -> Floats:
        return -dual_of(sets.resid - shift) @ x

    return difference_slope(score, x, reach @ reach.T, ordered.std(sets.resid))


def _coarseness(sample: Sample) -> float:
    """Rows at risk that outweigh the events, as in a case-cohort study, make U's jumps larger."""
    own, w = sample.own_weights, sample.weights
    ratio = np.average(own, weights=w) / np.average(own, weights=w * sample.event)
    return float(np.clip(np.sqrt(ratio), 1, 2.5))


def _kernel_slope(sets: RiskSets, a: Floats, design: Floats) -> Floats:
    """sum_i sum_j a_i w_j K(e_j - e_i) (x_i - x_j)(x_i - x_j)': the slope if psi were fixed."""
    w, width = sets.weights, bandwidth(sets)

    def nearby(values: Floats) -> Floats:
        return triangular_sums(sets.resid, sets.stratum, np.ascontiguousarray(values), width)

    near_risk, near_events = nearby(np.column_stack([w, a])).T
    cross = np.empty((design.shape[1],) * 2)
    for block in column_blocks(*design.shape):
        cross[:, block] = design.T @ (a[:, None] * nearby(w[:, None] * design[:, block]))
    return weighted_gram(design, np.maximum(a * near_risk + w * near_events, 0)) - cross - cross.T


def influence_terms(
    sets: RiskSets, a: Floats, x: Floats, rho: float | None, n_terms: int = _SERIES_TERMS
) -> Floats:
    """The change in U if each row were left out. With ``rho`` None, psi is held as it is.

    Otherwise, one term of the series gives Lin and Wei's score residuals, which sum to U.
    """
    a, w, at_risk = a[:, None], sets.weights[:, None], sets.at_risk[:, None]
    risk_mean = sets.sum_from(w * x) / at_risk
    own = a * at_risk * (x - risk_mean)
    if rho is None:
        return own + w * (sets.sum_until(a * x) - sets.sum_until(a) * x)
    # Leaving row k out moves the mean of risk set i by h / (1 - h) of its distance from that row,
    # where h = w_k / (weight at risk). The later terms of that series matter in the thin tail.
    one = sets.own_weights[:, None]
    for power in range(n_terms):
        scaled = a / at_risk**power
        pull = sets.sum_until(scaled * risk_mean) - sets.sum_until(scaled) * x
        own += w * one**power * pull
        if power:  # the row's own event goes with it
            own -= one ** (power + 1) * scaled * (risk_mean - x)
    return own


def bandwidth(sets: RiskSets) -> float:
    """Half the kernel's support: 2.5 s D^(-1/3), for D events whose residuals have scale s."""
    resid, stratum = sets.resid[sets.event], sets.stratum[sets.event]
    counts = sets.n_events[sets.event]
    sizes, total = np.bincount(stratum, counts), float(counts.sum())
    within = resid - (np.bincount(stratum, counts * resid) / np.maximum(sizes, 1))[stratum]
    freedom = max(total - np.count_nonzero(sizes), 1)
    deviation = np.sqrt((counts * within) @ within / freedom)
    lower, upper = counted_quantiles(within, counts, np.array([0.25, 0.75]))
    quartiles = (upper - lower) / 1.349
    if freedom < total / 1.5:
        quartiles = deviation  # small strata pile their centred residuals at zero
    scale = min(deviation, max(quartiles, deviation / 4))
    if scale <= 1e-8 * np.std(sets.resid):
        scale = np.std(sets.resid) or 1.0
    return float(2.5 * scale * total ** (-1 / 3)) * _scarcity(sets)


def _scarcity(sets: RiskSets) -> float:
    """Small strata leave few pairs P, and a density needs a bandwidth like P^(-1/5) on those."""
    if sets.stratum[0] == sets.stratum[-1]:
        return 1.0
    pairs = np.sum((sets.n_at_risk - 1) * sets.n_events)
    return float(max(sets.n_events.sum() ** (1 / 3) / max(pairs, 1) ** (1 / 5), 1))
