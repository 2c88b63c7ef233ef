"""The path driver: scaling, the grid of alphas, and warm starts, for any loss and penalty."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from survaft._typing import Floats
from survaft.data.design import check_design_size
from survaft.data.sample import Sample
from survaft.data.scaling import group_sums, scaled_for_paths, weighted_gram
from survaft.penalties.base import BoundPenalty
from survaft.penalties.terms import Terms
from survaft.scoring.screening import Screen
from survaft.solvers.base import PathFollowing, PenaltyAt, Solution
from survaft.solvers.entry import entry_point, null_fit
from survaft.solvers.point import Point

if TYPE_CHECKING:
    from survaft.estimators.base import Estimator

MAX_TANGENTS = 2000


@dataclass(frozen=True)
class PathSpec:
    """Everything that defines a penalized fit, but for the sample and alpha.

    ``terms`` are the penalty's at alpha = 1, with any weights that it has learnt from the sample.
    """

    estimator: Estimator
    penalty: BoundPenalty
    terms: Terms
    standardize: bool
    tol: float
    screen: Screen | None = None
    coarse: bool = False
    """Whether the rounding of times changes the fits, and may hold every coefficient at zero."""


class PathSolver:
    """Solves one sample's penalized problem at any alpha.

    Columns are always scaled for the solver. Without ``standardize``, the penalty's weights take
    up the scale, so that the objective is the one in the user's units.
    """

    def __init__(self, spec: PathSpec, sample: Sample) -> None:
        self.spec, sample = spec, sample.merged
        self.centre, deviation = sample.moments()
        terms = replace(spec.terms, l1=np.where(deviation > 0, spec.terms.l1, np.inf))
        exog, centre, self._source = sample.exog, self.centre, None
        if (latent := spec.penalty.latent(terms)) is not None:
            terms, self._source = latent
            check_design_size(len(exog), len(self._source))
            exog, centre, deviation = (a.take(self._source, -1) for a in (exog, centre, deviation))
        scale = deviation if spec.standardize else terms.common_scale(deviation)
        scale = np.where(scale > 0, scale, 1.0)
        design = scaled_for_paths(exog, centre, scale * (deviation > 0))
        estimator = spec.estimator
        self.scale = scale / estimator.unit_of(sample)
        self._as_given, self._unit = (
            terms,
            np.ones(len(scale)) if spec.standardize else 1 / self.scale,
        )
        self.terms = terms.in_units(self._unit)
        self._basis: Floats | None = None
        self._has_entry = bool((self.terms.sparse & np.isfinite(self.terms.l1)).any())
        if not self._has_entry and design.shape[1] > len(design):
            free = self.terms.unpenalized
            design = self._rotate_to_row_space(design)
            if self._basis is not None:
                estimator, sample = estimator.on_columns(free), sample.with_columns(free)
        self.problem = estimator.problem(sample, design)

    def _rotate_to_row_space(self, design: Floats) -> Floats:
        """Ridge coefficients lie in the span of the rows, so n columns do the work of p."""
        free = np.flatnonzero(self.terms.unpenalized)
        ridged = np.flatnonzero((self.terms.l2 > 0) & np.isfinite(self.terms.l1))
        if len(ridged) <= len(design):
            return design
        root = np.sqrt(self.terms.l2[ridged])
        wide = design[:, ridged].T / root[:, None]
        values, vectors = np.linalg.eigh(weighted_gram(wide, np.ones(len(wide))))
        kept = values > 1e-12 * values[-1]
        lengths, vectors = np.sqrt(values[kept]), vectors[:, kept]
        size = np.sqrt(np.mean(lengths**2) / len(design))
        self._basis = np.zeros((design.shape[1], len(free) + len(lengths)))
        self._basis[free, np.arange(len(free))] = 1
        self._basis[ridged, len(free) :] = wide @ (vectors / lengths / size) / root[:, None]
        l2 = np.concatenate([np.zeros(len(free)), np.full(len(lengths), size**-2)])
        self.terms = self._as_given = Terms(np.zeros_like(l2), l2)
        self._unit = np.ones(len(l2))
        return np.column_stack([design[:, free], vectors * lengths / size])

    @cached_property
    def _null(self) -> Solution:
        return null_fit(self.problem, self.terms, self.terms.unpenalized)

    @cached_property
    def _largest_alpha(self) -> float:
        if not self._has_entry:
            return self._ridge_start()
        free = ~self.terms.sparse
        same = np.array_equal(free, self.terms.unpenalized)
        null = self._null if same else null_fit(self.problem, self.terms, free)
        norm = self.terms.norm_part()
        alpha = entry_point(self.problem, norm, null)
        if not alpha and self.spec.coarse:  # where a column would enter if ties counted half
            return float(norm.kernel().levels(self.problem.origin().score)[norm.sparse].max())
        return alpha

    def can_enter(self) -> bool:
        return self._largest_alpha > 0

    def grid(self, n_alphas: int, min_ratio: float | None) -> Floats:
        """Alphas evenly spaced in the logarithm, from where the first penalized column enters."""
        if not self.can_enter():
            raise ValueError(
                "No penalized column enters the model at any alpha: each is constant, excluded, "
                "or adds nothing to the unpenalized ones. Use fit() for a model with no penalty."
            )
        if min_ratio is None:
            min_ratio = 0.1 if self._has_entry else 1e-4
        return self._largest_alpha * np.geomspace(1, min_ratio, n_alphas)

    def _ridge_start(self) -> float:
        """The alpha at which the linear predictor has about 2% of the response's spread."""
        ridged = (self.terms.l2 > 0) & np.isfinite(self.terms.l1)
        coef = np.zeros(len(ridged))
        coef[ridged] = self._null.score[ridged] / self.terms.l2[ridged]
        return float(np.std(self.problem.design @ coef) / (0.02 * self.problem.spread))

    def solve(self, alphas: Iterable[float], start: Floats | None = None) -> Iterator[Point]:
        """Fit each alpha from the one before, and the first from ``start`` if given."""
        spec, warm = self.spec, self._null
        follows = spec.estimator.follows_path
        as_given = self._basis is None and self._source is None
        if start is not None and as_given and (spec.penalty.convex or follows):
            warm = replace(warm, coef=start * self.scale)
        for alpha in alphas:
            if follows:
                if warm is self._null:
                    warm = self._lead_in(alpha)
                final = warm = self._follow(alpha, warm)
            else:
                final = warm = self._solve_convex(alpha, warm)
                if not spec.penalty.convex:
                    final = self._descend(self._penalty_at(alpha), warm, spec.tol * alpha)
            if (factor := spec.penalty.inflation(alpha)) != 1:
                factors = np.where(self.terms.unpenalized, 1, factor)
                final = spec.estimator.undo_ridge(self.problem, final, factors)
            point = spec.estimator.point(final, alpha, self.centre, self._unscale)
            if self._source is not None:
                point = replace(point, set_norms=spec.penalty.set_norms(final.coef * self._unit))
            yield point

    def _penalty_at(self, alpha: float) -> PenaltyAt:
        penalty = self.spec.penalty
        return PenaltyAt(penalty, penalty.at(self._as_given, alpha), self._unit)

    def _follow(self, alpha: float, warm: Solution) -> Solution:
        problem = cast(PathFollowing, self.problem)
        return problem.minimize(self._penalty_at(alpha), warm, self.spec.tol)

    def _lead_in(self, alpha: float) -> Solution:
        """Follow the path down from its start to just above alpha."""
        warm, above = self._null, 0.95 * self._largest_alpha
        while above > max(alpha, 1e-4 * self._largest_alpha):
            warm = self._follow(above, warm)
            above *= 0.95 if self._has_entry else 0.5
        return warm

    def _solve_convex(self, alpha: float, warm: Solution) -> Solution:
        terms = self.spec.penalty.at(self.terms, alpha)
        solution = self.problem.solve(terms, warm, self.spec.tol)
        if not np.isfinite(solution.gap):
            return solution
        saved = (self._null.objective - solution.objective) / (abs(solution.objective) or 1.0)
        # With tied times, the entry point is itself known only to a tolerance.
        slight = self._has_entry and saved <= 0.05 * self.spec.tol
        if saved <= 0 or (slight and alpha >= self._largest_alpha):
            gap = solution.gap + max(saved, 0.0)
            return replace(self._null, gap=gap, converged=solution.converged)
        return solution

    def _descend(self, penalty: PenaltyAt, solution: Solution, near: float) -> Solution:
        """Local linear approximation: from the lasso, solve with the penalty's tangent, again."""
        tangent, settled, n_iter = penalty.tangent(0 * solution.coef), False, solution.n_iter
        values = [np.inf]
        for _ in range(MAX_TANGENTS):
            values.append(solution.loss + penalty.value(solution.coef))
            before, tangent = tangent, penalty.tangent(solution.coef)
            # Each pass lowers a convex loss's objective; an iterated one may circle instead.
            stuck = np.isnan(solution.gap) and values[-1] >= values[-2] * (1 - self.spec.tol)
            settled = stuck or np.allclose(
                tangent.l1 / penalty.unit, before.l1 / penalty.unit, 0, near
            )
            if settled:
                break
            solution = self.problem.solve(tangent, solution, self.spec.tol)
            n_iter += solution.n_iter
        converged = solution.converged and settled
        return replace(
            solution, objective=values[-1], gap=np.nan, converged=converged, n_iter=n_iter
        )

    def _unscale(self, coef: Floats) -> Floats:
        if self._source is not None:
            return group_sums(self._source, np.atleast_2d(coef / self.scale).T).T.reshape(
                *coef.shape[:-1], -1
            )
        return (coef if self._basis is None else coef @ self._basis.T) / self.scale
