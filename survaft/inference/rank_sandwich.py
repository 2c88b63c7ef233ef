"""The slope and influence terms of a rank score, with no loop over pairs.

The score is

    U(b) = sum_i sum_j a_i w_j (x_i - x_j) 1(e_j >= e_i)

over the pairs within a stratum. Here e = log time - x'b, the weights w sum to one, and
a_i = w_i event_i psi_i. For Gehan's weights, which are ``rho=None``, psi is 1. For the others, see
``losses.rank_weights.event_factors``. ``losses.risk_sets`` says which residuals count as tied.

U is a step function, so its slope A is that of its mean, and must be found by smoothing:

- For Gehan's weights, the derivative of the indicator is replaced by a triangular kernel K:

      A = sum_i sum_j a_i w_j K(e_j - e_i) (x_i - x_j)(x_i - x_j)'.

- With other weights psi moves with b too. That kernel slope then gives only rough standard errors,
  which set the steps for central differences of U (see ``differences``).
- Start-stop rows have no kernel form, and use differences alone (see ``clock_slope``).

Row k's influence term is what U would lose without it. For Gehan's weights that is the sum over the
pairs that hold it, as the event or as the one at risk:

    u_k = sum_j a_k w_j (x_k - x_j) 1(e_j >= e_k) + sum_i a_i w_k (x_i - x_k) 1(e_k >= e_i).

``rank_variance`` makes the variance of U from these.

The bandwidth and the steps are our own, and their constants are empirical. Wider ones give a
steadier slope, but a biased one where U bends. benchmarks/coverage.py and
benchmarks/awkward_grid.py measure the coverage that they give.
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
"""The terms kept of h / (1 - h) = h + h^2 + ... They hold 7/8 of it even with only two at risk."""
_REACH = 3.0
"""The difference step, in rough standard errors. Those are about two thirds of the final ones."""
_LEAST_REACH_SHARE = 0.42
"""The share of that step which is taken when nearly all are censored."""
_REACH_SHARE_PER_EVENT_SHARE = 3
"""The share rises at this rate with the share of events, so it is whole from a fifth onwards."""
_MOST_COARSENESS = 2.5
"""Heavy rows at risk lengthen the step by at most this factor, lest it span a bend in U."""
_SINGULAR = 1e12
"""A kernel slope with this condition number gives no rough errors, and is returned as it is."""
_BANDWIDTH_FACTOR = 2.5
"""A triangle of half-width h has the deviation h / sqrt(6), so the kernel's is about s D^(-1/3)."""
_NORMAL_IQR = 1.349
"""The interquartile range of a normal law, in standard deviations."""
_MOST_SCALE_REDUCTION = 4
"""Ties can close up the quartiles, so their scale counts only down to the deviation over this."""
_MOST_EVENTS_PER_DF = 1.5
"""Beyond this, the strata average under three events each, and the quartiles are not used."""
_NO_SPREAD = 1e-8
"""A scale below this share of all the residuals' deviation is zero, up to rounding."""


def rank_sandwich(
    sample: Sample, design: Floats, resid: Floats, rho: float | None
) -> tuple[Floats, Floats]:
    """The slope of U, and each row's influence on it: the change in U if the row were left out.

    ``design`` is overwritten.
    """
    sets = RiskSets(sample, resid)
    a = event_terms(sets, rho)
    x = sorted_design(sets, design)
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
    """Each row's a_i = w_i event_i psi_i, in sorted order."""
    return sets.weights * sets.event * event_factors(sets, rho)


def rank_slope(sample: Sample, sets: RiskSets, x: Floats, rho: float | None) -> Floats:
    """The slope A of U, for a design ``x`` in sorted order."""
    if sets.enter is not None:
        scatter, size = risk_scatter(sets, x, rho)
        variance = scatter * size * _coarseness(sample) ** 2 * _scarcity(sets)
        return clock_slope(sample, sets, x, variance, rho)
    a = event_terms(sets, rho)
    slope = _kernel_slope(sets, a, x)
    if rho is None or not np.linalg.cond(slope) < _SINGULAR:
        return slope
    return _slope_by_differences(sample, sets, a, x, rho, rough_slope=slope)


def _slope_by_differences(
    sample: Sample, sets: RiskSets, a: Floats, x: Floats, rho: float, rough_slope: Floats
) -> Floats:
    """The slope of U over a few of the standard errors that ``rough_slope`` implies."""
    influence = np.empty(x.shape, order="F")
    for block in column_blocks(*x.shape):
        influence[:, block] = influence_terms(sets, a, x[:, block], rho)
    # Where nearly all are censored, the rough errors are the final ones, and U bends within them.
    share = _LEAST_REACH_SHARE + _REACH_SHARE_PER_EVENT_SHARE * sample.n_events / sample.size
    reach = _REACH * min(share, 1) * _coarseness(sample) * np.sqrt(_scarcity(sets))
    # Then root root' is the rough sandwich covariance, times the square of the reach.
    root = reach * np.linalg.solve(rough_slope, sets.by_copy(influence).T)
    ordered = sample.with_columns(np.zeros(0, dtype=np.intp)).take(sets.order)
    dual_of = RankDual(ordered, rho)

    def score(shift: Floats) -> Floats:
        return -dual_of(sets.resid - shift) @ x

    return difference_slope(score, x, root @ root.T, ordered.std(sets.resid))


def _coarseness(sample: Sample) -> float:
    """The factor on a difference step where the rows at risk outweigh the events.

    They do so in a case-cohort study, and U's jumps are then larger. With equal weights it is 1.
    """
    own = sample.own_weights
    w = sample.weights
    ratio = np.average(own, weights=w) / np.average(own, weights=w * sample.event)
    return float(np.clip(np.sqrt(ratio), 1, _MOST_COARSENESS))


def _kernel_slope(sets: RiskSets, a: Floats, design: Floats) -> Floats:
    """sum_i sum_j a_i w_j K(e_j - e_i) (x_i - x_j)(x_i - x_j)': the slope if psi were fixed."""
    w = sets.weights
    width = bandwidth(sets)

    def nearby(values: Floats) -> Floats:
        return triangular_sums(sets.resid, sets.stratum, np.ascontiguousarray(values), width)

    # The product expands to x_i x_i' + x_j x_j', a weighted Gram matrix, less x_i x_j' + x_j x_i'.
    near_risk, near_events = nearby(np.column_stack([w, a])).T
    cross = np.empty((design.shape[1],) * 2)
    for block in column_blocks(*design.shape):
        cross[:, block] = design.T @ (a[:, None] * nearby(w[:, None] * design[:, block]))
    return weighted_gram(design, np.maximum(a * near_risk + w * near_events, 0)) - cross - cross.T


def influence_terms(
    sets: RiskSets, a: Floats, x: Floats, rho: float | None, n_terms: int = _SERIES_TERMS
) -> Floats:
    """What U would lose if each row were left out. ``a``, ``x`` and the result are in sorted order.

    With ``rho`` None, psi is held as it is, which is exact for Gehan's weights. Otherwise psi is
    taken to vary inversely with the weight at risk, and the value of ``rho`` enters only through
    ``a``. Then one term of the series gives Lin and Wei's score residuals, which sum to U.
    """
    a = a[:, None]
    w = sets.weights[:, None]
    at_risk = sets.at_risk[:, None]
    risk_mean = sets.sum_from(w * x) / at_risk
    terms = a * at_risk * (x - risk_mean)  # the row as an event; the rest is the row at risk
    if rho is None:
        return terms + w * (sets.sum_until(a * x) - sets.sum_until(a) * x)
    # Leaving row k out moves the mean of risk set i by h / (1 - h) of its distance from that row,
    # where h = w_k / (weight at risk). The later terms of that series matter in the thin tail.
    copy_weight = sets.own_weights[:, None]
    for power in range(n_terms):
        scaled = a / at_risk**power
        pull = sets.sum_until(scaled * risk_mean) - sets.sum_until(scaled) * x
        terms += w * copy_weight**power * pull
        if power:  # the row's own event goes with it
            terms -= copy_weight ** (power + 1) * scaled * (risk_mean - x)
    return terms


def bandwidth(sets: RiskSets) -> float:
    """Half the kernel's support: 2.5 s D^(-1/3), for D events whose residuals have scale s.

    It is wider in small strata, by the factor ``_scarcity``.
    """
    n_events = float(sets.n_events[sets.event].sum())
    scale = _event_scale(sets, n_events)
    return float(_BANDWIDTH_FACTOR * scale * n_events ** (-1 / 3)) * _scarcity(sets)


def _event_scale(sets: RiskSets, n_events: float) -> float:
    """The scale of the events' residuals within strata.

    It is their standard deviation, with one degree of freedom lost to each stratum. If the
    interquartile range over 1.349 is smaller it is that, but never under a quarter of the former.
    """
    resid = sets.resid[sets.event]
    stratum = sets.stratum[sets.event]
    counts = sets.n_events[sets.event]
    sizes = np.bincount(stratum, counts)
    within = resid - (np.bincount(stratum, counts * resid) / np.maximum(sizes, 1))[stratum]
    df = max(n_events - np.count_nonzero(sizes), 1)
    deviation = np.sqrt((counts * within) @ within / df)
    lower, upper = counted_quantiles(within, counts, np.array([0.25, 0.75]))
    by_quartiles = (upper - lower) / _NORMAL_IQR
    if df < n_events / _MOST_EVENTS_PER_DF:
        by_quartiles = deviation  # small strata pile their centred residuals at zero
    scale: float = min(deviation, max(by_quartiles, deviation / _MOST_SCALE_REDUCTION))
    if scale <= _NO_SPREAD * np.std(sets.resid):
        scale = float(np.std(sets.resid)) or 1.0
    return scale


def _scarcity(sets: RiskSets) -> float:
    """The factor, at least 1, by which small strata widen the bandwidth.

    They leave few pairs P, and a density needs a bandwidth like P^(-1/5) on those. This is the
    ratio of that to D^(-1/3).
    """
    if sets.stratum[0] == sets.stratum[-1]:
        return 1.0
    pairs = np.sum((sets.n_at_risk - 1) * sets.n_events)
    return float(max(sets.n_events.sum() ** (1 / 3) / max(pairs, 1) ** (1 / 5), 1))
