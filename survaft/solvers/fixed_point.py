"""Iterated convex fits whose weights depend on the order of the residuals.

The next b minimizes the convex problem that is frozen at the last b, and the estimate is a fixed
point of that map. The order of residuals changes in jumps, so there may be no fixed point, and the
iteration circles near one instead. It can therefore end in four ways: it settles, it repeats a
cycle, it wanders in a small region, or it reaches its limit.

The rules that tell these apart are our own, and their thresholds are empirical.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from survaft._runtime import checkpoint
from survaft._typing import Floats
from survaft.penalties.terms import Terms
from survaft.solvers.base import Cycle, Problem, Solution

MAX_ITERATIONS = 1000
_WINDOW = 20
"""Wandering is judged on so many points. Cycles up to twice as long are recognized."""
_SMALLEST_MOVE = 1e-9
"""A move of so many spreads counts as none, even if the tolerance asks for less."""
_TIGHTEST_GAP = 1e-10
_LOOSEST_GAP = 1e-3
"""The gap of each convex problem stays between these: near rounding, and enough to show the way."""
_RETURN = 1e-2
"""A return within the tolerance closes a cycle only if it is within this share of a step.

A damped oscillation also returns close to itself, but not 100 times closer.
"""
_SURE_RETURN = 1e-3
"""A return within this share of a step closes a cycle, whatever the tolerance."""
_STILL_AS_LONG = 0.7
"""Steps have stopped shrinking if the later half of a window has this share of the earlier's."""

_FASTEST_SQUARED_RATE = 0.25
_SLOWEST_SQUARED_RATE = 0.998
"""Steps that shrink faster than the first need no extrapolation. Beyond the second it is unsafe."""
_COLLINEAR = 0.99
"""Two steps lie along one line if their squared cosine is at least this."""
_LEAST_DISTANCE_LEFT = 1e-4
"""Within so many spreads of the limit, the jumps in the weights decide, and a cycle may form."""
_LONGEST_LEAP = 20
"""An extrapolation goes at most so many steps ahead, since their rate is only an estimate."""


class IteratedProblem:
    """Solves ``frozen(b)`` for the next b, until it settles or circles.

    Of a cycle, the point with the lowest objective is returned. It counts as converged if its
    linear predictors differ by less than half their rough standard error, spread sqrt(k / events).
    """

    step_accuracy: float = 0.03
    """The gap of each convex problem, as a fraction of the iteration's last move."""

    def __init__(
        self, design: Floats, spread: float, n_events: int, max_iterations: int | None = None
    ) -> None:
        self.design = design
        self.spread = spread
        self.n_events = n_events
        self.max_iterations = max_iterations

    def frozen(self, at: Solution) -> Problem:
        raise NotImplementedError

    def is_smooth(self, at: Solution) -> bool:
        return False

    def step(self, terms: Terms, at: Solution, tol: float) -> Solution:
        """Take one iteration, with its convex problem solved to the gap ``tol``."""
        return self.frozen(at).solve(terms, at, tol)

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        """Iterate until no parameter moves by more than ``tol`` spreads, or until it circles."""
        limit = self.max_iterations or MAX_ITERATIONS
        near = max(tol, _SMALLEST_MOVE) * self.spread
        final_gap = max(tol * self.step_accuracy, _TIGHTEST_GAP)
        visited: deque[Solution] = deque([start], maxlen=2 * _WINDOW)
        points = deque([_params(start)], maxlen=2 * _WINDOW + 1)
        at = start
        moved = 0.0
        moved_at_last_leap = np.inf
        for count in range(1, limit + 1):
            checkpoint()
            # While the iteration takes long strides, there is no use in solving each exactly.
            gap = max(final_gap, min(self.step_accuracy * moved / self.spread, _LOOSEST_GAP))
            at = self.step(terms, at, gap)
            visited.append(at)
            points.append(_params(at))
            moved = float(np.abs(points[-1] - points[-2]).max())
            # A roughly solved step may stay put only because it is rough.
            if moved <= near and gap <= final_gap * 10:
                return replace(at, gap=np.nan, n_iter=count)
            if len(points) < 4 or moved <= near:
                continue
            # Each leap must follow real progress, or the leaps could form a cycle of their own.
            may_leap = count % 2 == 0 and moved < moved_at_last_leap / 2
            leap = _extrapolate(points, self.spread) if may_leap else None
            if leap is not None:
                moved_at_last_leap = moved
                at = replace(at, coef=leap[1:], intercept=float(leap[0]))
                points = deque([leap], maxlen=points.maxlen)
            elif count % 4 == 0:
                recent = np.array(points)
                period = _period(recent, moved, near)
                if period:
                    return self._best_of_cycle(list(visited)[-period:], period, count)
                if len(recent) > _WINDOW and _wanders(recent[-_WINDOW:]):
                    return self._best_of_cycle(list(visited)[-_WINDOW:], 0, count)
        fault = f"its iteration was still moving at the limit of {limit:,} steps"
        return replace(visited[-1], gap=np.nan, n_iter=limit, converged=False, fault=fault)

    def _best_of_cycle(self, members: list[Solution], length: int, count: int) -> Solution:
        """Return the member with the lowest objective, as converged if the cycle is narrow."""
        best = min(members, key=lambda member: member.objective)
        coefs = np.array([_params(member) for member in members])
        used = np.flatnonzero(coefs[:, 1:].any(axis=0))
        moves = self.design[:, used] @ (coefs[:, 1 + used] - best.coef[used]).T
        error = self.spread * np.sqrt(max(len(used), 1) / self.n_events)
        narrow = bool(moves.std(axis=0).max() <= error / 2)
        return replace(
            best,
            gap=np.nan,
            n_iter=count,
            cycle=Cycle(length, coefs),
            converged=narrow and best.converged,
            fault=None if narrow else "its iteration circles widely",
        )


def _params(solution: Solution) -> Floats:
    return np.concatenate([[solution.intercept], solution.coef])


def _period(points: Floats, moved: float, near: float) -> int:
    """Return how many steps ago the last point was visited before, or 0 if it was not."""
    distance = np.abs(points[-2::-1] - points[-1]).max(axis=1)
    returns = distance <= max(min(near, _RETURN * moved), _SURE_RETURN * moved)
    return int(np.argmax(returns)) + 1 if returns.any() else 0


def _extrapolate(points: deque[Floats], spread: float) -> Floats | None:
    """Return where the steps lead, if they shrink steadily along one line (Aitken's method).

    Steps that shrink at the rate r have r / (1 - r) times the last one still to go.
    """
    last = points[-1] - points[-2]
    before = points[-2] - points[-3]
    last_square = float(last @ last)
    before_square = float(before @ before)
    shrinks_steadily = (
        _FASTEST_SQUARED_RATE * before_square < last_square < _SLOWEST_SQUARED_RATE * before_square
    )
    if not shrinks_steadily or (last @ before) ** 2 < _COLLINEAR * last_square * before_square:
        return None
    rate = np.sqrt(last_square / before_square)
    if last @ before < 0 or np.sqrt(last_square) < _LEAST_DISTANCE_LEFT * spread * (1 - rate):
        return None
    leap = points[-1] + min(rate / (1 - rate), _LONGEST_LEAP) * last
    leap[1:][leap[1:] * points[-1][1:] <= 0] = 0  # no slope leaps across zero, or away from it
    return leap


def _wanders(points: Floats) -> bool:
    """Say whether the steps have stopped shrinking and lead nowhere."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    half = len(points) // 2
    drift = np.linalg.norm(points[:half].mean(axis=0) - points[half:].mean(axis=0))
    late_step = steps[half:].mean()
    return bool(late_step > _STILL_AS_LONG * steps[:half].mean() and drift < late_step)
