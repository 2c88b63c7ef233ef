"""Solvers for rank scores other than Gehan's, which are not the gradient of a convex loss."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft._runtime import checkpoint
from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.losses.gehan import GehanLoss
from survaft.losses.rank_weights import event_factors, rank_subgradient
from survaft.losses.risk_sets import RiskSets
from survaft.penalties.terms import Terms
from survaft.solvers.base import Problem, Solution
from survaft.solvers.fixed_point import IteratedProblem
from survaft.solvers.newton import NewtonProblem

MAX_STEPS = 200


class ReweightedGehan(IteratedProblem):
    """The iteration of Jin, Lin, Wei and Ying (2003): Gehan fits with the last fit's weights.

    The weights fall on the event side of a pair only, which would break the order that the prox
    relies on. So each event appears twice: as an event that is not at risk, with the extra
    weight, and as a row at risk.
    """

    step_accuracy = 0.0  # the weights depend on which residuals are exactly tied

    def __init__(self, sample: Sample, design: Floats, rho: float) -> None:
        self.sample, self.design, self.rho, self.n_events = sample, design, rho, sample.n_events
        self.response = sample.log_time - sample.shares @ sample.log_time
        self.spread = float(np.sqrt(sample.shares @ self.response**2)) or 1.0
        self._events = np.flatnonzero(sample.event)
        self._rows = np.concatenate([self._events, np.arange(len(sample))])
        self._doubled = np.asfortranarray(design[self._rows])

    def _frozen_at(self, coef: Floats) -> NewtonProblem:
        sample, rows = self.sample, self._rows
        # A solver's ties are less exact than rounding.
        sets = RiskSets(sample, self.response - self.design @ coef, tie_width=1e-7)
        weights = sample.shares[rows]
        weights[: len(self._events)] *= sets.unsort(event_factors(sets, self.rho))[self._events]
        is_event = np.arange(len(rows)) < len(self._events)
        strata = None if sample.strata is None else sample.strata[rows]
        loss = GehanLoss(is_event, np.maximum(weights, 1e-12 * weights.max()), strata, False)
        return NewtonProblem(loss, self._doubled, self.response[rows])

    def origin(self) -> Solution:
        return replace(self._frozen_at(np.zeros(self.design.shape[1])).origin(), gap=np.nan)

    def frozen(self, at: Solution) -> Problem:
        return self._frozen_at(at.coef)

    def step(self, terms: Terms, at: Solution, tol: float) -> Solution:
        # The last multiplier belongs to other weights, so it gives no valid bound here.
        problem = self._frozen_at(at.coef)
        dual = problem.loss.subgradient(problem.response - problem.design @ at.coef)[0]
        return problem.solve(terms, replace(at, dual=dual), tol)


def find_root(
    sample: Sample,
    design: Floats,
    rho: float | None,
    start: Floats,
    slope: Floats,
    variance: Floats,
) -> Solution:
    """Newton steps on the score, halved whenever they turn back.

    The score is a step function, so its root is a place where it changes sign. The fit has
    converged if what remains is small beside the score's standard deviation, or is no more than
    the jumps that the discreteness of the data makes nearby.
    """
    spread = np.linalg.pinv(variance, hermitian=True)
    inverse = np.linalg.pinv(slope)
    coef, length, previous = start, 1.0, np.zeros(len(start))
    best, size, jump = (np.inf, start, start, start), np.inf, 0.0
    for count in range(1, MAX_STEPS + 1):  # noqa: B007
        checkpoint()
        dual = rank_subgradient(RiskSets(sample, sample.log_time - design @ coef), rho)
        score = dual @ design
        size = float(np.sqrt(abs(score @ spread @ score)))
        if size < best[0] * (1 - 1e-9):
            best = (size, coef, dual, score)
        if score @ spread @ previous < 0:
            length /= 2
            jump = float(np.sqrt((score - previous) @ spread @ (score - previous)))
        if length * size < 1e-3:
            break
        coef, previous = coef + length * (inverse @ score), score
    size, coef, dual, score = best
    converged = size <= 0.1 or (count < MAX_STEPS and size <= jump)
    loss = float(dual @ (sample.log_time - design @ coef)) if sample.span is None else np.nan
    return Solution(coef, dual, score, loss, loss, np.nan, converged, count)
