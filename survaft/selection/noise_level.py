"""The columns that a Gehan lasso selects when alpha is the noise level of its score."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survaft._runtime import column_blocks, row_blocks
from survaft._typing import Bools, Floats, Ints
from survaft.data.sample import Sample
from survaft.data.scaling import scale_columns
from survaft.estimators.rank import RankEstimator
from survaft.inference.rank_sandwich import event_terms, influence_terms
from survaft.inference.sandwich import residuals
from survaft.losses.risk_sets import RiskSets
from survaft.penalties.base import BoundPenalty
from survaft.penalties.terms import Terms
from survaft.selection.refit import widen
from survaft.solvers.path import PathSolver, PathSpec
from survaft.solvers.plain import fit_plain
from survaft.solvers.point import Point

_DRAWS = 200
_ROUNDS = 5


@dataclass(frozen=True)
class Selection:
    chosen: Bools
    point: Point
    """The fit with no penalty on those columns."""
    converged: bool
    cut_short: bool
    """Whether more columns wanted to enter than the events can bear."""


def select_at_noise_level(
    estimator: RankEstimator, sample: Sample, always: Bools, term: Ints, rng: np.random.Generator
) -> Selection:
    """Whole terms enter, and stay with no penalty, so that strong effects cannot hide weak ones."""
    design = scale_columns(sample.exog, *sample.moments())
    chosen, converged, cut_short = always, True, False
    point = _refit(RankEstimator(), sample, chosen)
    weights = np.where(open_sides(sample) == 0, 1.0, np.inf)  # those would have no refit
    for _ in range(_ROUNDS):
        if (chosen | np.isinf(weights)).all():
            break
        terms = Terms.lasso(np.where(chosen, 0.0, weights))
        solver = PathSolver(
            PathSpec(RankEstimator(), BoundPenalty(terms), terms, True, 1e-6), sample
        )
        alpha = _noise_level(sample, design[:, ~chosen], residuals(sample, point), rng)
        (lasso,) = solver.solve([max(alpha, 1e-12)], point.coef)
        converged &= lasso.converged
        wider = _independent(sample, design, chosen, np.isin(term, term[lasso.coef != 0]))
        if cut_short := bool(wider.sum() > max(sample.n_events / 2, chosen.sum())):
            break
        if wider.sum() == chosen.sum():
            break
        chosen, point = wider, _refit(RankEstimator(), sample, wider)
    if estimator.rho is not None:
        point = _refit(estimator, sample, chosen)
    return Selection(chosen, point, converged and point.converged, cut_short)


def open_sides(sample: Sample) -> Floats:
    """1 for a column whose events all have its least value, -1 for its largest, and otherwise 0.

    Its coefficient has no limit on that side.
    """
    events = sample.exog[sample.event]
    low, high = events.max(0) == sample.exog.min(0), events.min(0) == sample.exog.max(0)
    return 1.0 * low - high


def _refit(estimator: RankEstimator, sample: Sample, chosen: Bools) -> Point:
    return widen(fit_plain(estimator, sample.with_columns(chosen), tol=1e-9), chosen, 0.0)


def _noise_level(sample: Sample, design: Floats, resid: Floats, rng: np.random.Generator) -> float:
    """The median of the largest score among columns of no effect, by normal multipliers."""
    sets = RiskSets(sample, resid)
    a, terms = event_terms(sets, None), np.empty(design.shape)
    for block in column_blocks(*design.shape):
        terms[sets.order, block] = influence_terms(sets, a, design[sets.order, block], None)
    units, draws = sample.by_unit(terms), np.zeros((_DRAWS, design.shape[1]))
    # In an order of their own, so that the draws do not depend on that of the rows.
    order = np.argsort(np.einsum("ij,ij->i", units, units))
    for rows in row_blocks(len(units), _DRAWS + design.shape[1]):
        draws += rng.standard_normal((len(order[rows]), _DRAWS)).T @ units[order[rows]]
    return float(np.median(np.abs(draws).max(axis=1)))


def _independent(sample: Sample, design: Floats, chosen: Bools, new: Bools) -> Bools:
    """``chosen``, with those of the ``new`` columns that are no combination of earlier ones."""
    order = np.append(np.flatnonzero(chosen), np.flatnonzero(new & ~chosen))
    strata, kept = sample.strata_or_zeros, chosen.copy()
    sizes, basis = np.maximum(np.bincount(strata), 1), np.empty((len(design), 0))
    for j in order:
        rest = design[:, j] - (np.bincount(strata, design[:, j]) / sizes)[strata]
        rest -= basis @ (rest @ basis)
        if rest.std() > 1e-5:
            kept[j], basis = True, np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept
