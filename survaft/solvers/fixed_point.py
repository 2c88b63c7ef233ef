"""Iterated convex fits whose weights depend on the order of the residuals.

That order changes in jumps, so the iteration may have no fixed point and circle near one instead.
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


class IteratedProblem:
    """Solves ``frozen(b)`` for the next b, until it settles or circles.

    Of a cycle, the point with the lowest objective is returned. It counts as converged if its
    linear predictors differ by less than half their rough standard error, spread sqrt(k / events).
    """

    design: Floats
    spread: float
    n_events: int
    max_iterations: int | None = None
    step_accuracy: float = 0.03
    """The gap of each convex problem, as a fraction of the iteration's last move."""

    def frozen(self, at: Solution) -> Problem:
        raise NotImplementedError

    def is_smooth(self, at: Solution) -> bool:
        return False

    def step(self, terms: Terms, at: Solution, tol: float) -> Solution:
        """One iteration, with its convex problem solved to this gap."""
        return self.frozen(at).solve(terms, at, tol)

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        limit = self.max_iterations or MAX_ITERATIONS
        near, fine = max(tol, 1e-9) * self.spread, max(tol * self.step_accuracy, 1e-10)
        visited: deque[Solution] = deque([start], maxlen=2 * _WINDOW)
        points = deque([_point(start)], maxlen=2 * _WINDOW + 1)
        at, moved, leapt_at = start, 0.0, np.inf
        for count in range(1, limit + 1):
            checkpoint()
            # While the iteration takes long strides, there is no use in solving each exactly.
            accuracy = max(fine, min(self.step_accuracy * moved / self.spread, 1e-3))
            at = self.step(terms, at, accuracy)
            visited.append(at)
            points.append(_point(at))
            moved = float(np.abs(points[-1] - points[-2]).max())
            if moved <= near and accuracy <= fine * 10:
                return replace(at, gap=np.nan, n_iter=count)
            if len(points) < 4 or moved <= near:
                continue
            # Each leap must follow real progress, or the leaps could form a cycle of their own.
            leap = _leap(points, self.spread) if count % 2 == 0 and moved < leapt_at / 2 else None
            if leap is not None:
                leapt_at = moved
                at = replace(at, coef=leap[1:], intercept=float(leap[0]))
                points = deque([leap], maxlen=points.maxlen)
            elif count % 4 == 0:
                recent = np.array(points)
                distance = np.abs(recent[-2::-1] - recent[-1]).max(axis=1)
                # A damped oscillation also returns close to itself, but not 100 times closer.
                returns = distance <= max(min(near, 1e-2 * moved), 1e-3 * moved)
                if returns.any():
                    length = int(np.argmax(returns)) + 1
                    return self._settle(list(visited)[-length:], length, count)
                if len(recent) > _WINDOW and _wanders(recent[-_WINDOW:]):
                    return self._settle(list(visited)[-_WINDOW:], 0, count)
        fault = f"its iteration was still moving at the limit of {limit:,} steps"
        return replace(visited[-1], gap=np.nan, n_iter=limit, converged=False, fault=fault)

    def _settle(self, members: list[Solution], length: int, count: int) -> Solution:
        best = min(members, key=lambda member: member.objective)
        coefs = np.array([_point(member) for member in members])
        used = np.flatnonzero(coefs[:, 1:].any(axis=0))
        moves = self.design[:, used] @ (coefs[:, 1 + used] - best.coef[used]).T
        error = self.spread * np.sqrt(max(len(used), 1) / self.n_events)
        narrow = bool(moves.std(axis=0).max() <= error / 2)
        cycle = Cycle(length, coefs)
        return replace(
            best,
            gap=np.nan,
            n_iter=count,
            cycle=cycle,
            converged=narrow and best.converged,
            fault=None if narrow else "its iteration circles widely",
        )


def _point(solution: Solution) -> Floats:
    return np.concatenate([[solution.intercept], solution.coef])


def _leap(points: deque[Floats], spread: float) -> Floats | None:
    """Where the steps lead, if they shrink steadily along one line (Aitken's extrapolation)."""
    last, before = points[-1] - points[-2], points[-2] - points[-3]
    size, earlier = float(last @ last), float(before @ before)
    if not 0.25 * earlier < size < 0.998 * earlier or (last @ before) ** 2 < 0.99 * size * earlier:
        return None
    rate = np.sqrt(size / earlier)
    # Small moves are left alone: there the jumps in the weights decide, and a cycle may be forming.
    if last @ before < 0 or np.sqrt(size) < 1e-4 * spread * (1 - rate):
        return None
    leap = points[-1] + min(rate / (1 - rate), 20) * last
    leap[1:][leap[1:] * points[-1][1:] <= 0] = 0
    return leap


def _wanders(points: Floats) -> bool:
    """Whether the steps have stopped shrinking and lead nowhere."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    half = len(points) // 2
    drift = np.linalg.norm(points[:half].mean(axis=0) - points[half:].mean(axis=0))
    return bool(steps[half:].mean() > 0.7 * steps[:half].mean() and drift < steps[half:].mean())
