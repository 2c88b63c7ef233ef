"""The path driver: scaling, the grid of alphas, and warm starts, for any loss and penalty."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.penalties.base import BoundPenalty
from survaft.penalties.terms import Terms
from survaft.solvers.base import Estimator, Solution
from survaft.solvers.entry import entry_point, null_fit
from survaft.solvers.point import Point
from survaft.solvers.scaling import centre_columns

MAX_TANGENTS = 500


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


class PathSolver:
    """Solves one sample's penalized problem at any alpha.

    Columns are always scaled for the solver. Without ``standardize``, the penalty's weights take
    up the scale, so that the objective is the one in the user's units.
    """

    def __init__(self, spec: PathSpec, sample: Sample) -> None:
        self.spec = spec
        design, self.centre, deviation = centre_columns(sample.exog, sample.weights, "F")
        terms = replace(spec.terms, l1=np.where(deviation > 0, spec.terms.l1, np.inf))
        scale = deviation if spec.standardize else terms.common_scale(deviation)
        self.scale = np.where(scale > 0, scale, 1.0)
        design /= self.scale
        self._as_given, self._unit = (
            terms,
            np.ones(len(scale)) if spec.standardize else 1 / self.scale,
        )
        self.terms = terms.in_units(self._unit)
        self._basis: Floats | None = None
        self._has_entry = bool((self.terms.sparse & np.isfinite(self.terms.l1)).any())
        if not self._has_entry and design.shape[1] > len(design):
            design = self._rotate_to_row_space(design)
        self.problem = spec.estimator.problem(sample, design)

    def _rotate_to_row_space(self, design: Floats) -> Floats:
        """Ridge coefficients lie in the span of the rows, so n columns do the work of p."""
        free = np.flatnonzero(self.terms.unpenalized)
        ridged = np.flatnonzero((self.terms.l2 > 0) & np.isfinite(self.terms.l1))
        if len(ridged) <= len(design):
            return design
        root = np.sqrt(self.terms.l2[ridged])
        span, triangle = linalg.qr((design[:, ridged] / root).T, mode="economic")
        size = np.sqrt(np.mean(triangle**2))
        self._basis = np.zeros((design.shape[1], len(free) + len(design)))
        self._basis[free, np.arange(len(free))] = 1
        self._basis[ridged, len(free) :] = span / root[:, None] / size
        l2 = np.concatenate([np.zeros(len(free)), np.full(len(design), size**-2)])
        self.terms = Terms(np.zeros_like(l2), l2)
        return np.column_stack([design[:, free], triangle.T / size])

    @cached_property
    def _null(self) -> Solution:
        return null_fit(self.problem, self.terms, self.terms.unpenalized)

    def grid(self, n_alphas: int, min_ratio: float | None) -> Floats:
        """Alphas evenly spaced in the logarithm, from where the first penalized column enters."""
        if self._has_entry:
            free = ~self.terms.sparse
            same = np.array_equal(free, self.terms.unpenalized)
            null = self._null if same else null_fit(self.problem, self.terms, free)
            largest = entry_point(self.problem, self.terms.norm_part(), null)
        else:
            largest = self._ridge_start()
        if not largest > 0:
            raise ValueError(
                "No penalized column enters the model at any alpha: each is constant, excluded, "
                "or adds nothing to the unpenalized ones. Use fit() for a model with no penalty."
            )
        if min_ratio is None:
            min_ratio = 0.1 if self._has_entry else 1e-4
        return largest * np.geomspace(1, min_ratio, n_alphas)

    def _ridge_start(self) -> float:
        """The alpha at which the linear predictor has about 2% of the response's spread."""
        ridged = (self.terms.l2 > 0) & np.isfinite(self.terms.l1)
        coef = np.zeros(len(ridged))
        coef[ridged] = self._null.score[ridged] / self.terms.l2[ridged]
        return float(np.std(self.problem.design @ coef) / (0.02 * self.problem.spread))

    def solve(self, alphas: Iterable[float], start: Floats | None = None) -> Iterator[Point]:
        """Fit each alpha from the one before, and the first from ``start`` if given."""
        null = solution = self._null
        if start is not None and self._basis is None and self.spec.penalty.convex:
            solution = replace(null, coef=start * self.scale)
        for alpha in alphas:
            solution = self.problem.solve(self.terms.times(alpha), solution, self.spec.tol)
            if null.objective <= solution.objective and np.isfinite(solution.gap):
                solution = replace(null, gap=solution.gap, converged=solution.converged)
            final = solution if self.spec.penalty.convex else self._descend(alpha, solution)
            yield Point.of(
                final, alpha, self.centre, self._unscale, self.spec.estimator.has_intercept
            )

    def _descend(self, alpha: float, solution: Solution) -> Solution:
        """Local linear approximation: from the lasso, solve with the penalty's tangent, again."""
        penalty, terms = self.spec.penalty, self._as_given.times(alpha)
        tangent, settled, n_iter = terms, False, solution.n_iter
        values = [np.inf]
        for _ in range(MAX_TANGENTS):
            coef = solution.coef * self._unit
            values.append(solution.loss + penalty.value(terms, coef))
            before, tangent = tangent, penalty.tangent(terms, coef)
            # Each pass lowers a convex loss's objective; an iterated one may circle instead.
            stuck = np.isnan(solution.gap) and values[-1] >= values[-2]
            settled = stuck or np.allclose(tangent.l1, before.l1, 0, self.spec.tol * alpha)
            if settled:
                break
            solution = self.problem.solve(tangent.in_units(self._unit), solution, self.spec.tol)
            n_iter += solution.n_iter
        converged = solution.converged and settled
        return replace(
            solution, objective=values[-1], gap=np.nan, converged=converged, n_iter=n_iter
        )

    def _unscale(self, coef: Floats) -> Floats:
        return (coef if self._basis is None else coef @ self._basis.T) / self.scale
