"""The variance of a rank score U, in the notation of ``rank_sandwich``.

There are two basic estimates. The robust one is the scatter of the rows' influence terms,

    V_r = sum_k u_k u_k',

with the u_k first summed within any clusters. It allows for weights, clusters and a wrong model.
But it is noisy, and too small where a row is fitted almost exactly, as in a rare level.

The martingale one takes each event for a random draw from its risk set. If event i has the weight
R_i and the number n_i at risk, with d_i events tied there, and x has the covariance C_i among them
(with the divisor n_i),

    V_m = sum over events i of (a_i R_i)^2 C_i (n_i - d_i) / (n_i - 1).

That is the variance of the weighted log-rank test. It uses no row's own residual, but it holds only
for independent subjects of equal weight (``Sample.is_simple``).

=============== ====================================== =====================================
For             Independent subjects of equal weight   Weights or clusters
=============== ====================================== =====================================
Default errors  ``floored_variance``                   ``robust_variance``
Score tests     ``martingale_variance``                ``larger_variance``
=============== ====================================== =====================================

The two mixtures, ``floored_variance`` and ``larger_variance``, are our own, and so is the allowance
for small strata in ``robust_variance``. benchmarks/coverage.py and benchmarks/awkward_grid.py
measure the coverage that they give.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft._runtime import checkpoint, column_blocks
from survaft._typing import Bools, Floats, Ints
from survaft.data.sample import Sample
from survaft.data.scaling import eigh, group_sums, weighted_gram
from survaft.inference.groups import Cells
from survaft.inference.rank_sandwich import event_terms, influence_terms
from survaft.losses.risk_sets import RiskSets

_LEAST_SCATTER_KEPT = 0.25
"""Pairs counted twice are on average at most half of a scatter. Noise must not take it to zero."""
_CLOCK_TIE_WIDTH = 1e-10
"""The default width of a tie in ``RiskSets``, for start-stop rows whose clocks are read afresh."""
_LEAST_EIGENVALUE = 1e-14
"""A smaller share of the largest eigenvalue is rounding error, and is raised to this."""


def martingale_variance(
    sets: RiskSets, x: Floats, rho: float | None, squared_weights: bool = False
) -> Floats:
    """The martingale variance V_m, for ``x`` in sorted order.

    With unequal weights or clusters it is not the variance, but still has the shape of the score's
    slope. With ``squared_weights``, it is the events' own part of the variance of a weighted score.
    """
    w = sets.weights
    events = np.flatnonzero(sets.event)
    squares = event_variances(sets, rho, squared_weights)
    totals = np.empty((len(events), x.shape[1]))
    for block in column_blocks(*x.shape):
        totals[:, block] = sets.sum_from(w[:, None] * x[:, block])[events]
    second_moments = weighted_gram(x, w * np.maximum(sets.sum_until(squares), 0))
    return second_moments - weighted_gram(totals, (squares / sets.at_risk)[events])


def martingale_product(
    sets: RiskSets, x: Floats, rho: float | None, squared_weights: bool = False
) -> Floats:
    """V x, for the n by n matrix V with x'V x = ``martingale_variance``."""
    w = sets.weights[:, None]
    squares = event_variances(sets, rho, squared_weights)[:, None]
    means = sets.sum_from(w * x) / sets.at_risk[:, None]
    return w * (sets.sum_until(squares) * x - sets.sum_until(squares * means))


def event_variances(sets: RiskSets, rho: float | None, squared_weights: bool) -> Floats:
    """Each row's multiplier of R_i C_i in V_m: a_i^2 R_i (n_i - d_i) / (n_i - 1).

    One of the two factors w_i in a_i^2 is replaced by the weight of a single copy. That is the
    row's own with ``squared_weights``, and otherwise 1 / n, as if all weights were equal.
    """
    n_at_risk = sets.n_at_risk
    n_tied = np.bincount(sets.tie_start, sets.n_events)[sets.tie_start]
    squares = event_terms(sets, rho) ** 2 / sets.weights * sets.at_risk * (n_at_risk - n_tied)
    copy_weight = sets.own_weights if squared_weights else 1 / sets.size
    return squares * copy_weight / np.maximum(n_at_risk - 1, 1)


def robust_variance(
    sample: Sample, sets: RiskSets, x: Floats, rho: float | None, at_root: bool = True
) -> Floats:
    """The robust variance V_r, for ``x`` in sorted order.

    U is a sum over pairs. Its variance is the sum of the products of any two pairs' terms that have
    a cluster, or a row, in common. The rows' influence terms, summed by cluster and squared, hold
    each such product once, but for two kinds, which are mended here:

    - a pair within one cluster is in that cluster's sum twice, once through each row;
    - the pairs between two clusters are squared in both. This matters only in strata of few
      clusters or rows, and only there is it taken off.

    ``at_root`` is False for a test. The score is then not zero, and influence terms would count it
    twice: a test on 15 clusters could never reject. So large strata use the score residuals.
    """
    a = event_terms(sets, rho)
    has_shared_clusters = sample.n_units < sample.n_subjects
    small = np.zeros(len(x), dtype=bool)  # whether each row is in a small stratum
    if sample.strata is not None or has_shared_clusters:
        cells = Cells(sample)
        small = cells.in_small_stratum[sets.order]

    terms = np.empty(x.shape, order="F")
    for block in column_blocks(*x.shape):
        part = x[:, block]
        if at_root:
            terms[:, block] = influence_terms(sets, a, part, rho)
        else:  # any number for rho, with one term, gives the score residuals
            terms[:, block] = influence_terms(sets, a, part, rho or 0.0, n_terms=1)
        if small.any():  # plain sums over pairs, with psi held, are what can be counted exactly
            terms[small, block] = influence_terms(sets, a, part, None)[small]

    if sample.cluster is not None:
        within = np.zeros(len(x))
        if has_shared_clusters:
            within = _within_cells(sample, sets, a, cells.label) * (small | at_root)
        terms = group_sums(sample.units[sets.order], terms - within[:, None] * x)
    else:
        terms = sets.by_copy(terms)
    scatter = terms.T @ terms
    if not small.any():
        return scatter

    counted_twice = _between_cells(
        sets,
        a,
        x,
        cell=cells.label[sets.order],
        place=cells.place[sets.order],
        small=small,
        by_copy=sample.copies_are_units,
    )
    root, shares = relative_to(counted_twice, scatter)
    return (root * np.clip(1 - shares, _LEAST_SCATTER_KEPT, 1)) @ root.T


def _within_cells(sample: Sample, sets: RiskSets, a: Floats, cell: Ints) -> Floats:
    """The v, in sorted order, for which v_k x_k sums over a cell to the pairs within that cell.

    A cell is the rows of one cluster in one stratum. ``cell`` is in the sample's order.
    """
    by_cell = replace(sample, strata=cell)
    if sets.enter is None:  # these residuals' ties are already exact
        within = RiskSets(by_cell, sets.unsort(sets.resid), tie_width=0)
    else:
        within = RiskSets(by_cell, sets.given, tie_width=_CLOCK_TIE_WIDTH)
    a = sets.unsort(a)[within.order]
    return within.unsort(a * within.at_risk - within.weights * within.sum_until(a))[sets.order]


def _between_cells(
    sets: RiskSets, a: Floats, x: Floats, cell: Ints, place: Ints, small: Bools, by_copy: bool
) -> Floats:
    """The scatter of the sums over the pairs between two cells of a small stratum."""
    total = np.zeros((x.shape[1],) * 2)
    w = sets.weights[:, None]
    a = a[:, None]
    x = np.column_stack([np.ones(len(x)), x])  # so that one sum gives both weights and totals of x
    # Each turn pairs one cell of every stratum with all the later cells of that stratum.
    for other in range(int(place[small].max())):
        checkpoint()
        theirs = (place == other)[:, None] * x
        rows = small & (place > other)
        theirs = sets.by_copy(theirs) if by_copy else theirs
        sums = a * sets.sum_from(w * theirs) - w * sets.sum_until(a * theirs)
        sums = (sets.by_copy(sums) if by_copy else sums)[rows]
        terms = group_sums(cell[rows], sums[:, :1] * x[rows, 1:] - sums[:, 1:])
        total += terms.T @ terms
    return total


def floored_variance(sample: Sample, sets: RiskSets, x: Floats, rho: float | None) -> Floats:
    """The martingale variance, raised where the rows' own terms show more.

    They do on average in small samples, and in single directions if the model does not hold. A
    direction counts only beyond what noise gives, so that many columns do not inflate the result.
    """
    return raised_to(
        sample, robust_variance(sample, sets, x, rho), martingale_variance(sets, x, rho)
    )


def raised_to(sample: Sample, robust: Floats, martingale: Floats) -> Floats:
    """Combine a robust variance with a model-based one, which serves as its floor.

    For n rows and p columns, the floor is F = ``martingale`` (n - p) / n. Write F = R R' and
    ``robust`` = R diag(d) R', so that d has their ratios in p directions. With D events, the result
    is R diag(r) R', where

        r_k = max(1, mean of d, d_k / (1 + sqrt((p - 1) / D))).

    Even if the two agree, the ratios scatter about their mean by the order of sqrt(p / D). The
    divisor discounts that. So the result is never below F, but can be below ``robust``. With one
    column, it is just the larger of the two.
    """
    n = sample.size
    p = len(robust)
    floor = martingale * max(n - p, 1) / n  # the sandwich undoes this factor
    root, ratios = relative_to(robust, floor)
    noise = 1 + np.sqrt((p - 1) / sample.n_events)
    return (root * np.maximum(ratios / noise, max(ratios.mean(), 1))) @ root.T


def relative_to(matrix: Floats, base: Floats) -> tuple[Floats, Floats]:
    """Diagonalize two covariances at once: R and d with base = R R' and matrix = R diag(d) R'."""
    values, vectors = eigh(base)
    lengths = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE * abs(values[-1]) + 1e-100))
    whiten = vectors / lengths
    ratios, axes = eigh(whiten.T @ matrix @ whiten)
    return (vectors * lengths) @ axes, ratios


def score_variance(sample: Sample, sets: RiskSets, x: Floats, rho: float | None) -> Floats:
    """The variance for a score test: the martingale one where it holds, and else a robust one."""
    if sample.is_simple:
        return martingale_variance(sets, x, rho)
    return larger_variance(sample, sets, x, rho)


def larger_variance(sample: Sample, sets: RiskSets, x: Floats, rho: float | None) -> Floats:
    """The robust variance away from the root, raised to the martingale one in every direction.

    Rows that had no event show no variance of their own, though they might have had one. So the
    rows' own squares are raised to the martingale variance, and the products within clusters stay.
    """
    variance = own = robust_variance(sample, sets, x, rho, at_root=False)
    if sample.cluster is not None:
        own = robust_variance(replace(sample, cluster=None), sets, x, rho, at_root=False)
    root, shares = relative_to(own, martingale_variance(sets, x, rho, squared_weights=True))
    return variance + (root * np.maximum(1 - shares, 0)) @ root.T
