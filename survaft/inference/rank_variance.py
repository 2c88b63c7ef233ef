"""The variance of a rank score, in the notation of ``rank_sandwich``."""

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


def martingale_variance(
    sets: RiskSets, x: Floats, rho: float | None, squared_weights: bool = False
) -> Floats:
    """The sum over events of (event's weight)^2 times the covariance of x in its risk set.

    It uses no row's own residual, so it holds for a row that is fitted exactly. It is the variance
    for independent rows of equal weight, and otherwise still has the shape of the score's slope.
    Tied events have the hypergeometric factor of the log-rank test. ``x`` is in sorted order.

    With ``squared_weights``, it is the events' own part of the variance of a weighted score.
    """
    w, events = sets.weights, np.flatnonzero(sets.event)
    squares = event_variances(sets, rho, squared_weights)
    totals = np.empty((len(events), x.shape[1]))
    for block in column_blocks(*x.shape):
        totals[:, block] = sets.sum_from(w[:, None] * x[:, block])[events]
    second = weighted_gram(x, w * np.maximum(sets.sum_until(squares), 0))
    return second - weighted_gram(totals, (squares / sets.at_risk)[events])


def martingale_product(
    sets: RiskSets, x: Floats, rho: float | None, squared_weights: bool = False
) -> Floats:
    """V x, for the n by n matrix V with x'V x = ``martingale_variance``."""
    w, squares = sets.weights[:, None], event_variances(sets, rho, squared_weights)[:, None]
    means = sets.sum_from(w * x) / sets.at_risk[:, None]
    return w * (sets.sum_until(squares) * x - sets.sum_until(squares * means))


def event_variances(sets: RiskSets, rho: float | None, squared_weights: bool) -> Floats:
    at_risk = sets.n_at_risk
    tied = np.bincount(sets.tie_start, sets.n_events)[sets.tie_start]
    squares = event_terms(sets, rho) ** 2 / sets.weights * sets.at_risk * (at_risk - tied)
    share = sets.own_weights if squared_weights else 1 / sets.size
    return squares * share / np.maximum(at_risk - 1, 1)


def robust_variance(
    sample: Sample, sets: RiskSets, x: Floats, rho: float | None, at_root: bool = True
) -> Floats:
    """The sum of products of all the terms of two pairs that have a cluster, or a row, in common.

    The rows' influence terms, summed by cluster and squared, hold each such product once, but for
    two kinds. A pair within one cluster is in its sum twice, and the pairs between two clusters are
    squared in both. The last matters only in strata of few clusters. ``x`` is in sorted order.

    Away from its root the score is not zero, and influence terms would count it twice: a test on 15
    clusters could never reject. Large strata then use the score residuals.
    """
    a, small = event_terms(sets, rho), np.zeros(len(x), dtype=bool)
    if sample.strata is not None or sample.n_units < sample.n_subjects:
        cells = Cells(sample)
        small = cells.in_small_stratum[sets.order]
    terms = np.empty(x.shape, order="F")
    for block in column_blocks(*x.shape):
        part = x[:, block]
        if at_root:
            terms[:, block] = influence_terms(sets, a, part, rho)
        else:
            terms[:, block] = influence_terms(sets, a, part, rho or 0.0, n_terms=1)
        if small.any():
            terms[small, block] = influence_terms(sets, a, part, None)[small]
    if sample.cluster is not None:
        pull = np.zeros(len(x))
        if sample.n_units < sample.n_subjects:
            tied = sets.unsort(sets.resid) if sets.enter is None else sets.given
            width = 0 if sets.enter is None else 1e-10
            within = RiskSets(replace(sample, strata=cells.label), tied, width)
            own = sets.unsort(a)[within.order]
            pull = within.unsort(own * within.at_risk - within.weights * within.sum_until(own))
            pull = pull[sets.order] * (small | at_root)
        terms = group_sums(sample.units[sets.order], terms - pull[:, None] * x)
    else:
        terms = sets.by_copy(terms)
    scatter = terms.T @ terms
    if not small.any():
        return scatter
    label, place = cells.label[sets.order], cells.place[sets.order]
    twice = _between_cells(sets, a, x, label, place, small, sample.copies_are_units)
    # Those pairs make up half of the scatter at most. Noise must not take it to zero.
    root, shares = relative_to(twice, scatter)
    return (root * np.clip(1 - shares, 0.25, 1)) @ root.T


def _between_cells(
    sets: RiskSets, a: Floats, x: Floats, cell: Ints, place: Ints, small: Bools, by_copy: bool
) -> Floats:
    """The scatter of the sums over the pairs between two cells of a small stratum."""
    w, total = sets.weights[:, None], np.zeros((x.shape[1],) * 2)
    a, x = a[:, None], np.column_stack([np.ones(len(x)), x])
    for other in range(int(place[small].max())):
        checkpoint()
        theirs, rows = (place == other)[:, None] * x, small & (place > other)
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
    n, p = sample.size, len(robust)
    floor = martingale * max(n - p, 1) / n  # the sandwich undoes this factor
    root, ratios = relative_to(robust, floor)
    noise = 1 + np.sqrt((p - 1) / sample.n_events)
    return (root * np.maximum(ratios / noise, max(ratios.mean(), 1))) @ root.T


def relative_to(matrix: Floats, base: Floats) -> tuple[Floats, Floats]:
    """R and d with base = R R' and matrix = R diag(d) R'."""
    values, vectors = eigh(base)
    lengths = np.sqrt(np.maximum(values, 1e-14 * abs(values[-1]) + 1e-100))
    ratios, axes = eigh((whiten := vectors / lengths).T @ matrix @ whiten)
    return (vectors * lengths) @ axes, ratios


def score_variance(sample: Sample, sets: RiskSets, x: Floats, rho: float | None) -> Floats:
    """The martingale variance where it holds, and otherwise the robust one.

    Rows that had no event show no variance of their own, though they might have had one. So the
    rows' own squares are raised to the martingale variance, and the products within clusters stay.
    """
    if sample.is_simple:
        return martingale_variance(sets, x, rho)
    return larger_variance(sample, sets, x, rho)


def larger_variance(sample: Sample, sets: RiskSets, x: Floats, rho: float | None) -> Floats:
    """The robust variance away from the root, raised to the martingale one in every direction."""
    variance = own = robust_variance(sample, sets, x, rho, at_root=False)
    if sample.cluster is not None:
        own = robust_variance(replace(sample, cluster=None), sets, x, rho, at_root=False)
    root, shares = relative_to(own, martingale_variance(sets, x, rho, squared_weights=True))
    return variance + (root * np.maximum(1 - shares, 0)) @ root.T
