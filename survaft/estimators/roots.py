"""Roots of the rank score on start-stop rows.

The score is not monotone, and fades to zero wherever the groups are no longer at risk together. So
the search starts from several points, and a root counts only if they still are.

That is measured by the overlap: the scatter of the columns' ranks within the risk sets at b,
relative to that at b = 0, in the direction where it is least. The search is our own, and its
thresholds are empirical.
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

_OVERLAPPING_EVENTS = 3
"""A root needs an overlap worth so many events. With less, the score is zero for want of pairs."""
_ENOUGH_OVERLAP = 0.2
"""This overlap is enough, however few the events."""
_RIVAL_OVERLAP = 0.3
"""A root from a distant start needs more, since such starts drift to where the score fades."""
_AXES = 3
"""The distant starts lie both ways along so many axes of the covariance, the longest ones."""
_AWAY = 6.0
"""They lie so many standard errors from the root, well outside its confidence region."""
_APART = 3.0
"""Another root is a rival if it is over so many standard errors away."""
_NAIVE_GAP = 1e-3
"""The naive fit is only a start, so it may be rough."""
_SINGULAR = 1e-10
"""A variance of ranks, or a relative singular value of the slope, that is only rounding."""
_LEAST_VARIANCE = 1e-12
"""Smaller variances are raised to this before they are divided by."""

_PART_ROWS = 20_000
_PART_EVENTS = 2000
"""A long sample is searched on a part with about so many rows, or more to have so many events."""
_LARGEST_SHARE = 0.3
"""A larger part than this would save too little time."""
_WORST_CONDITION = 1e8
"""A part whose slope is conditioned worse than this has missed some column's information."""


class _Search:
    """The search for roots on one sample."""

    def __init__(self, sample: Sample, design: Floats, rho: float | None) -> None:
        self.sample = sample
        self.design = design
        self.rho = rho
        # Overlap is judged on ranks, and only in the directions in which the events vary. So
        # outliers, and a level with no events, are free to leave the others behind.
        ranks = _centred_ranks(sample.exog)
        weights = sample.event / sample.event.sum()
        values, axes = eigh(weighted_gram(ranks, weights, weights @ ranks))
        self._judged = ranks @ axes[:, values > _SINGULAR]
        if self._judged.size:  # scale them so that their scatter at b = 0 is the identity
            values, axes = eigh(self._rank_scatter(np.zeros(design.shape[1])))
            self._judged = self._judged @ (axes / np.sqrt(np.maximum(values, _LEAST_VARIANCE)))

    def _resid(self, coef: Floats) -> Floats:
        return self.sample.log_time - self.design @ coef

    def _rank_scatter(self, coef: Floats) -> Floats:
        """Return the scatter of the judged directions within the risk sets at ``coef``."""
        sets = RiskSets(self.sample, self._resid(coef))
        return risk_scatter(sets, self._judged[sets.order], 0.0)[0]

    def _overlap(self, coef: Floats) -> float:
        return eigh(self._rank_scatter(coef))[0][0] if self._judged.size else 1.0

    def sandwich(self, coef: Floats) -> tuple[Floats, Floats]:
        """Return the score's slope at ``coef``, and each row's influence on the score."""
        return rank_sandwich(self.sample, self.design.copy("F"), self._resid(coef), self.rho)

    def root(self, start: Floats | None, least_overlap: float = 0.0) -> Solution:
        """Find the root that is reached from ``start``. It fails if it has too little overlap."""
        found = solve_from(ScoreProblem(self.sample, self.design, self.rho), start, 0.0)
        if not found.converged and found.fault != RAN_AWAY:
            # The steps circled. Newton's steps with the score's true slope may still settle.
            slope, influence = self.sandwich(found.coef)
            variance = scatter(self.sample, influence)
            newton = find_root(self.sample, self.design, self.rho, found.coef, slope, variance)
            if newton.converged:
                found = newton
        needed = min(_OVERLAPPING_EVENTS / self.sample.n_events, _ENOUGH_OVERLAP)
        if self._overlap(found.coef) < max(needed, least_overlap):
            return replace(found, converged=False, fault=RAN_AWAY)
        return found

    def from_several_starts(self) -> Solution:
        """Return the root reached from zero, or else from the naive fit, with any rival of it."""
        from_zero = self.root(None)
        from_naive = self.root(self._naive_start())
        if not from_zero.converged and not from_naive.converged:
            return from_zero
        best = from_zero if from_zero.converged else from_naive

        slope, influence = self.sandwich(best.coef)
        pulls = self.sample.by_unit(influence) @ np.linalg.pinv(slope, _SINGULAR).T
        variances, axes = eigh(pulls.T @ pulls)
        errors = np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
        others = [from_naive]
        for step in (_AWAY * errors * axes).T[-_AXES:]:
            others += [self.root(best.coef + side * step, _RIVAL_OVERLAP) for side in (1, -1)]
        for other in others:
            in_errors = (other.coef - best.coef) @ axes / errors * (variances > _LEAST_VARIANCE)
            if other.converged and np.linalg.norm(in_errors) > _APART:
                return replace(best, rival=other.coef)
        return best

    def _naive_start(self) -> Floats:
        """Return Gehan's fit as if each subject had been followed from zero as in its last row."""
        sample = self.sample
        is_last = ~np.isin(np.arange(len(sample)), sample.clock.previous)
        rows = np.flatnonzero(sample.event | is_last)
        last = sample.take(rows)
        loss = GehanLoss(last.event, last.shares, last.strata)
        problem = NewtonProblem(loss, self.design[rows], last.log_time - last.log_time.mean())
        return solve_from(problem, None, _NAIVE_GAP).coef

    def best(self, start: Floats | None) -> Solution:
        return self.from_several_starts() if start is None else self.root(start)


def _centred_ranks(exog: Floats) -> Floats:
    """Return each column's midranks, scaled to lie between -1 and 1."""
    ranks = np.empty(exog.shape)
    for j, column in enumerate(exog.T):
        ordered = np.sort(column)
        twice_midrank = ordered.searchsorted(column) + ordered.searchsorted(column, "right")
        ranks[:, j] = twice_midrank / len(column) - 1
    return ranks


def search_roots(
    sample: Sample, design: Floats, rho: float | None, start: Floats | None
) -> Solution:
    """Find a root of the score, from ``start`` alone if there is one, and else from several.

    A long sample is searched on a random part of its subjects. Newton steps on all the rows then
    go on from that part's root. If either fails, the whole sample is searched.
    """
    share = max(_PART_ROWS / len(sample), _PART_EVENTS / sample.n_events)
    if share < _LARGEST_SHARE:
        units = sample.units if sample.subject is None else sample.subject
        is_drawn = np.random.default_rng(0).random(units.max() + 1) < share
        rows = np.flatnonzero(is_drawn[units])
        part = _Search(sample.take(rows), design[rows], rho)
        rough = part.best(start)
        if rough.converged:
            slope, influence = part.sandwich(rough.coef)
            # The whole sample's score has ``share`` times the variance of the part's.
            influence = part.sample.by_copy(influence) * np.sqrt(share)
            found = find_root(sample, design, rho, rough.coef, slope, influence.T @ influence)
            if found.converged and np.linalg.cond(slope) < _WORST_CONDITION:
                return replace(found, rival=rough.rival)
    return _Search(sample, design, rho).best(start)
