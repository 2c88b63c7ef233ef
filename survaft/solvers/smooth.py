"""The solver for differentiable losses that are sums over rows, with an intercept."""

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
from survaft.solvers.working_set import gather, grow, times_sparse

MAX_STEPS = 200
_ALL_COLUMNS = 64
"""With no more columns than this, a working set costs more than it saves."""


class SmoothLoss(Protocol):
    @property
    def quadratic(self) -> bool:
        """Whether the curvature is the same everywhere."""

    def evaluate(self, fitted: Floats) -> tuple[float, Floats, Floats]:
        """The loss, minus its gradient in the fitted values, and a curvature >= 0 for each."""


@dataclass(frozen=True)
class Curvature:
    """X'HX for some columns, with the intercept profiled out by centring them under H."""

    total: float
    mean: Floats
    descent: CoordinateDescent

    @classmethod
    def of(cls, block: Floats, weights: Floats) -> Curvature:
        total = max(float(weights.sum()), 1e-300)
        mean = weights @ block / total
        if len(block) > 2 * len(mean) > 0:  # a square root of X'HX has fewer rows than X
            gram = weighted_gram(block, weights, mean)
            gram.flat[:: len(gram) + 1] += 1e-12 * gram.diagonal().max() + 1e-300
            columns = np.asarray(np.linalg.cholesky(gram), dtype=float)
        else:
            columns = np.multiply((block - mean).T, np.sqrt(weights), order="C")
        return cls(total, mean, CoordinateDescent(columns))


class SmoothProblem:
    """Proximal Newton steps on working sets. Each step is solved by coordinate descent.

    Problems with the same design and the same constant curvature may share a ``cache``.
    """

    one_step = False
    """Whether to stop after a whole Newton step, whatever the gap."""

    def __init__(
        self,
        loss: SmoothLoss,
        design: Floats,
        spread: float,
        cache: dict[bytes, Curvature] | None = None,
    ) -> None:
        self.loss, self.design, self.spread = loss, design, spread
        self._cache = {} if cache is None else cache

    def frozen(self, at: Solution) -> SmoothProblem:
        return self

    def is_smooth(self, at: Solution) -> bool:
        return True

    def origin(self) -> Solution:
        return self._at(np.zeros(self.design.shape[1]))

    def intercept_for(self, coef: Floats, near: Solution) -> float:
        return self._at(coef).intercept

    def _at(self, coef: Floats) -> Solution:
        """These coefficients, with their best intercept."""
        fitted = times_sparse(self.design, coef)
        intercept = 0.0
        value, dual, weights = self.loss.evaluate(fitted)
        for _ in range(MAX_STEPS):
            step = float(dual.sum() / max(weights.sum(), 1e-300))
            for _ in range(60):
                trial = self.loss.evaluate(fitted + (intercept + step))
                if trial[0] <= value + 1e-14 * abs(value):
                    break
                step /= 2
            intercept += step
            value, dual, weights = trial
            if abs(step) <= 1e-13 * self.spread:
                break
        return Solution(coef, dual, dual @ self.design, value, value, 0.0, True, 0, intercept)

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        penalty, allowed = terms.kernel(), np.isfinite(terms.l1)
        if len(allowed) <= _ALL_COLUMNS and allowed.all():
            return self._newton(self.design, b"", penalty, start.coef, start.intercept, tol)
        coef = np.where(allowed, start.coef, 0.0)
        chosen = terms.whole_groups(coef != 0) | ~terms.sparse
        levels, intercept, n_iter = penalty.levels(start.score), start.intercept, 0
        while True:
            chosen, complete = grow(chosen, levels, terms)
            columns = np.flatnonzero(chosen & allowed)
            if len(columns):
                part = self._newton(
                    gather(self.design, columns),
                    columns.tobytes(),
                    terms.restrict(columns).kernel(),
                    coef[columns],
                    intercept,
                    0.9 * tol if complete else max(tol, 1e-3),
                )
                coef[columns] = part.coef
            else:
                part = self.origin()
            intercept, n_iter, score = part.intercept, n_iter + part.n_iter, part.dual @ self.design
            gap = self._gap(penalty, part.loss, part.objective, part.dual, score, coef)
            levels = penalty.levels(score)
            if gap <= tol or (complete and not (levels[~chosen] > 1).any()):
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
        """From the loss's tangent plane, which for a convex loss lies below it."""
        bound = penalty.bound(loss + float(score @ coef), score, coef, self.spread)
        bound -= abs(float(dual.sum())) * self.spread
        return max(objective - max(bound, 0.0), 0.0) / max(objective, 1e-4 * self.spread**2)

    def _newton(
        self,
        block: Floats,
        key: bytes,
        penalty: PenaltyKernel,
        coef: Floats,
        intercept: float,
        tol: float,
    ) -> Solution:
        fitted = block @ coef + intercept
        loss, dual, weights = self.loss.evaluate(fitted)
        objective, accuracy, length = loss + penalty.value(coef), 0.1 * tol, 0.0
        for count in range(MAX_STEPS + 1):
            score = dual @ block
            gap = self._gap(penalty, loss, objective, dual, score, coef)
            if (
                gap <= tol
                or count == MAX_STEPS
                or (self.one_step and length == 1)
                or accuracy < 1e-12 * tol
            ):
                break
            checkpoint()
            model = self._curvature(block, key, weights)
            pull = float(dual.sum())
            slack = max(accuracy, 0 if self.loss.quadratic else 1e-3 * min(gap, 1))
            slack *= objective / (np.abs(coef).sum() + self.spread)
            target = model.descent.solve(
                penalty, pull * model.mean - score, coef, slack, checkpoint
            )
            move = target - coef
            lift = pull / model.total - float(model.mean @ move)
            change = block @ move + lift
            for length in 0.5 ** np.arange(40):
                trial = target if length == 1 else coef + length * move
                loss, dual, weights = self.loss.evaluate(fitted + length * change)
                reached = loss + penalty.value(trial)
                if reached <= objective + 1e-13 * abs(objective):
                    break
            if self.loss.quadratic or reached >= objective:
                accuracy /= 10
            coef, intercept, objective = trial, intercept + length * lift, reached
            fitted = fitted + length * change
        return Solution(coef, dual, score, loss, objective, gap, gap <= tol, count, intercept)

    def _curvature(self, block: Floats, key: bytes, weights: Floats) -> Curvature:
        if not self.loss.quadratic:
            return Curvature.of(block, weights)
        if key not in self._cache:
            self._cache.clear()
            self._cache[key] = Curvature.of(block, weights)
        return self._cache[key]
