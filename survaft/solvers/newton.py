"""The default solver for piecewise linear losses: an augmented Lagrangian on working sets."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Protocol

import numpy as np

from survaft._kernels.lagrangian import Lagrangian
from survaft._kernels.penalty import PenaltyKernel
from survaft._kernels.prox_loss import ProxLoss
from survaft._runtime import checkpoint
from survaft._typing import Floats
from survaft.penalties.terms import Terms
from survaft.solvers.base import Solution
from survaft.solvers.cutting_planes import cutting_planes
from survaft.solvers.working_set import gather, grow

MAX_STEPS = 3000
"""Newton steps allowed on one working set, and then rounds of the fallback."""
ACCEPTABLE = 1e-8
"""A gap that is good enough when rounding keeps a smaller one out of reach."""
_MOST_COLUMNS_TO_CUT = 100


class PiecewiseLinearLoss(Protocol):
    weights: Floats

    @property
    def kernel(self) -> ProxLoss: ...

    def value(self, resid: Floats) -> float: ...

    def subgradient(self, resid: Floats) -> tuple[Floats, bool]: ...

    def tangent(self, resid: Floats) -> tuple[Floats, float]: ...


def relative_gap(objective: float, floor: float, bound: float) -> float:
    return max(objective - max(bound, 0.0), 0.0) / max(objective, floor)


class NewtonProblem:
    """min_b loss(response - design b) + P(b), for a centred response and unit-scale columns."""

    lead: Floats | None = None
    """A multiplier to set out from, which may belong to a slightly different loss."""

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
        self._zero_dual, self._zero_loss = dual, value
        # The prox moves a residual by step * dual / weight: start where that is half the spread.
        slope = float(np.sqrt(dual @ (dual / loss.weights))) or 1.0
        self._step = 0.5 * self.spread / slope
        # A perfect fit has objective zero, where a relative gap means nothing.
        self._floor = 1e-3 * min(value, self.spread) or 1e-300

    @cached_property
    def _origin(self) -> Solution:
        dual, value, zeros = self._zero_dual, self._zero_loss, np.zeros(self.design.shape[1])
        return Solution(zeros, dual, dual @ self.design, value, value, 0.0, True)

    def origin(self) -> Solution:
        return self._origin

    def frozen(self, at: Solution) -> NewtonProblem:
        return self

    def is_smooth(self, at: Solution) -> bool:
        return not at.coef.any() and self.loss.subgradient(self.response)[1]

    def relative_gap(
        self, objective: float, penalty: PenaltyKernel, linear: float, score: Floats, coef: Floats
    ) -> float:
        return relative_gap(objective, self._floor, penalty.bound(linear, score, coef, self.spread))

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
            objective = linear = self._zero_loss
            if len(columns):
                part, block = coef[columns], gather(self.design, columns)
                objective, linear, steps = self._minimize(
                    block, terms.restrict(columns), part, dual, inner_tol
                )
                coef[columns], n_iter = part, n_iter + steps
            else:
                dual = self._zero_dual.copy()
            score = dual @ self.design
            gap = self.relative_gap(objective, penalty, linear, score, coef)
            levels = penalty.levels(score)
            if gap <= tol or (complete and not (levels[~chosen] > 1).any()):
                loss = objective - penalty.value(coef)
                return Solution(coef, dual, score, loss, objective, gap, gap <= tol, n_iter)

    def _minimize(
        self, block: Floats, terms: Terms, coef: Floats, dual: Floats, tol: float
    ) -> tuple[float, float, int]:
        """Overwrite ``coef`` and ``dual``. Return the objective, the bound's constant and steps."""
        penalty = terms.kernel()
        solver = Lagrangian(
            self.loss.kernel, block, self.response, penalty, coef, dual, self.spread, checkpoint
        )
        solver.run(self._step, 0.9 * tol, self._floor, MAX_STEPS, self.lead)
        self.lead = None
        objective, linear, steps = solver.objective, solver.linear, solver.n_steps
        size = max(objective, self._floor)
        if objective - solver.bound <= max(tol, ACCEPTABLE) * size:
            return objective, linear, steps
        rounds = cutting_planes(
            self.loss.tangent, block, self.response, terms, coef.copy(), self.spread, size
        )
        for trial in islice(rounds, MAX_STEPS if len(coef) <= _MOST_COLUMNS_TO_CUT else 0):
            steps += 1
            value = self.loss.value(self.response - block @ trial.coef) + penalty.value(trial.coef)
            if value < objective:
                objective, coef[:] = value, trial.coef
            constant = trial.offset + float(trial.dual @ self.response)
            gap = self.relative_gap(objective, penalty, linear, dual @ block, coef)
            new_gap = self.relative_gap(objective, penalty, constant, trial.dual @ block, coef)
            if new_gap < gap:
                linear, dual[:] = constant, trial.dual
            if min(gap, new_gap) <= 0.9 * max(tol, ACCEPTABLE):
                break
        return objective, linear, steps


def nearest_zero(
    loss: PiecewiseLinearLoss, design: Floats, response: Floats, best: Solution
) -> Solution:
    """Where a stretch towards zero fits equally well, its end: the choice that claims the least."""
    fitted, response = design @ best.coef, response - response.mean()
    least = best.loss * (1 + 1e-13)
    if not best.loss > 0 or loss.value(response - 0.9999 * fitted) > least:
        return best
    share = 0.0
    for _ in range(100):  # Newton's steps reach the corner of a convex broken line exactly
        resid = response - share * fitted
        value, slope = loss.value(resid), float(loss.tangent(resid)[0] @ fitted)
        if value <= least:
            return replace(best, coef=share * best.coef)
        if slope <= 0:
            break
        share += (value - best.loss) / slope
    return best
