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
from survaft.solvers.scaling import centre_columns


@dataclass(frozen=True)
class PathPoint:
    """A penalized fit, in the user's units."""

    alpha: float
    coef: Floats
    loss: float
    objective: float
    gap: float
    converged: bool
    n_iter: int


@dataclass(frozen=True)
class PathSpec:
    """Everything that defines a penalized fit, but for the sample and alpha."""

    estimator: Estimator
    penalty: BoundPenalty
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
        terms = spec.penalty.terms
        terms = replace(terms, l1=np.where(deviation > 0, terms.l1, np.inf))
        scale = deviation if spec.standardize else terms.common_scale(deviation)
        self.scale = np.where(scale > 0, scale, 1.0)
        design /= self.scale
        self.terms = terms if spec.standardize else terms.in_units(1 / self.scale)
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
    def _null(self) -> tuple[Solution, bool]:
        return null_fit(self.problem, self.terms, self.terms.unpenalized)

    def grid(self, n_alphas: int, min_ratio: float | None) -> Floats:
        """Alphas evenly spaced in the logarithm, from where the first penalized column enters."""
        if self._has_entry:
            free = ~self.terms.sparse
            same = np.array_equal(free, self.terms.unpenalized)
            null = self._null if same else null_fit(self.problem, self.terms, free)
            largest = entry_point(self.problem, self.terms.norm_part(), *null)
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
        coef[ridged] = self._null[0].score[ridged] / self.terms.l2[ridged]
        return float(np.std(self.problem.design @ coef) / (0.02 * self.problem.spread))

    def solve(self, alphas: Iterable[float], start: Floats | None = None) -> Iterator[PathPoint]:
        """Fit each alpha from the one before, and the first from ``start`` if given."""
        null = solution = self._null[0]
        if start is not None and self._basis is None:
            solution = replace(null, coef=start * self.scale)
        for alpha in alphas:
            solution = self.problem.solve(self.terms.times(alpha), solution, self.spec.tol)
            if null.objective <= solution.objective * (1 + 1e-12) and np.isfinite(solution.gap):
                # At the entry point a whole segment is optimal: take its empty end.
                solution = replace(
                    solution, coef=null.coef, loss=null.loss, objective=null.objective
                )
            yield self._point(alpha, solution)

    def _point(self, alpha: float, solution: Solution) -> PathPoint:
        coef = solution.coef if self._basis is None else self._basis @ solution.coef
        return PathPoint(
            float(alpha),
            coef / self.scale + 0.0,  # adding zero turns -0.0 into 0.0
            solution.loss,
            solution.objective,
            solution.gap,
            solution.converged,
            solution.n_iter,
        )
