"""Maximizing the smoothed partial rank objective of Dai and Li (2013), with one coefficient fixed.

For the scores s = Xb and the bandwidth h, R(b) is the weighted mean over pairs of rows of

    event_i 1(time_i <= time_k) sigmoid((s_k - s_i) / h).

Only the direction of b is identified, so the coefficient of one column, the anchor, is fixed. The
solvers minimize -R + P, which has many local minima. They add a barrier of our own,

    _BARRIER (mean(s^2) / RUNAWAY^2 - 1)_+^2,

which is zero for any sound fit. Here ``scores`` is s, and ``score`` minus the loss's gradient in b.
"""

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
"""The barrier's weight. R is at most 1 and nearly flat out there, so a small one is enough."""
_NEGLIGIBLE = 1e-7
"""A step is idle if it gains less than this over n. A move of one standard error is worth 1 / n."""
_IDLE_STEPS = 4
"""On the grid, so many idle steps in a row end a fit."""
_MAX_ROUNDS = 100
"""The number of times that the working set may grow."""
_STEP_LENGTHS = 0.5 ** np.arange(30)
_DESCENT_ACCURACY = 1e-3
"""Coordinate descent solves each step to this share of the tolerance."""
_LEAST_CURVATURE = 1e-7
"""This share of the largest eigenvalue is added to all, to keep flat directions' steps finite."""
_WIDER_BANDWIDTHS = np.array([8.0, 4.0, 2.0])
"""The multiples of the bandwidth that a plain fit passes through, if they are below 1."""
_WIDER_TOL = 1e-3
"""The fits at those bandwidths are only starts, and may be rough."""
_TIGHTEST_TOL = 1e-8
"""A shorter step changes the objective, which is quadratic there, by less than rounding."""
_RAN_AWAY = "the coefficients ran away from the anchor, which is too weak beside them"


class PartialRankProblem:
    """Minimizes -R + P by proximal Newton steps, with the Hessian made positive definite.

    The anchor's coefficient is ``sign`` on the design's scale, as is ``bandwidth``. ``tol`` is the
    standard deviation of a change in the scores that counts as none.
    """

    spread = 1.0

    def __init__(
        self, sample: Sample, design: Floats, anchor: int, sign: float, bandwidth: float
    ) -> None:
        self.sample = sample
        self.design = design
        self.pairs = pair_sums(sample)
        self.anchor = anchor
        self.sign = sign
        self.bandwidth = bandwidth

    def frozen(self, at: Solution) -> PartialRankProblem:
        return self

    def is_smooth(self, at: Solution) -> bool:
        return True

    def origin(self) -> Solution:
        """Return the fit with the anchor alone."""
        coef = np.zeros(self.design.shape[1])
        coef[self.anchor] = self.sign
        return self._solution(coef, penalty=0.0, converged=True, n_iter=0)

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        penalty = PenaltyAt(BoundPenalty(terms), terms, unit=np.ones(len(terms.l1)))
        return self.minimize(penalty, start, tol)

    def solve_plain(self, start: Solution, tol: float) -> Solution:
        """Fit with no penalty, by way of wider bandwidths, where R has fewer local maxima."""
        terms = Terms.none(self.design.shape[1])
        final = self.bandwidth
        for wider in final * _WIDER_BANDWIDTHS:
            if wider < 1:
                self.bandwidth = wider
                rough = self.solve(terms, start, _WIDER_TOL)
                if rough.converged:
                    start = rough
        self.bandwidth = final
        return self.solve(terms, start, max(tol, _TIGHTEST_TOL))

    def _loss(self, scores: Floats) -> tuple[float, Floats]:
        """Return -R plus the barrier, and minus its gradient in the scores."""
        value, gradient = self.pairs.evaluate(scores / self.bandwidth)
        excess = max(float(scores @ scores) / len(scores) / RUNAWAY**2 - 1, 0.0)
        dual = gradient / self.bandwidth
        if excess:
            dual -= 4 * _BARRIER * excess / RUNAWAY**2 / len(scores) * scores
        return _BARRIER * excess**2 - value, dual

    def _solution(self, coef: Floats, penalty: float, converged: bool, n_iter: int) -> Solution:
        """Describe the fit at ``coef``. Its loss is -R alone. It fails if it met the barrier."""
        scores = times_sparse(self.design, coef)
        dual = self._loss(scores)[1]
        loss = -self.pairs.evaluate(scores / self.bandwidth)[0]
        ran_away = bool(scores.std() > RUNAWAY)
        return Solution(
            coef=coef,
            dual=dual,
            score=dual @ self.design,
            loss=loss,
            objective=loss + penalty,
            gap=np.nan,
            converged=converged and not ran_away,
            n_iter=n_iter,
            fault=_RAN_AWAY if ran_away else None,
        )

    def minimize(self, penalty: PenaltyAt, start: Solution, tol: float) -> Solution:
        """Descend from ``start`` to a local minimum, on a growing working set."""
        coef = start.coef.copy()
        movable = np.isfinite(penalty.terms.l1)
        movable[self.anchor] = False
        score = self._loss(times_sparse(self.design, coef))[1] @ self.design
        n_iter = 0
        settled = False
        for _ in range(_MAX_ROUNDS):
            tangent = penalty.tangent(coef)
            levels = tangent.kernel().levels(score)
            chosen = tangent.whole_groups(coef != 0) | ~tangent.sparse
            waiting = np.flatnonzero((levels > 1 + tol) & ~chosen & movable)
            if settled and not len(waiting):
                return self._solution(coef, penalty.value(coef), converged=True, n_iter=n_iter)
            # Only the strongest enter at once: the others' scores change when these have moved.
            # A concave penalty admits fewer, since a column that has grown hardly ever leaves.
            n_chosen = int(chosen.sum())
            room = 10 + n_chosen // 2 if penalty.is_convex else 1 + n_chosen // 4
            chosen[waiting[np.argsort(-levels[waiting], kind="stable")[:room]]] = True
            columns = np.flatnonzero(tangent.whole_groups(chosen) & movable)
            dual, settled, count = self._newton(penalty, coef, columns, tol)
            score = dual @ self.design
            n_iter += count
            if not settled:
                break
        return self._solution(coef, penalty.value(coef), converged=False, n_iter=n_iter)

    def _newton(
        self, penalty: PenaltyAt, coef: Floats, columns: Ints, tol: float
    ) -> tuple[Floats, bool, int]:
        """Improve these columns of ``coef``, in place.

        Return the dual, whether the steps settled, and their number.
        """
        block = np.ascontiguousarray(self.design[:, columns])
        penalty = penalty.restrict(columns)
        part = coef[columns]
        scores = times_sparse(self.design, coef)
        loss, dual = self._loss(scores)
        if not len(columns):
            return dual, True, 0
        objective = loss + penalty.value(part)
        idle = 0
        # Where a level's pairs are all in order, steps could follow the grid's own error for ever.
        negligible = _NEGLIGIBLE / len(block) if isinstance(self.pairs, GridSums) else 0.0
        for count in range(1, MAX_STEPS + 1):
            checkpoint()
            move = self._direction(penalty, part, block, scores, dual @ block, tol)
            change = block @ move
            reach = float(change.std())
            if reach <= tol:
                return dual, True, count
            # A step is kept short beside the scores' own spread, so as to stay near this minimum.
            longest = min(1.0, (1 + scores.std()) / 4 / reach)
            for length in longest * _STEP_LENGTHS:
                loss, trial_dual = self._loss(scores + length * change)
                reached = loss + penalty.value(part + length * move)
                if reached < objective or length * reach <= tol:
                    break
            if not reached < objective:
                return dual, True, count  # no decrease is left above rounding
            idle = idle + 1 if objective - reached < negligible else 0
            part = part + length * move
            coef[columns] = part
            scores = scores + length * change
            dual = trial_dual
            objective = reached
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
        """Return a Newton step on the columns that are non-zero, or would leave zero.

        Near a maximum their Hessian is positive definite. With the others too it need not be, and
        mending it would spoil the step.
        """
        tangent = penalty.tangent(coef)
        would_enter = tangent.kernel().levels(score) > 1
        free = np.flatnonzero(tangent.whole_groups(coef != 0) | would_enter)
        move = np.zeros(len(coef))
        if len(free):
            bend = penalty.bend(coef)[free]
            descent = CoordinateDescent(self._hessian_root(scores, np.take(block, free, 1), bend))
            terms = tangent.restrict(free).kernel()
            accuracy = _DESCENT_ACCURACY * tol
            target = descent.solve(terms, -score[free], coef[free], accuracy, checkpoint)
            move[free] = target - coef[free]
        return move

    def _hessian_root(self, scores: Floats, block: Floats, bend: Floats) -> Floats:
        """Return C with CC' near the Hessian, with the sign of any negative eigenvalue changed.

        ``bend`` is the penalty's own curvature. With more columns than rows it is left out, and the
        Hessian is taken in the scores, where it is the smaller matrix.
        """
        n, k = block.shape
        basis = block if k <= n else np.eye(n)
        hessian = -self.pairs.hessian(scores / self.bandwidth, basis) / self.bandwidth**2
        excess = float(scores @ scores) / n / RUNAWAY**2 - 1
        if excess > 0:  # the barrier's part
            along = 2 * scores @ basis / n / RUNAWAY**2
            stiffness = np.outer(along, along) + 2 * excess / n / RUNAWAY**2 * basis.T @ basis
            hessian += 2 * _BARRIER * stiffness
        if k <= n:
            hessian[np.diag_indices(k)] += bend
            with suppress(np.linalg.LinAlgError):
                return np.asarray(np.linalg.cholesky(hessian), dtype=float)
        values, vectors = np.linalg.eigh(hessian)
        root = vectors * np.sqrt(np.abs(values) + _LEAST_CURVATURE * np.abs(values).max() + 1e-12)
        return np.ascontiguousarray(root if k <= n else block.T @ root)


class CoordinateAscentProblem(PartialRankProblem):
    """Dai and Li's coordinate minorization-ascent. It never lowers the objective.

    Each update maximizes a quadratic that lies below R along one coordinate, by soft thresholding.
    The pair sums are recomputed only after a coefficient has changed.
    """

    @cached_property
    def _bounds(self) -> Floats:
        """Their b_j: each coordinate's largest curvature, as |sigmoid''| <= 1 / (6 sqrt 3)."""
        sets = RiskSets(self.sample, self.sample.log_time, tie_width=0)
        x = self.design[sets.order]
        w = sets.weights[:, None]
        # For each row i, the sum of w_k (x_k - x_i)^2 over the rows k at risk.
        squares = (
            sets.sum_from(w * x * x) - 2 * x * sets.sum_from(w * x) + sets.at_risk[:, None] * x * x
        )
        total = (sets.weights * sets.event) @ squares / (1 - sets.weights @ sets.weights)
        return np.maximum(total, 1e-300) / (6 * np.sqrt(3) * self.bandwidth**2)

    def minimize(self, penalty: PenaltyAt, start: Solution, tol: float) -> Solution:
        """Sweep until no coefficient moves by more than ``tol``."""
        if len(penalty.terms.members):
            raise ValueError("solver='coordinate' does not take group penalties.")
        coef = start.coef.copy()
        for count in range(1, MAX_SWEEPS + 1):
            checkpoint()
            before = coef.copy()
            self.sweep(penalty.tangent(coef), coef)
            if np.abs(coef - before).max() <= tol:
                return self._solution(coef, penalty.value(coef), converged=True, n_iter=count)
        return self._solution(coef, penalty.value(coef), converged=False, n_iter=MAX_SWEEPS)

    def sweep(self, tangent: Terms, coef: Floats) -> None:
        """Update each coefficient in turn, in place."""
        l1 = tangent.l1.copy()
        l1[self.anchor] = np.inf
        active = coef != 0
        active[self.anchor] = False
        scores = times_sparse(self.design, coef)
        dual = self._loss(scores)[1]
        j = 0
        while j < len(coef):
            # Up to the next non-zero coefficient, only a column that enters can change anything.
            stop = j + 1 + int(np.argmax(np.append(active[j:-1], True)))
            slopes = dual @ self.design[:, j:stop]
            moving = np.flatnonzero((np.abs(slopes) > l1[j:stop]) | active[j:stop])
            if not len(moving):
                break
            j += int(moving[0])
            pull = self._bounds[j] * coef[j] + slopes[moving[0]]
            new = np.sign(pull) * max(abs(pull) - l1[j], 0) / (self._bounds[j] + tangent.l2[j])
            scores = scores + (new - coef[j]) * self.design[:, j]
            coef[j] = new
            dual = self._loss(scores)[1]
            j += 1
