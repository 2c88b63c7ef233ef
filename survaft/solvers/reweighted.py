"""Penalized fits of weighted rank scores with few rows, as a sequence of Gehan fits.

With the residuals e, the weighted rank score U of ``estimators/rank.py`` is the gradient of

    sum_i sum_j w_i w_j event_i psi_i (e_j - e_i)_+,

if each event's factor psi_i is held fixed. That is a Gehan loss. The iteration of Jin, Lin, Wei and
Ying (2003) minimizes it with the last fit's factors, again and again. The rough steps that it takes
here with many columns are our own.
"""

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

_TIES = 1e-7
"""The least width within which residuals count as tied. A fit ties some only up to its gap."""
_LEAST_WEIGHT = 1e-12
"""Weights are raised to this share of the largest, since the solver divides by them."""
_FEW_ACTIVE = 10
"""With more non-zero coefficients, fixed points lie so thick that coming near them is enough."""
_FIRST_GAP = 3e-3
"""Most of the way to a new alpha needs no accuracy, since the weights are still the old ones."""
_MAX_ROUGH_STEPS = 30
_ROUGH_GAP = 1e-5
"""The loosest gap of a rough step. Its ties set the next weights, so it must still be small."""
_NEAR = 0.05
"""Rough steps end on a move of so many standard errors, or less if the tolerance is tight."""


class ReweightedGehan(IteratedProblem):
    """The iteration of Gehan fits, each with the last fit's weights.

    The weights fall on the event side of a pair only, which would break the order that the prox
    relies on. So each event appears twice: as an event that is not at risk, with the extra
    weight, and as a row at risk.
    """

    step_accuracy = 0.0  # the weights depend on which residuals are exactly tied

    def __init__(self, sample: Sample, design: Floats, rho: float) -> None:
        spread = weighted_std(sample.log_time, sample.shares) or 1.0
        super().__init__(design, spread, sample.n_events)
        self.sample = sample
        self.rho = rho
        self.response = sample.log_time - sample.shares @ sample.log_time
        self._events = np.flatnonzero(sample.event)
        self._rows = np.concatenate([self._events, np.arange(len(sample))])
        self._doubled = np.asfortranarray(design[self._rows])

    def _frozen_at(self, coef: Floats, tie_width: float = _TIES) -> NewtonProblem:
        """Return the Gehan problem whose events have the factors psi that hold at ``coef``."""
        sample = self.sample
        rows = self._rows
        sets = RiskSets(sample, self.response - times_sparse(self.design, coef), tie_width)
        weights = sample.shares[rows]
        weights[: len(self._events)] *= sets.unsort(event_factors(sets, self.rho))[self._events]
        loss = GehanLoss(
            event=np.arange(len(rows)) < len(self._events),
            weights=np.maximum(weights, _LEAST_WEIGHT * weights.max()),
            strata=None if sample.strata is None else sample.strata[rows],
            events_at_risk=False,
        )
        return NewtonProblem(loss, self._doubled, self.response[rows])

    def origin(self) -> Solution:
        return replace(self._frozen_at(np.zeros(self.design.shape[1])).origin(), gap=np.nan)

    def frozen(self, at: Solution) -> Problem:
        return self._frozen_at(at.coef)

    def step(self, terms: Terms, at: Solution, tol: float) -> Solution:
        # A solver's ties are no more exact than its gap.
        return self._refit(self._frozen_at(at.coef, max(10 * tol, _TIES)), terms, at, tol)

    def _refit(self, problem: NewtonProblem, terms: Terms, at: Solution, tol: float) -> Solution:
        """Solve a reweighted problem from the last fit.

        That fit's multiplier belongs to other weights. It is a good start, but proves no bound.
        """
        dual = problem.loss.subgradient(problem.response - times_sparse(problem.design, at.coef))[0]
        return problem.solve_with_lead(terms, replace(at, dual=dual), tol, lead=at.dual)

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        """Iterate to a fixed point or a cycle. With many columns, stop on coming near one."""
        at = start
        if np.count_nonzero(at.coef) > _FEW_ACTIVE:
            problem = self._frozen_at(at.coef, max(100 * tol, _TIES))
            at = self._refit(problem, terms, at, _FIRST_GAP)
        count = 0
        while count < _MAX_ROUGH_STEPS:
            n_active = np.count_nonzero(at.coef)
            if n_active <= _FEW_ACTIVE:
                break
            before = at
            at = self.step(terms, at, min(10 * tol, _ROUGH_GAP))
            count += 1
            moved = np.std(times_sparse(self.design, at.coef - before.coef))
            # The linear predictor's standard error is roughly spread sqrt(active / events).
            n_errors = min(20 * np.sqrt(tol), _NEAR)
            if moved <= n_errors * self.spread * np.sqrt(n_active / self.n_events):
                return replace(at, gap=np.nan, n_iter=count)
        found = super().solve(terms, at, tol)
        return replace(found, n_iter=found.n_iter + count)
