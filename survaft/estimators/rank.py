"""Rank regression."""

from __future__ import annotations

from dataclasses import dataclass

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.inference.rank_sandwich import rank_sandwich
from survaft.inference.sandwich import sandwich_covariance
from survaft.losses.gehan import GehanLoss
from survaft.selection.criteria import RANK_CRITERIA, Criterion
from survaft.selection.information import Information, log_loss_criteria
from survaft.solvers.admm import PAPER_TOL, AdmmProblem
from survaft.solvers.base import Estimator, Problem, Solution
from survaft.solvers.induced import smooth_root
from survaft.solvers.newton import NewtonProblem
from survaft.solvers.weighted_rank import ReweightedGehan, find_root


@dataclass(frozen=True)
class RankEstimator(Estimator):
    """``rho`` is None for Gehan's weights, and otherwise the power of the Kaplan-Meier weight."""

    rho: float | None = None
    admm: bool = False
    smoothed: bool = False

    @property
    def default_tol(self) -> float:
        return PAPER_TOL if self.admm else super().default_tol

    def problem(self, sample: Sample, design: Floats) -> Problem:
        if self.rho is not None:
            return ReweightedGehan(sample, design, self.rho)
        loss = GehanLoss(sample.event, sample.shares, sample.strata)
        response = sample.log_time - sample.shares @ sample.log_time
        if self.admm:
            return AdmmProblem(loss, design, response, sample)
        return NewtonProblem(loss, design, response)

    def solve_plain(
        self, sample: Sample, design: Floats, start: Floats | None, tol: float
    ) -> Solution:
        def parts(coef: Floats) -> tuple[Floats, Floats]:
            spare = design.copy("F") if self.rho is None else design  # Gehan's overwrites it
            return self.sandwich(sample, spare, sample.log_time - design @ coef)

        if self.rho is None:
            tol = PAPER_TOL / 100 if self.admm else tol
            solution = super().solve_plain(sample, design, start, tol)
        else:
            if start is None:
                start = RankEstimator().solve_plain(sample, design, None, 1e-8).coef
            solution = find_root(sample, design, self.rho, start, *parts(start))
        if not self.smoothed:
            return solution
        slope, influence = parts(solution.coef)
        covariance = sandwich_covariance(sample, slope, influence)
        return smooth_root(sample, design, self.rho, solution, slope, covariance)

    def sandwich(self, sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
        return rank_sandwich(sample, design, resid, self.rho)

    def criteria(self) -> dict[str, Criterion]:
        return RANK_CRITERIA

    def information_criteria(self) -> dict[str, Information]:
        return log_loss_criteria(power=2)
