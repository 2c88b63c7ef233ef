"""The default solver for piecewise linear losses: an augmented Lagrangian on working sets."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from survaft._kernels.lagrangian import Lagrangian
from survaft._kernels.penalty import PenaltyKernel
from survaft._kernels.prox_loss import ProxLoss
from survaft._runtime import checkpoint
from survaft._typing import Floats
from survaft.penalties.terms import Terms
from survaft.solvers.base import Solution
from survaft.solvers.working_set import gather, grow

MAX_STEPS = 3000
"""Newton steps allowed on one working set."""


class PiecewiseLinearLoss(Protocol):
    weights: Floats

    @property
    def kernel(self) -> ProxLoss: ...

    def value(self, resid: Floats) -> float: ...

    def subgradient(self, resid: Floats) -> tuple[Floats, bool]: ...


class NewtonProblem:
    """min_b loss(response - design b) + P(b), for a centred response and unit-scale columns."""

    def __init__(
        self,
        loss: PiecewiseLinearLoss,
        design: Floats,
        response: Floats,
        spread: float | None = None,
    ) -> None:
        self.loss, self.design, self.response = loss, design, response
        self.spread = (
            spread or float(np.sqrt(loss.weights @ response**2 / loss.weights.sum())) or 1.0
        )
        dual = loss.subgradient(response)[0]
        value = loss.value(response)
        coef = np.zeros(design.shape[1])
        self._origin = Solution(coef, dual, dual @ design, value, value, 0.0, True)
        # The prox moves a residual by step * dual / weight: start where that is half the spread.
        slope = float(np.sqrt(dual @ (dual / loss.weights))) or 1.0
        self._step = 0.5 * self.spread / slope
        # A perfect fit has objective zero, where a relative gap means nothing.
        self._floor = 1e-3 * min(value, self.spread) or 1e-300

    def origin(self) -> Solution:
        return self._origin

    def frozen(self, at: Solution) -> NewtonProblem:
        return self

    def is_smooth(self, at: Solution) -> bool:
        return not at.coef.any() and self.loss.subgradient(self.response)[1]

    def relative_gap(
        self, objective: float, penalty: PenaltyKernel, linear: float, score: Floats, coef: Floats
    ) -> float:
        bound = max(penalty.bound(linear, score, coef, self.spread), 0.0)
        return max(objective - bound, 0.0) / max(objective, self._floor)

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        penalty = terms.kernel()
        allowed = np.isfinite(terms.l1)
        coef = np.where(allowed, start.coef, 0.0)
        dual, score, n_iter = start.dual.copy(), start.score, 0
        chosen = terms.whole_groups(coef != 0) | ~terms.sparse
        levels = penalty.levels(score)
        while True:
            checkpoint()
            chosen, complete = grow(chosen, levels, terms)
            columns = np.flatnonzero(chosen & allowed)
            # While columns are still queueing to enter, a rough answer is enough to rank them.
            inner_tol = tol if complete else max(tol, 1e-3)
            objective = linear = self._origin.loss
            if len(columns):
                part = coef[columns]
                solver = Lagrangian(
                    self.loss.kernel,
                    gather(self.design, columns),
                    self.response,
                    terms.restrict(columns).kernel(),
                    part,
                    dual,
                    self.spread,
                    checkpoint,
                )
                solver.run(self._step, 0.9 * inner_tol, self._floor, MAX_STEPS)
                coef[columns], objective, linear = part, solver.objective, solver.linear
                n_iter += solver.n_steps
            else:
                dual = self._origin.dual.copy()
            score = dual @ self.design
            gap = self.relative_gap(objective, penalty, linear, score, coef)
            levels = penalty.levels(score)
            if gap <= tol or (complete and not (levels[~chosen] > 1).any()):
                loss = objective - penalty.value(coef)
                return Solution(coef, dual, score, loss, objective, gap, gap <= tol, n_iter)
