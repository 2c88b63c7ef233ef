"""The columns that a Gehan lasso selects when alpha is the noise level of its score.

This is the first selection of ``double.py``. A standardized column j enters the lasso when its
Gehan score U_j exceeds alpha in size. To first order U_j is a sum of independent terms u_ij, one
for each subject or cluster. So among columns of no effect, the largest score is distributed as

    max over j of abs(sum over i of g_i u_ij),   with independent standard normal g_i.

Alpha is the median of that maximum. The terms that enter are refitted with no penalty, and the step
is repeated on the new residuals. The median and the repetition are our own choices, and
benchmarks/many_columns.py measures the level of the tests that result.
"""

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
"""Draws of the largest score. Their median is then good to under a tenth of its spread."""
_ROUNDS = 5
"""The most lassos that are fitted. It is an empirical limit on time."""
_EVENTS_PER_COLUMN = 2
"""The selection stops before it has fewer. A refit near saturation has no useful residuals."""
_LASSO_TOL = 1e-6
"""The duality gap of each lasso, as by default in a penalized fit. Only its support is used."""
_REFIT_TOL = 1e-9
"""The refit is tighter, since every test's score depends on the order of its residuals."""
_LEAST_ALPHA = 1e-12
"""After a perfect fit the noise level is zero, and the lasso still needs a positive alpha."""
_LEAST_NEW_SPREAD = 1e-5
"""A standardized column that keeps less spread, given the earlier ones, is collinear with them."""


@dataclass(frozen=True)
class Selection:
    """The ``chosen`` columns, and how their selection went."""

    chosen: Bools
    point: Point
    """The fit with no penalty on those columns."""
    converged: bool
    cut_short: bool
    """Whether more columns wanted to enter than the events can bear."""


def select_at_noise_level(
    estimator: RankEstimator, sample: Sample, always: Bools, term: Ints, rng: np.random.Generator
) -> Selection:
    """Select the columns that predict survival, starting from those ``always`` in.

    ``term`` numbers each column's term. Whole terms enter, and stay with no penalty, so that strong
    effects cannot hide weak ones. Gehan's score selects, and ``estimator`` makes the last fit.
    """
    design = scale_columns(sample.exog, *sample.moments())
    chosen = always
    converged = True
    cut_short = False
    point = _refit(RankEstimator(), sample, chosen)
    # A column whose coefficient has no limit is excluded, since it would have no refit.
    weights = np.where(open_sides(sample) == 0, 1.0, np.inf)
    for _ in range(_ROUNDS):
        if (chosen | np.isinf(weights)).all():
            break
        terms = Terms.lasso(np.where(chosen, 0.0, weights))
        spec = PathSpec(
            RankEstimator(), BoundPenalty(terms), terms, standardize=True, tol=_LASSO_TOL
        )
        solver = PathSolver(spec, sample)
        alpha = _noise_level(sample, design[:, ~chosen], residuals(sample, point), rng)
        (lasso,) = solver.solve([max(alpha, _LEAST_ALPHA)], point.coef)
        converged &= lasso.converged
        entering = np.isin(term, term[lasso.coef != 0])
        wider = _independent(sample, design, chosen, entering)
        cut_short = bool(wider.sum() > max(sample.n_events / _EVENTS_PER_COLUMN, chosen.sum()))
        if cut_short or wider.sum() == chosen.sum():
            break
        chosen = wider
        point = _refit(RankEstimator(), sample, chosen)
    if estimator.rho is not None:
        point = _refit(estimator, sample, chosen)
    return Selection(chosen, point, converged and point.converged, cut_short)


def open_sides(sample: Sample) -> Floats:
    """Return, for each column, the side on which its coefficient has no limit.

    That is 1 if all the events have the column's least value, -1 if they all have its largest, and
    otherwise 0.
    """
    events = sample.exog[sample.event]
    all_at_least_value = events.max(0) == sample.exog.min(0)
    all_at_largest_value = events.min(0) == sample.exog.max(0)
    return all_at_least_value.astype(float) - all_at_largest_value


def _refit(estimator: RankEstimator, sample: Sample, chosen: Bools) -> Point:
    return widen(fit_plain(estimator, sample.with_columns(chosen), tol=_REFIT_TOL), chosen, 0.0)


def _noise_level(sample: Sample, design: Floats, resid: Floats, rng: np.random.Generator) -> float:
    """The median of the largest score among columns of no effect, by normal multipliers."""
    sets = RiskSets(sample, resid)
    a = event_terms(sets, None)
    terms = np.empty(design.shape)
    for block in column_blocks(*design.shape):
        terms[sets.order, block] = influence_terms(sets, a, design[sets.order, block], None)
    units = sample.by_unit(terms)
    draws = np.zeros((_DRAWS, design.shape[1]))
    # In an order of their own, so that the draws do not depend on that of the rows.
    order = np.argsort(np.einsum("ij,ij->i", units, units))
    for rows in row_blocks(len(units), _DRAWS + design.shape[1]):
        draws += rng.standard_normal((len(order[rows]), _DRAWS)).T @ units[order[rows]]
    return float(np.median(np.abs(draws).max(axis=1)))


def _independent(sample: Sample, design: Floats, chosen: Bools, new: Bools) -> Bools:
    """``chosen``, with those of the ``new`` columns that are no combination of earlier ones."""
    order = np.append(np.flatnonzero(chosen), np.flatnonzero(new & ~chosen))
    kept = chosen.copy()
    strata = sample.strata_or_zeros
    sizes = np.maximum(np.bincount(strata), 1)
    basis = np.empty((len(design), 0))  # orthonormal, and centred within strata
    for j in order:
        rest = design[:, j] - (np.bincount(strata, design[:, j]) / sizes)[strata]
        rest -= basis @ (rest @ basis)
        if rest.std() > _LEAST_NEW_SPREAD:
            kept[j] = True
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept
