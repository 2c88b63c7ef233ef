"""The Gehan problem with many rows, where its loss is nearly smooth."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from survaft._kernels.descent import CoordinateDescent, sweep_hessian
from survaft._limits import check_size
from survaft._runtime import checkpoint
from survaft._typing import Floats, Ints
from survaft.data.implicit import spread_rows
from survaft.data.sample import Sample
from survaft.data.scaling import weighted_std
from survaft.data.sparse import SparseColumns
from survaft.losses.gehan import GehanLoss
from survaft.losses.ordering import ordered
from survaft.losses.rank_weights import BlurredDual, RankDual
from survaft.penalties.terms import Terms
from survaft.solvers.base import Solution
from survaft.solvers.near_pairs import MOST_CELLS, pairs_within, settle_pairs
from survaft.solvers.newton import ACCEPTABLE, NewtonProblem, nearest_zero, relative_gap
from survaft.solvers.working_set import covariance, grow, narrowed

_FOR_PATHS, _FOR_PLAIN, _FOR_A_COLUMN = 3e6, 4e7, 5e4
"""The pairs that it takes to be quicker than the augmented Lagrangian."""
_MAX_STEPS, _PATIENCE, _MOST_STALLS = 60, 5, 3
_PART = 40_000


def _pairs(sample: Sample) -> float:
    """Of an event and a row of its stratum."""
    if sample.strata is None:
        return len(sample) * float(np.count_nonzero(sample.event))
    return float(np.bincount(sample.strata) @ np.bincount(sample.strata, sample.event))


def has_many_pairs(sample: Sample, plain: bool) -> bool:
    return _pairs(sample) >= (_FOR_PLAIN if plain else _FOR_PATHS)


@dataclass(frozen=True)
class _Reading:
    coef: Floats
    dual: Floats
    score: Floats
    loss: float
    linear: float
    """The loss is at least this less score'b, everywhere."""


class ManyRowsProblem:
    """Proximal quasi-Newton steps, each two products and a sort. The score certifies the gap.

    A penalized fit blurs the order of residuals by as much as its tolerance allows. That needs no
    sort, and takes the jumps out of the score.

    Where ties make corners that stop them, the augmented Lagrangian goes on from the last.
    """

    def __init__(self, sample: Sample, design: Any) -> None:
        self.sample, self.design = sample, design
        self.response = sample.log_time - sample.log_time.mean()
        self.spread = weighted_std(self.response, sample.weights) or 1.0
        self._sharp, self._stalls, self._fineness = RankDual(sample, None, -1.0), 0, 10.0
        self._dual_of: RankDual | BlurredDual = self._sharp
        self._columns = np.zeros(0, dtype=np.intp)
        self._block: Any = None
        self._shape, self._hessian = np.zeros((2, 0, 0))
        self._last: _Reading | None = None
        self._height = float(sample.weights @ sample.event / sample.weights.sum()) / 2 / self.spread

    @cached_property
    def _exact(self) -> NewtonProblem:
        loss = GehanLoss(self.sample.event, self.sample.shares, self.sample.strata)
        design: Any = (
            self.design if isinstance(self.design, SparseColumns) else np.asarray(self.design)
        )
        return NewtonProblem(loss, design, self.response)

    @cached_property
    def _origin(self) -> Solution:
        zeros = np.zeros(self.design.shape[1])
        if self._is_tied(self.response):
            return self._exact.origin()
        at = self._read(self.design, zeros)
        return Solution(zeros, at.dual, at.score, at.loss, at.loss, 0.0, True)

    def origin(self) -> Solution:
        return self._origin

    def frozen(self, at: Solution) -> ManyRowsProblem:
        return self

    def _is_tied(self, resid: Floats) -> bool:
        """Whether so many pairs tie that they move the score by a millionth."""
        edges = np.flatnonzero(np.diff(np.sort(resid), prepend=-np.inf, append=np.inf) > 1e-12)
        return bool(np.sum(np.diff(edges) ** 2.0) - len(resid) > 1e-6 * len(resid) ** 2)

    def is_smooth(self, at: Solution) -> bool:
        return not self._is_tied(self.response - self.design @ at.coef)

    def _read(self, block: Any, coef: Floats) -> _Reading:
        checkpoint()
        resid = self.response - block @ coef if coef.any() else self.response
        dual = self._dual_of(resid)
        score, loss = dual @ block, float(dual @ resid)
        return _Reading(coef, dual, score, loss, loss + float(score @ coef))

    def _use(self, columns: Ints) -> Any:
        """These columns. The curvature keeps what it has learnt of those that it had."""
        if not np.array_equal(columns, self._columns):
            k = float(len(columns))
            check_size(
                f"A fit on {k:,.0f} columns at once",
                "Use a lasso, or a larger alpha",
                n_bytes=48 * k**2,
                operations=k**3,
            )
            self._block = narrowed(self.design, columns)
            shape = covariance(self._block, self.sample.weights)
            learnt = self._hessian - self._height * self._shape
            _, old, new = np.intersect1d(self._columns, columns, return_indices=True)
            self._columns, self._shape, self._hessian = columns, shape, self._height * shape
            self._hessian[np.ix_(new, new)] += learnt[np.ix_(old, old)]
        return self._block

    def _root(self) -> Floats:
        with suppress(np.linalg.LinAlgError):
            return np.asarray(np.linalg.cholesky(self._hessian), float)
        self._hessian = self._height * (self._shape + 1e-8 * np.eye(len(self._shape)))
        return np.asarray(np.linalg.cholesky(self._hessian), float)

    def _learn(self, move: Floats, change: Floats) -> None:
        """BFGS, after a rescaling if the curvature is far off."""
        pushed, bend = self._hessian @ move, float(move @ change)
        if not bend > 0 or move @ pushed <= 0:
            return
        if not 0.75 < (ratio := float(np.clip(bend / (move @ pushed), 0.2, 5))) < 1.33:
            self._height *= ratio
            self._hessian, pushed = ratio * self._hessian, ratio * pushed
        self._hessian += np.outer(change, change / bend) - np.outer(
            pushed, pushed / (move @ pushed)
        )

    def _gap(self, terms: Terms, at: _Reading, score: Floats, coef: Floats) -> float:
        penalty = terms.kernel()
        objective = at.loss + penalty.value(coef)
        floor = 1e-3 * self.spread * self.sample.n_events / self.sample.size
        return relative_gap(objective, floor, penalty.bound(at.linear, score, coef, self.spread))

    def _target(self, terms: Terms, at: _Reading, tol: float) -> Floats:
        """The minimizer of the quadratic model and the penalty."""
        if terms.unpenalized.all():
            return np.asarray(at.coef + cho_solve((self._root(), True), at.score))
        # Aiming a little low keeps the score inside its limits, for little of the gap.
        value = terms.value(at.coef) + 1e-300
        aim = terms.times(1 - min(0.4 * tol * (at.loss + value) / value, 30 * tol, 1e-4)).kernel()
        accuracy = 1e-2 * tol * np.min(terms.l1[terms.l1 > 0], initial=at.loss / self.spread)
        target = sweep_hessian(self._hessian, aim, -at.score, at.coef, accuracy)
        if target is not None:
            return target
        return CoordinateDescent(self._root()).solve(aim, -at.score, at.coef, accuracy, checkpoint)

    def _descend(self, block: Any, terms: Terms, at: _Reading, tol: float) -> tuple[_Reading, int]:
        """Until the gap is within ``tol``, or stops falling."""
        best, least, waited, plain = at, np.inf, 0, terms.unpenalized.all()
        for count in range(_MAX_STEPS):
            if (gap := self._gap(terms, at, at.score, at.coef)) < least:
                best, waited = at, waited * (gap > 0.7 * least)
            least, waited = min(least, gap), waited + (count > 0)
            if gap <= tol or (
                waited > _PATIENCE + len(at.coef) // 30 and (least < 1e-3 or count > 25)
            ):
                break
            target = self._target(terms, at, tol)
            finishing = plain and count and tol < ACCEPTABLE
            if finishing and (exact := self._finished(block, at, target - at.coef)):
                return exact, count + 1
            move, before = target - at.coef, at.loss + terms.value(at.coef)
            for share in 0.3 ** np.arange(12):
                found = self._read(block, target if share == 1 else at.coef + share * move)
                if found.loss + terms.value(found.coef) <= before * (1 + tol + 1e-12):
                    break
            # Steps that cross few pairs measure the score's jumps, and not its slope.
            if np.linalg.norm(at.score - found.score) > 300 * len(move) / len(self.sample) ** 2:
                self._learn(found.coef - at.coef, at.score - found.score)
            at = found
        return best, count

    def _finished(self, block: Any, at: _Reading, move: Floats) -> _Reading | None:
        """The exact minimizer, if the Newton ``move`` is so short that few pairs can cross."""
        n, k = block.shape
        crowd = n * n * self._height  # about the pairs within a unit of each other
        width = max(6 * float(np.sqrt(move @ self._shape @ move)), 2000 * k / crowd)
        if crowd * width * k > MOST_CELLS / 2 or k > 150:
            return None
        order, resid = ordered(self.response - block @ at.coef, strata := self.sample.strata)
        pairs = pairs_within(
            resid, None if strata is None else strata[order], width, int(MOST_CELLS / k)
        )
        if pairs is None:
            return None
        gaps, pairs = resid[pairs[1]] - resid[pairs[0]], order[pairs]
        del order, resid
        inverse = np.asarray(np.linalg.inv(self._hessian), float)
        if (found := settle_pairs(self.sample, block, pairs, gaps, at.score, inverse)) is None:
            return None
        move, dual = found
        loss = self._read(block, at.coef + move).loss
        dual += at.dual
        exact = _Reading(at.coef + move, dual, dual @ block, loss, float(dual @ self.response))
        return (
            exact
            if self._gap(Terms.none(k), exact, exact.score, exact.coef) <= ACCEPTABLE
            else None
        )

    def _blur(self, resid: Floats, tol: float) -> None:
        cells = int(self._fineness / np.sqrt(min(tol, 1e-4)))
        blurred = BlurredDual(self.sample, float(resid.std()) or 1.0, cells)
        self._dual_of = blurred if blurred.is_cheap else self._sharp

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        penalty, allowed = terms.kernel(), np.isfinite(terms.l1)
        coef, n_iter, levels = np.where(allowed, start.coef, 0.0), 0, penalty.levels(start.score)
        chosen, tol = terms.whole_groups(coef != 0) | ~terms.sparse, max(tol, 1e-11)
        if np.count_nonzero(coef) > 3:  # more columns break up the ties, so it is worth a try
            self._stalls = 0
        while self._stalls < _MOST_STALLS:
            chosen, complete = grow(chosen, levels, terms)
            if not len(columns := np.flatnonzero(chosen & allowed)):
                return self._origin
            if len(columns) > _pairs(self.sample) / _FOR_A_COLUMN:
                break
            block, own = self._use(columns), terms.restrict(columns)
            self._blur(self.response - block @ coef[columns], tol)
            if (last := self._last) is not None and np.array_equal(last.coef, coef):
                at = replace(last, coef=coef[columns], score=last.score[columns])
            else:
                at = self._read(block, coef[columns])
            at, count = self._descend(block, own, at, 0.7 * tol if complete else max(tol, 1e-3))
            coef[columns], n_iter = at.coef, n_iter + count + 1
            score = at.score if len(columns) == len(coef) else at.dual @ self.design
            self._last, lost = replace(at, coef=coef.copy(), score=score), 0.0
            if self._dual_of is not self._sharp:
                resid = self.response - block @ at.coef
                lost = float(self._sharp(resid) @ resid) - at.loss
                at = replace(at, loss=at.loss + lost)
            gap, levels = self._gap(terms, at, score, coef), penalty.levels(score)
            objective = at.loss + penalty.value(coef)
            start = Solution(coef, at.dual, score, at.loss, objective, gap, gap <= tol, n_iter)
            if gap <= max(tol, ACCEPTABLE):
                return start
            if lost > 0.25 * tol * objective:
                self._fineness, self._last = 2 * self._fineness, None
            elif complete and not (levels[~chosen] > 1).any():
                self._stalls += tol > ACCEPTABLE
                break
        found = self._exact.solve(terms, start, tol)
        return replace(found, n_iter=found.n_iter + n_iter)

    def solve_plain(self, start: Floats | None, tol: float) -> Solution:
        n, p = self.design.shape
        terms, coef = Terms.none(p), np.zeros(p) if start is None else start
        block = self._use(np.arange(p))
        if start is None and n > 3 * _PART:
            rows = spread_rows(n, _PART)
            part = ManyRowsProblem(
                replace(self.sample, exog=self.sample.exog[:, :0]).take(rows), block[rows]
            )
            if part.sample.n_events > 10 * p:
                rough = part._use(np.arange(p))
                coef = part._descend(rough, terms, part._read(rough, coef), 1e-4)[0].coef
                self._height, self._hessian = (
                    part._height,
                    part._hessian + part._height * (self._shape - part._shape),
                )
        at, count = self._descend(block, terms, self._read(block, coef), tol)
        gap = self._gap(terms, at, at.score, at.coef)
        found = Solution(at.coef, at.dual, at.score, at.loss, at.loss, gap, gap <= tol, count)
        if gap <= max(tol, ACCEPTABLE):
            return found
        found = self._exact.solve(terms, found, tol)
        return (
            found
            if tol > ACCEPTABLE
            else nearest_zero(self._exact.loss, self._exact.design, self.response, found)
        )
