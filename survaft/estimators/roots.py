"""Roots of the rank score on start-stop rows.

The score is not monotone, and fades to zero wherever the groups are no longer at risk together. So
the search starts from several points, and a root counts only if they still are.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.data.scaling import eigh, weighted_gram
from survaft.inference.rank_sandwich import rank_sandwich
from survaft.losses.gehan import GehanLoss
from survaft.losses.rank_weights import risk_scatter
from survaft.losses.risk_sets import RiskSets
from survaft.solvers.base import Solution, scatter, solve_from
from survaft.solvers.newton import NewtonProblem
from survaft.solvers.score_steps import RAN_AWAY, ScoreProblem
from survaft.solvers.weighted_rank import find_root

_MOST_ROWS, _LEAST_EVENTS = 20_000, 2000
_AXES, _AWAY, _APART = 3, 6.0, 3.0
"""Other starts lie on so many axes, so many standard errors away. Rivals lie so many apart."""


class _Search:
    def __init__(self, sample: Sample, design: Floats, rho: float | None) -> None:
        self.sample, self.design, self.rho = sample, design, rho
        # Outliers, and a level with no events, are free to leave the others behind.
        weights, ranks = sample.event / sample.event.sum(), np.empty(design.shape)
        for j, column in enumerate(sample.exog.T):
            ordered = np.sort(column)
            ranks[:, j] = (
                ordered.searchsorted(column) + ordered.searchsorted(column, "right")
            ) / len(column) - 1
        values, axes = eigh(weighted_gram(ranks, weights, weights @ ranks))
        self._judged = ranks @ axes[:, values > 1e-10]
        if self._judged.size:
            values, axes = eigh(self._overlap(np.zeros(design.shape[1])))
            self._judged = self._judged @ (axes / np.sqrt(np.maximum(values, 1e-12)))

    def _resid(self, coef: Floats) -> Floats:
        return self.sample.log_time - self.design @ coef

    def _overlap(self, coef: Floats) -> Floats:
        """How much the columns vary within the risk sets, relative to that at zero."""
        sets = RiskSets(self.sample, self._resid(coef))
        return risk_scatter(sets, self._judged[sets.order], 0.0)[0]

    def parts(self, coef: Floats) -> tuple[Floats, Floats]:
        return rank_sandwich(self.sample, self.design.copy("F"), self._resid(coef), self.rho)

    def root(self, start: Floats | None, least_overlap: float = 0.0) -> Solution:
        found = solve_from(ScoreProblem(self.sample, self.design, self.rho), start, 0.0)
        if not found.converged and found.fault != RAN_AWAY:
            slope, influence = self.parts(found.coef)
            variance = scatter(self.sample, influence)
            newton = find_root(self.sample, self.design, self.rho, found.coef, slope, variance)
            found = newton if newton.converged else found
        overlap = eigh(self._overlap(found.coef))[0][0] if self._judged.size else 1.0
        if overlap < max(min(3 / self.sample.n_events, 0.2), least_overlap):
            return replace(found, converged=False, fault=RAN_AWAY)
        return found

    def from_everywhere(self) -> Solution:
        """The root that is reached from zero, or else another; with any rival of it."""
        first = self.root(None)
        others = [self.root(self._naive())]
        if not first.converged and not others[0].converged:
            return first
        best = first if first.converged else others[0]
        slope, influence = self.parts(best.coef)
        pulls = self.sample.by_unit(influence) @ np.linalg.pinv(slope, 1e-10).T
        values, axes = eigh(pulls.T @ pulls)
        errors = np.sqrt(np.maximum(values, 1e-12))
        for step in (_AWAY * errors * axes).T[-_AXES:]:
            others += [self.root(best.coef + side * step, 0.3) for side in (1, -1)]
        for other in others:
            gap = (other.coef - best.coef) @ axes / errors * (values > 1e-12)
            if other.converged and np.linalg.norm(gap) > _APART:
                return replace(best, rival=other.coef)
        return best

    def _naive(self) -> Floats:
        """Gehan's fit as if every subject had been followed from zero, as in its last row."""
        sample, previous = self.sample, self.sample.clock.previous
        rows = np.flatnonzero(sample.event | ~np.isin(np.arange(len(sample)), previous))
        last = sample.take(rows)
        loss = GehanLoss(last.event, last.shares, last.strata)
        problem = NewtonProblem(loss, self.design[rows], last.log_time - last.log_time.mean())
        return solve_from(problem, None, 1e-3).coef

    def best(self, start: Floats | None) -> Solution:
        return self.from_everywhere() if start is None else self.root(start)


def search_roots(
    sample: Sample, design: Floats, rho: float | None, start: Floats | None
) -> Solution:
    """From ``start`` alone if there is one. Many rows are searched on a part, and then polished."""
    share = max(_MOST_ROWS / len(sample), _LEAST_EVENTS / sample.n_events)
    if share < 0.3:
        units = sample.units if sample.subject is None else sample.subject
        rows = np.flatnonzero((np.random.default_rng(0).random(units.max() + 1) < share)[units])
        part = _Search(sample.take(rows), design[rows], rho)
        if (rough := part.best(start)).converged:
            slope, influence = part.parts(rough.coef)
            influence = part.sample.by_copy(influence) * np.sqrt(share)
            found = find_root(sample, design, rho, rough.coef, slope, influence.T @ influence)
            if found.converged and np.linalg.cond(slope) < 1e8:
                return replace(found, rival=rough.rival)
    return _Search(sample, design, rho).best(start)
