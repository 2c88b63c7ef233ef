"""Maximizing the smoothed partial rank objective, with one coefficient fixed."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np

from survaft._kernels.descent import CoordinateDescent
from survaft._runtime import checkpoint
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.losses.risk_sets import RiskSets
from survaft.losses.smoothed_ranks import GridSums, pair_sums
from survaft.penalties.base import BoundPenalty
from survaft.penalties.terms import Terms
from survaft.solvers.base import PenaltyAt, Solution
from survaft.solvers.working_set import times_sparse

MAX_STEPS = 500
MAX_SWEEPS = 20_000
RUNAWAY = 20.0
"""The score's standard deviation, in units of the anchor's, at which a barrier begins.

Larger coefficients sharpen the sigmoid, and under a flat penalty they can grow without limit.
"""
_BARRIER = 0.01
_NEGLIGIBLE, _IDLE_STEPS = 1e-7, 4
"""Steps in a row that gain less than this over n. A move of one standard error is worth 1 / n."""
_RAN_AWAY = "the coefficients ran away from the anchor, which is too weak beside them"


class PartialRankProblem:
    """Minimizes -R + P by proximal Newton steps, with the Hessian made positive definite.

    The anchor's coefficient is ``sign`` on the design's scale, as is ``bandwidth``.
    """

    spread = 1.0

    def __init__(
        self, sample: Sample, design: Floats, anchor: int, sign: float, bandwidth: float
    ) -> None:
        self.sample, self.design, self.pairs = sample, design, pair_sums(sample)
        self.anchor, self.sign, self.bandwidth = anchor, sign, bandwidth

    def frozen(self, at: Solution) -> PartialRankProblem:
        return self

    def is_smooth(self, at: Solution) -> bool:
        return True

    def origin(self) -> Solution:
        coef = np.zeros(self.design.shape[1])
        coef[self.anchor] = self.sign
        return self._solution(coef, 0.0, True, 0)

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        return self.minimize(
            PenaltyAt(BoundPenalty(terms), terms, np.ones(len(terms.l1))), start, tol
        )

    def _loss(self, scores: Floats) -> tuple[float, Floats]:
        """-R plus the barrier, and minus its gradient in the scores."""
        value, gradient = self.pairs.evaluate(scores / self.bandwidth)
        excess = max(float(scores @ scores) / len(scores) / RUNAWAY**2 - 1, 0.0)
        dual = gradient / self.bandwidth
        if excess:
            dual -= 4 * _BARRIER * excess / RUNAWAY**2 / len(scores) * scores
        return _BARRIER * excess**2 - value, dual

    def _solution(self, coef: Floats, penalty: float, converged: bool, n_iter: int) -> Solution:
        scores = times_sparse(self.design, coef)
        dual = self._loss(scores)[1]
        loss = -self.pairs.evaluate(scores / self.bandwidth)[0]
        ran_away = bool(scores.std() > RUNAWAY)
        return Solution(
            coef, dual, dual @ self.design, loss, loss + penalty, np.nan,
            converged and not ran_away, n_iter, fault=_RAN_AWAY if ran_away else None,
        )  # fmt: skip

    def minimize(self, penalty: PenaltyAt, start: Solution, tol: float) -> Solution:
        coef, n_iter, settled = start.coef.copy(), 0, False
        movable = np.isfinite(penalty.terms.l1)
        movable[self.anchor] = False
        score = self._loss(times_sparse(self.design, coef))[1] @ self.design
        for _ in range(100):
            tangent = penalty.tangent(coef)
            levels = tangent.kernel().levels(score)
            chosen = tangent.whole_groups(coef != 0) | ~tangent.sparse
            waiting = np.flatnonzero((levels > 1 + tol) & ~chosen & movable)
            if settled and not len(waiting):
                return self._solution(coef, penalty.value(coef), True, n_iter)
            # Only the strongest enter at once: the others' scores change when these have moved.
            room = (
                1 + int(chosen.sum()) // 4 if not penalty.is_convex else 10 + int(chosen.sum()) // 2
            )
            chosen[waiting[np.argsort(-levels[waiting], kind="stable")[:room]]] = True
            columns = np.flatnonzero(tangent.whole_groups(chosen) & movable)
            dual, settled, count = self._newton(penalty, coef, columns, tol)
            score, n_iter = dual @ self.design, n_iter + count
            if not settled:
                break
        return self._solution(coef, penalty.value(coef), False, n_iter)

    def _newton(
        self, penalty: PenaltyAt, coef: Floats, columns: Ints, tol: float
    ) -> tuple[Floats, bool, int]:
        """Improve these columns of ``coef``, in place."""
        block = np.ascontiguousarray(self.design[:, columns])
        penalty, part = penalty.restrict(columns), coef[columns]
        scores = times_sparse(self.design, coef)
        loss, dual = self._loss(scores)
        if not len(columns):
            return dual, True, 0
        objective, idle = loss + penalty.value(part), 0
        # Where a level's pairs are all in order, steps could follow the grid's own error for ever.
        negligible = _NEGLIGIBLE / len(block) if isinstance(self.pairs, GridSums) else 0.0
        for count in range(1, MAX_STEPS + 1):
            checkpoint()
            move = self._direction(penalty, part, block, scores, dual @ block, tol)
            change = block @ move
            reach = float(change.std())
            if reach <= tol:
                return dual, True, count
            for length in min(1.0, (1 + scores.std()) / 4 / reach) * 0.5 ** np.arange(30):
                loss, trial_dual = self._loss(scores + length * change)
                reached = loss + penalty.value(part + length * move)
                if reached < objective or length * reach <= tol:
                    break
            if not reached < objective:
                return dual, True, count  # no decrease is left above rounding
            part, scores = part + length * move, scores + length * change
            idle = idle + 1 if objective - reached < negligible else 0
            coef[columns], dual, objective = part, trial_dual, reached
            if idle == _IDLE_STEPS:
                return dual, True, count
        return dual, False, MAX_STEPS

    def _direction(
        self,
        penalty: PenaltyAt,
        coef: Floats,
        block: Floats,
        scores: Floats,
        score: Floats,
        tol: float,
    ) -> Floats:
        """A Newton step on the columns that can move.

        Near a maximum their Hessian is positive definite. With the others too it need not be, and
        mending it would spoil the step.
        """
        tangent, move = penalty.tangent(coef), np.zeros(len(coef))
        free = np.flatnonzero(
            tangent.whole_groups(coef != 0) | (tangent.kernel().levels(score) > 1)
        )
        if len(free):
            root = self._hessian_root(
                scores, np.take(block, free, axis=1), penalty.bend(coef)[free]
            )
            target = CoordinateDescent(root).solve(
                tangent.restrict(free).kernel(), -score[free], coef[free], 1e-3 * tol, checkpoint
            )
            move[free] = target - coef[free]
        return move

    def _hessian_root(self, scores: Floats, block: Floats, bend: Floats) -> Floats:
        """C with CC' near the Hessian, whose negative eigenvalues are turned round."""
        n, k = block.shape
        basis = block if k <= n else np.eye(n)
        hessian = -self.pairs.hessian(scores / self.bandwidth, basis) / self.bandwidth**2
        excess = float(scores @ scores) / n / RUNAWAY**2 - 1
        if excess > 0:
            along = 2 * scores @ basis / n / RUNAWAY**2
            stiffness = np.outer(along, along) + 2 * excess / n / RUNAWAY**2 * basis.T @ basis
            hessian += 2 * _BARRIER * stiffness
        if k <= n:
            hessian[np.diag_indices(k)] += bend
            with suppress(np.linalg.LinAlgError):
                return np.asarray(np.linalg.cholesky(hessian), dtype=float)
        values, vectors = np.linalg.eigh(hessian)
        root = vectors * np.sqrt(np.abs(values) + 1e-7 * np.abs(values).max() + 1e-12)
        return np.ascontiguousarray(root if k <= n else block.T @ root)


class CoordinateAscentProblem(PartialRankProblem):
    """Dai and Li's coordinate minorization-ascent. It never lowers the objective.

    The pair sums are recomputed only after a coefficient has changed.
    """

    @cached_property
    def _bounds(self) -> Floats:
        """Their b_j: each coordinate's largest curvature, as |sigmoid''| <= 1 / (6 sqrt 3)."""
        sets = RiskSets(self.sample, self.sample.log_time, tie_width=0)
        x, w = self.design[sets.order], sets.weights[:, None]
        spread = (
            sets.sum_from(w * x * x) - 2 * x * sets.sum_from(w * x) + sets.at_risk[:, None] * x * x
        )
        total = (sets.weights * sets.event) @ spread / (1 - sets.weights @ sets.weights)
        return np.maximum(total, 1e-300) / (6 * np.sqrt(3) * self.bandwidth**2)

    def minimize(self, penalty: PenaltyAt, start: Solution, tol: float) -> Solution:
        if len(penalty.terms.members):
            raise ValueError("solver='coordinate' does not take group penalties.")
        coef = start.coef.copy()
        for count in range(1, MAX_SWEEPS + 1):  # noqa: B007
            checkpoint()
            before = coef.copy()
            self.sweep(penalty.tangent(coef), coef)
            if settled := bool(np.abs(coef - before).max() <= tol):
                break
        return self._solution(coef, penalty.value(coef), settled, count)

    def sweep(self, tangent: Terms, coef: Floats) -> None:
        """Update each coefficient in turn, in place."""
        l1 = tangent.l1.copy()
        l1[self.anchor] = np.inf
        active = coef != 0
        active[self.anchor] = False
        scores = times_sparse(self.design, coef)
        dual, j = self._loss(scores)[1], 0
        while j < len(coef):
            # Up to the next non-zero coefficient, only a column that enters can change anything.
            stop = j + 1 + int(np.argmax(np.append(active[j:-1], True)))
            slopes = dual @ self.design[:, j:stop]
            moving = np.flatnonzero((np.abs(slopes) > l1[j:stop]) | active[j:stop])
            if not len(moving):
                break
            slope, j = slopes[moving[0]], j + int(moving[0])
            pull = self._bounds[j] * coef[j] + slope
            new = np.sign(pull) * max(abs(pull) - l1[j], 0) / (self._bounds[j] + tangent.l2[j])
            scores = scores + (new - coef[j]) * self.design[:, j]
            coef[j], dual, j = new, self._loss(scores)[1], j + 1


def graduated(problem: PartialRankProblem, start: Solution, tol: float) -> Solution:
    """The plain fit, by way of wider bandwidths, where the objective has fewer local maxima."""
    terms, final = Terms.none(problem.design.shape[1]), problem.bandwidth
    for problem.bandwidth in final * np.array([8.0, 4.0, 2.0]):
        if problem.bandwidth < 1:
            rough = problem.solve(terms, start, 1e-3)
            start = rough if rough.converged else start
    problem.bandwidth = final
    return problem.solve(terms, start, max(tol, 1e-8))
