"""Penalized fits of weighted rank scores with few rows, as a sequence of Gehan fits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.data.scaling import weighted_std
from survaft.losses.gehan import GehanLoss
from survaft.losses.rank_weights import event_factors
from survaft.losses.risk_sets import RiskSets
from survaft.penalties.terms import Terms
from survaft.solvers.base import Problem, Solution
from survaft.solvers.fixed_point import IteratedProblem
from survaft.solvers.newton import NewtonProblem
from survaft.solvers.working_set import times_sparse

_TIES, _FEW, _ROUGH_STEPS = 1e-7, 10, 30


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
        self.spread = weighted_std(sample.log_time, sample.shares) or 1.0
        self._events = np.flatnonzero(sample.event)
        self._rows = np.concatenate([self._events, np.arange(len(sample))])
        self._doubled = np.asfortranarray(design[self._rows])

    def _frozen_at(self, coef: Floats, tie_width: float = _TIES) -> NewtonProblem:
        sample, rows = self.sample, self._rows
        sets = RiskSets(sample, self.response - times_sparse(self.design, coef), tie_width)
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
        # A solver's ties are no more exact than its gap.
        return self._refit(self._frozen_at(at.coef, max(10 * tol, _TIES)), terms, at, tol)

    def _refit(self, problem: NewtonProblem, terms: Terms, at: Solution, tol: float) -> Solution:
        # The last multiplier belongs to other weights, so it gives no valid bound here.
        dual = problem.loss.subgradient(problem.response - times_sparse(problem.design, at.coef))[0]
        problem.lead = at.dual
        return problem.solve(terms, replace(at, dual=dual), tol)

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        """With many columns, the fixed points lie so thick that it stops on coming near them."""
        at, count = start, 0
        if np.count_nonzero(at.coef) > _FEW:
            # Most of the way to a new alpha needs no accuracy: the weights are still the old ones.
            problem = self._frozen_at(at.coef, max(100 * tol, _TIES))
            at = self._refit(problem, terms, at, 3e-3)
        while count < _ROUGH_STEPS and (k := np.count_nonzero(at.coef)) > _FEW:
            before, at, count = at, self.step(terms, at, min(10 * tol, 1e-5)), count + 1
            moved = np.std(times_sparse(self.design, at.coef - before.coef))
            if moved <= min(20 * np.sqrt(tol), 0.05) * self.spread * np.sqrt(k / self.n_events):
                return replace(at, gap=np.nan, n_iter=count)
        found = super().solve(terms, at, tol)
        return replace(found, n_iter=found.n_iter + count)
