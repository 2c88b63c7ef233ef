"""Rank regression."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from survaft._typing import Floats
from survaft.data.implicit import LazyMatrix, PilotWhitening
from survaft.data.sample import Sample
from survaft.estimators.base import Estimator, WaldRules
from survaft.estimators.roots import search_roots
from survaft.inference.binned import binned_sandwich
from survaft.inference.methods import InferenceMethod, RankScoreMethod
from survaft.inference.rank_sandwich import rank_sandwich, rank_slope, sorted_design
from survaft.inference.rank_variance import floored_variance, raised_to, robust_variance
from survaft.inference.sandwich import sandwich_covariance
from survaft.losses.gehan import GehanLoss
from survaft.losses.risk_sets import RiskSets
from survaft.scoring.criteria import RANK_CRITERIA, Criterion
from survaft.scoring.information import Information, log_loss_criteria
from survaft.solvers.admm import PAPER_TOL, AdmmProblem
from survaft.solvers.base import Problem, Solution, solve_from
from survaft.solvers.induced import smooth_root
from survaft.solvers.many_rows import ManyRowsProblem, has_many_pairs
from survaft.solvers.newton import ACCEPTABLE, NewtonProblem, nearest_zero
from survaft.solvers.plain import fit_plain
from survaft.solvers.point import Point
from survaft.solvers.reweighted import ReweightedGehan
from survaft.solvers.score_steps import ScoreProblem
from survaft.solvers.weighted_rank import find_root

_LEAST_WITH_FLOOR = 2.3
"""The effective rows, and events, that a Gehan coefficient needs with the martingale variance.

It lies between a level of two subjects, whose intervals fail, and one of three.
"""
_LEAST_ROWS_OF_OTHER_WEIGHTS = 4.5
"""Their scores are more skewed than Gehan's, and need a level of five subjects."""
_ROUGH = 1e-4
"""The gap at which a rank fit beside another model may stop: a small part of a standard error."""


@dataclass(frozen=True)
class RankEstimator(Estimator):
    """``rho`` is None for Gehan's weights, and otherwise the power of the Kaplan-Meier weight."""

    rho: float | None = None
    admm: bool = False
    smoothed: bool = False

    @property
    def weight_degree(self) -> int:
        return 2 if self.rho is None else 1

    @property
    def inference(self) -> InferenceMethod:
        return RankScoreMethod(RankEstimator(self.rho), is_own_score=True, rank_weights=self.rho)

    def rank_companion(self, sample: Sample, near: Point) -> tuple[Point, float | None]:
        return near, self.rho

    def wald_rules(self, sample: Sample, corrected: bool) -> WaldRules:
        """The martingale variance uses no row's own residual, so it needs less support."""
        rules = WaldRules(self._leverage_power(sample), is_rank_based=True)
        if not (corrected and sample.is_simple):
            return rules
        least_rows = _LEAST_WITH_FLOOR if self.rho is None else _LEAST_ROWS_OF_OTHER_WEIGHTS
        return replace(rules, least_rows=least_rows, least_events=_LEAST_WITH_FLOOR)

    def _leverage_power(self, sample: Sample) -> float:
        """How far the default errors are widened. These powers are our own, and empirical.

        benchmarks/coverage.py and benchmarks/awkward_grid.py measure the coverage that they give.
        """
        if sample.is_simple:
            # The martingale floor is all that Gehan's weights need. Other weights give the last
            # few at risk a large say, which the floor understates.
            return 0.0 if self.rho is None else 0.25
        if sample.cluster is None or (sample.subject is not None and not sample.is_clustered):
            return 0.5  # HC2, for independent subjects of unequal weight
        # Influence terms count a pair through both its rows, which already widens the errors of few
        # clusters. In strata such pairs are counted once, so the whole of HC3 is needed.
        return 0.1 if sample.strata is None else 1.0

    def pilot_whitening(self, sample: Sample) -> PilotWhitening | None:
        is_exact_gehan = self.rho is None and not self.admm and not self.smoothed
        return sample.pilot_whitening if is_exact_gehan else None

    @property
    def default_tol(self) -> float:
        return PAPER_TOL if self.admm else super().default_tol

    def problem(self, sample: Sample, design: Floats) -> Problem:
        many = has_many_pairs(sample, plain=False)
        long = many or np.count_nonzero(sample.event) >= max(10 * design.shape[1], 200)
        if sample.span is not None or (self.rho is not None and long):
            return ScoreProblem(sample, design, self.rho)
        if self.rho is not None:
            return ReweightedGehan(sample, design, self.rho)
        if many and not self.admm:
            return ManyRowsProblem(sample, design)
        return self._convex(sample, design)

    def _convex(self, sample: Sample, design: Floats) -> NewtonProblem:
        loss = GehanLoss(sample.event, sample.shares, sample.strata)
        response = sample.log_time - sample.shares @ sample.log_time
        if self.admm:
            return AdmmProblem(loss, design, response, sample)
        return NewtonProblem(loss, design, response)

    def solve_plain(
        self, sample: Sample, design: Floats, start: Floats | None, tol: float
    ) -> Solution:
        if sample.span is not None:
            return search_roots(sample, design, self.rho, start)
        many = has_many_pairs(sample, plain=True)
        if self.rho is None and many and not self.admm:
            solution = ManyRowsProblem(sample, design).solve_plain(start, tol)
        elif self.rho is None:
            design = np.asarray(design)
            tol = PAPER_TOL / 100 if self.admm else tol
            problem = self._convex(sample, design)
            solution = solve_from(problem, start, tol)
            if tol <= ACCEPTABLE:
                solution = nearest_zero(problem.loss, design, sample.log_time, solution)
        else:
            if start is None:
                start = (
                    RankEstimator().solve_plain(sample, design, None, 1e-4 if many else 1e-8).coef
                )
            resid = sample.log_time - design @ start
            slope, influence = rank_sandwich(sample, design.copy("F"), resid, self.rho)
            influence = sample.by_copy(influence)
            solution = find_root(sample, design, self.rho, start, slope, influence.T @ influence)
        if not self.smoothed:
            return solution
        resid = sample.log_time - design @ solution.coef
        slope, variance = self.slope_and_variance(sample, design.copy("F"), resid, False)
        covariance = sandwich_covariance(sample, slope, variance)
        return smooth_root(sample, design, self.rho, solution, slope, covariance)

    def sandwich(self, sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
        slope, influence = rank_sandwich(sample, design, resid, self.rho)
        influence *= -1
        return slope, influence

    def slope_and_variance(
        self, sample: Sample, design: Floats, resid: Floats, corrected: bool
    ) -> tuple[Floats, Floats]:
        if isinstance(design, LazyMatrix):
            if (parts := binned_sandwich(sample, design, resid)) is not None:
                slope, robust, martingale = parts
                floored = corrected and sample.is_simple
                return slope, raised_to(sample, robust, martingale) if floored else robust
            design = np.asfortranarray(design)
        sets = RiskSets(sample, resid)
        x = sorted_design(sets, design)
        slope = rank_slope(sample, sets, x, self.rho)
        variance = floored_variance if corrected and sample.is_simple else robust_variance
        return slope, variance(sample, sets, x, self.rho)

    def criteria(self) -> dict[str, Criterion]:
        return RANK_CRITERIA

    def information_criteria(self) -> dict[str, Information]:
        return log_loss_criteria(power=2)


def rough_rank_fit(sample: Sample, start: Floats) -> tuple[Point, float | None]:
    """A rank fit to stand beside another model's, and its weights.

    Those are Gehan's. But after late entry his follow who has entered and not who survives, so the
    log-rank's are used.
    """
    rho = None if sample.span is None else 0.0
    return fit_plain(RankEstimator(rho), sample, start, _ROUGH), rho
