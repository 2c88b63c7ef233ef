"""Iterated convex fits whose weights depend on the order of the residuals.

That order changes in jumps, so the iteration may have no fixed point and circle near one instead.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft._runtime import checkpoint
from survaft._typing import Floats
from survaft.penalties.terms import Terms
from survaft.solvers.base import Cycle, Problem, Solution

MAX_ITERATIONS = 300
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

    def frozen(self, at: Solution) -> Problem:
        raise NotImplementedError

    def is_smooth(self, at: Solution) -> bool:
        return False

    def step(self, terms: Terms, at: Solution, tol: float) -> Solution:
        """One iteration. It is solved more finely than the iteration is judged."""
        return self.frozen(at).solve(terms, at, max(tol * 1e-3, 1e-11))

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        visited = [start]
        limit = self.max_iterations or MAX_ITERATIONS
        near = max(tol, 1e-9) * self.spread
        points = np.empty((limit + 1, len(start.coef) + 1))
        points[0] = np.append(start.coef, start.intercept)
        used = points[0] != 0
        for count in range(1, limit + 1):
            checkpoint()
            latest = self.step(terms, visited[-1], tol)
            visited.append(latest)
            if count > 2 * _WINDOW:
                visited[-2 * _WINDOW - 1] = start  # free what no window can reach
            points[count, :-1], points[count, -1] = latest.coef, latest.intercept
            used |= points[count] != 0
            recent = points[max(count - 2 * _WINDOW, 0) : count + 1][:, used]
            distance = np.abs(recent[:-1] - recent[-1]).max(axis=1, initial=0)[::-1]
            if distance[0] <= near:
                return replace(latest, gap=np.nan, n_iter=count)
            # A damped oscillation also returns close to itself, but not 1000 times closer.
            if distance.min() <= min(near, 1e-3 * distance[0]):
                length = int(np.argmin(distance > near)) + 1
                return self._settle(visited[-length:], length, count)
            if count % 5 == 0 and count >= 1.5 * _WINDOW and _wanders(recent[-_WINDOW:]):
                return self._settle(visited[-_WINDOW:], 0, count)
        return replace(visited[-1], gap=np.nan, n_iter=limit, converged=False)

    def _settle(self, members: list[Solution], length: int, count: int) -> Solution:
        best = min(members, key=lambda member: member.objective)
        coefs = np.array([np.append(member.intercept, member.coef) for member in members])
        used = np.flatnonzero(coefs[:, 1:].any(axis=0))
        moves = self.design[:, used] @ (coefs[:, 1 + used] - best.coef[used]).T
        error = self.spread * np.sqrt(max(len(used), 1) / self.n_events)
        narrow = bool(moves.std(axis=0).max() <= error / 2)
        cycle = Cycle(length, coefs)
        return replace(
            best, gap=np.nan, n_iter=count, cycle=cycle, converged=best.converged and narrow
        )


def _wanders(points: Floats) -> bool:
    """Whether the steps have stopped shrinking and lead nowhere."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    half = len(points) // 2
    drift = np.linalg.norm(points[:half].mean(axis=0) - points[half:].mean(axis=0))
    return bool(steps[half:].mean() > 0.7 * steps[:half].mean() and drift < steps[half:].mean())
