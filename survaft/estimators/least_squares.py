"""What the estimators that can be least squares share."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar, cast

from survaft._typing import Floats
from survaft.estimators.base import Estimator
from survaft.solvers.base import LeastSquares, Problem, Solution


class MeanEstimator(Estimator):
    """An estimator of the centre of log time, which therefore has an intercept."""

    has_intercept: ClassVar[bool] = True
    where_strata: ClassVar[str] = " in rank_aft"

    @property
    def is_least_squares(self) -> bool:
        """If so, its problem is a ``LeastSquares`` one."""
        return True

    def undo_ridge(self, problem: Problem, solution: Solution, factors: Floats) -> Solution:
        if not self.is_least_squares:
            return solution
        coef = factors * solution.coef
        intercept = cast(LeastSquares, problem).intercept_for(coef, solution)
        return replace(solution, coef=coef, intercept=intercept)

    def check_penalized_sandwich(self, inflation: float) -> None:
        if self.is_least_squares and inflation != 1:
            raise ValueError("Rescaled coefficients have no sandwich. Use cov_type='subsample'.")
