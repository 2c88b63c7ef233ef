"""The solver for differentiable losses that are sums over rows, with an intercept.

Let u be minus the loss's gradient in the fitted values, and H their diagonal curvature. A proximal
Newton step finds the change f = Xd + (change in the intercept) that minimizes

    -u'f + f'Hf / 2 + P(b + d).

The intercept is profiled out by centring the columns under H, and coordinate descent finds d. The
step is halved until the objective does not rise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from survaft._kernels.descent import CoordinateDescent
from survaft._kernels.penalty import PenaltyKernel
from survaft._runtime import checkpoint
from survaft._typing import Floats
from survaft.data.scaling import weighted_gram
from survaft.penalties.terms import Terms
from survaft.solvers.base import Solution
from survaft.solvers.working_set import (
    GAP_MARGIN,
    ROUGH_GAP,
    gather,
    grow,
    has_violator,
    times_sparse,
)

MAX_STEPS = 200
_ALL_COLUMNS = 64
"""With no more columns than this, a working set costs more than it saves."""
_RIDGE = 1e-12
"""This share of its largest diagonal entry lets a singular X'HX be factored."""
_OBJECTIVE_FLOOR = 1e-4
"""A gap is relative to at least this share of spread^2, since a perfect fit has objective 0."""
_ROUNDING = 1e-13
"""A relative change in the objective, or a step in spreads, that is only rounding."""
_INTERCEPT_ROUNDING = 1e-14
"""The relative rise in the loss that a step of the intercept alone may make."""
_STEP_LENGTHS = 0.5 ** np.arange(40)
_MAX_INTERCEPT_HALVINGS = 60
_FIRST_ACCURACY = 0.1
_LAST_ACCURACY = 1e-12
"""The accuracy of coordinate descent, as a share of ``tol``. It tightens from first to last."""
_INEXACT_STEP = 1e-3
"""If the loss is not quadratic, its model is worth solving only to this share of the gap."""


class SmoothLoss(Protocol):
    """A differentiable loss that is a sum over the rows' fitted values."""

    @property
    def quadratic(self) -> bool:
        """Whether the curvature is the same everywhere."""

    def evaluate(self, fitted: Floats) -> tuple[float, Floats, Floats]:
        """Return the loss, minus its gradient in the fitted values, and their curvatures >= 0."""


@dataclass(frozen=True)
class Curvature:
    """X'HX for some columns, with the intercept profiled out by centring them under H."""

    total: float
    """The sum of H, which is the intercept's curvature."""
    mean: Floats
    """The columns' means, weighted by H."""
    descent: CoordinateDescent

    @classmethod
    def of(cls, block: Floats, weights: Floats) -> Curvature:
        total = max(float(weights.sum()), 1e-300)
        mean = weights @ block / total
        if len(block) > 2 * len(mean) > 0:  # a square root of X'HX has fewer rows than X
            gram = weighted_gram(block, weights, mean)
            gram.flat[:: len(gram) + 1] += _RIDGE * gram.diagonal().max() + 1e-300
            columns = np.asarray(np.linalg.cholesky(gram), dtype=float)
        else:
            columns = np.multiply((block - mean).T, np.sqrt(weights), order="C")
        return cls(total, mean, CoordinateDescent(columns))


class SmoothProblem:
    """Proximal Newton steps on working sets. Each step is solved by coordinate descent.

    Problems with the same design and the same constant curvature may share a ``cache``. With
    ``one_step``, each working set stops after a whole Newton step, whatever the gap.
    """

    def __init__(
        self,
        loss: SmoothLoss,
        design: Floats,
        spread: float,
        cache: dict[bytes, Curvature] | None = None,
        *,
        one_step: bool = False,
    ) -> None:
        self.loss = loss
        self.design = design
        self.spread = spread
        self._cache = {} if cache is None else cache
        self._one_step = one_step

    def frozen(self, at: Solution) -> SmoothProblem:
        return self

    def is_smooth(self, at: Solution) -> bool:
        return True

    def origin(self) -> Solution:
        return self._with_best_intercept(np.zeros(self.design.shape[1]))

    def intercept_for(self, coef: Floats, near: Solution) -> float:
        return self._with_best_intercept(coef).intercept

    def _with_best_intercept(self, coef: Floats) -> Solution:
        """Hold these slopes, and find their intercept by Newton's method with halving."""
        fitted = times_sparse(self.design, coef)
        intercept = 0.0
        value, dual, weights = self.loss.evaluate(fitted)
        for _ in range(MAX_STEPS):
            step = float(dual.sum() / max(weights.sum(), 1e-300))
            for _ in range(_MAX_INTERCEPT_HALVINGS):
                trial = self.loss.evaluate(fitted + (intercept + step))
                if trial[0] <= value + _INTERCEPT_ROUNDING * abs(value):
                    break
                step /= 2
            intercept += step
            value, dual, weights = trial
            if abs(step) <= _ROUNDING * self.spread:
                break
        return Solution(
            coef=coef,
            dual=dual,
            score=dual @ self.design,
            loss=value,
            objective=value,
            gap=0.0,
            converged=True,
            intercept=intercept,
        )

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        penalty = terms.kernel()
        allowed = np.isfinite(terms.l1)
        if len(allowed) <= _ALL_COLUMNS and allowed.all():
            return self._newton(self.design, b"", penalty, start.coef, start.intercept, tol)
        coef = np.where(allowed, start.coef, 0.0)
        intercept = start.intercept
        chosen = terms.whole_groups(coef != 0) | ~terms.sparse
        levels = penalty.levels(start.score)
        n_iter = 0
        while True:
            chosen, complete = grow(chosen, levels, terms)
            columns = np.flatnonzero(chosen & allowed)
            if len(columns):
                part = self._newton(
                    block=gather(self.design, columns),
                    key=columns.tobytes(),
                    penalty=terms.restrict(columns).kernel(),
                    coef=coef[columns],
                    intercept=intercept,
                    tol=GAP_MARGIN * tol if complete else max(tol, ROUGH_GAP),
                )
                coef[columns] = part.coef
            else:
                part = self.origin()
            intercept = part.intercept
            n_iter += part.n_iter
            score = part.dual @ self.design
            gap = self._gap(penalty, part.loss, part.objective, part.dual, score, coef)
            levels = penalty.levels(score)
            if gap <= tol or (complete and not has_violator(levels, chosen)):
                return replace(
                    part, coef=coef, score=score, gap=gap, converged=gap <= tol, n_iter=n_iter
                )

    def _gap(
        self,
        penalty: PenaltyKernel,
        loss: float,
        objective: float,
        dual: Floats,
        score: Floats,
        coef: Floats,
    ) -> float:
        """Return the relative gap from the loss's tangent plane, which lies below a convex loss."""
        bound = penalty.bound(loss + float(score @ coef), score, coef, self.spread)
        bound -= abs(float(dual.sum())) * self.spread  # what moving the intercept could save
        floor = _OBJECTIVE_FLOOR * self.spread**2
        return max(objective - max(bound, 0.0), 0.0) / max(objective, floor)

    def _newton(
        self,
        block: Floats,
        key: bytes,
        penalty: PenaltyKernel,
        coef: Floats,
        intercept: float,
        tol: float,
    ) -> Solution:
        """Take Newton steps on the columns ``block``, which ``key`` names in the cache."""
        fitted = block @ coef + intercept
        loss, dual, weights = self.loss.evaluate(fitted)
        objective = loss + penalty.value(coef)
        accuracy = _FIRST_ACCURACY * tol
        length = 0.0
        for count in range(MAX_STEPS + 1):
            score = dual @ block
            gap = self._gap(penalty, loss, objective, dual, score, coef)
            gives_up = count == MAX_STEPS or accuracy < _LAST_ACCURACY * tol
            if gap <= tol or gives_up or (self._one_step and length == 1):
                break
            checkpoint()

            model = self._curvature(block, key, weights)
            intercept_score = float(dual.sum())
            slack = max(accuracy, 0 if self.loss.quadratic else _INEXACT_STEP * min(gap, 1))
            slack *= objective / (np.abs(coef).sum() + self.spread)  # in the units of a score
            gradient = intercept_score * model.mean - score
            target = model.descent.solve(penalty, gradient, coef, slack, checkpoint)
            move = target - coef
            intercept_move = intercept_score / model.total - float(model.mean @ move)
            change = block @ move + intercept_move

            for length in _STEP_LENGTHS:
                trial = target if length == 1 else coef + length * move
                loss, dual, weights = self.loss.evaluate(fitted + length * change)
                reached = loss + penalty.value(trial)
                if reached <= objective + _ROUNDING * abs(objective):
                    break
            # In either case, only the error of coordinate descent can have left a gap.
            if self.loss.quadratic or reached >= objective:
                accuracy /= 10
            coef = trial
            intercept = intercept + length * intercept_move
            objective = reached
            fitted = fitted + length * change
        return Solution(coef, dual, score, loss, objective, gap, gap <= tol, count, intercept)

    def _curvature(self, block: Floats, key: bytes, weights: Floats) -> Curvature:
        """Return X'HX. For a quadratic loss, that of the latest working set is kept."""
        if not self.loss.quadratic:
            return Curvature.of(block, weights)
        if key not in self._cache:
            self._cache.clear()
            self._cache[key] = Curvature.of(block, weights)
        return self._cache[key]
