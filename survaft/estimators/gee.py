"""Buckley-James regression for clustered times, by generalized estimating equations."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.data.scaling import Whitening, with_ones
from survaft.estimators.buckley_james import BuckleyJamesEstimator
from survaft.inference.censored_sandwich import imputation_influence
from survaft.inference.differences import difference_slope
from survaft.losses.kaplan_meier import expected_by_law, law_rows
from survaft.penalties.terms import Terms
from survaft.solvers.base import Solution
from survaft.solvers.gee import GeeProblem
from survaft.solvers.point import Point


@dataclass(frozen=True)
class GeeEstimator(BuckleyJamesEstimator):
    correlation: str = "independence"

    def solve_plain(
        self, sample: Sample, design: Floats, start: Floats | None, tol: float
    ) -> Solution:
        problem = GeeProblem(sample, design, self.correlation)
        problem.max_iterations = self.max_iter
        return problem.solve(Terms.none(design.shape[1]), problem.start(start), tol)

    def reweigher(self, sample: Sample, point: Point) -> Callable[[Floats], Floats | None]:
        whitening = Whitening(sample.exog, sample.weights)
        problem, matrix = GeeProblem(sample, whitening.design, self.correlation), whitening.matrix
        start = np.append(point.predict(whitening.centre), whitening.to_internal(point.coef))
        problem.step(Terms.none(0), replace(problem.start(start[1:]), intercept=start[0]), 0)
        back = np.block([[1.0, -whitening.centre @ matrix], [np.zeros((len(matrix), 1)), matrix]])
        # A step this small leaves the answer within a fiftieth of a standard error.
        tol = 0.005 / np.sqrt(sample.n_events)

        def refit(weights: Floats) -> Floats | None:
            found = problem.reweighted(weights, start, tol)
            return None if found is None else back @ found

        return refit

    def _stepped(self, sample: Sample, design: Floats, resid: Floats) -> GeeProblem:
        problem = GeeProblem(replace(sample, log_time=resid), design, self.correlation)
        problem.step(Terms.none(0), replace(problem.start(None), intercept=0.0), 0)
        return problem

    def working_correlation(self, sample: Sample, resid: Floats) -> tuple[float, ...]:
        """At these residuals: one number, or if it is unstructured a matrix row by row."""
        kernel = self._stepped(sample, sample.exog[:, :0], resid).kernel
        lower = np.array(kernel.correlation).reshape(round(len(kernel.correlation) ** 0.5), -1)
        return tuple((lower + np.tril(lower, -1).T).ravel().tolist())

    def sandwich(self, sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
        """With the working covariance held as it is, which does not matter to first order."""
        problem, w = self._stepped(sample, design, resid), sample.shares
        instruments = np.empty((len(sample), 1 + design.shape[1]))
        instruments[problem.order] = np.transpose(problem.kernel.instruments)
        instruments *= w[:, None]
        expected, influence = expected_by_law(sample, resid, resid), np.empty(instruments.shape)
        for rows in law_rows(sample):
            z = instruments[rows] / w[rows, None] * w[rows].sum()
            e = resid[rows]
            influence[rows] = imputation_influence(sample.take(rows), z, e, e, expected[rows])

        def score(shift: Floats) -> Floats:
            return -expected_by_law(sample, resid - shift, resid - shift) @ instruments

        spread = float(np.sqrt(w @ expected**2)) or 1.0
        steps = 4 * spread**2 / sample.n_events * np.eye(instruments.shape[1])
        return difference_slope(score, with_ones(design), steps, spread), influence
