"""Buckley-James regression for clustered times, by generalized estimating equations.

Let e be the residuals, with each censored one replaced by its Kaplan-Meier expectation within its
margin. For the working covariance V of each cluster, the instruments Z = V^-1 (1, X) and the
weights W, the estimate solves Z'We = 0 (Chiou, Kim and Yan, 2014). ``solvers/gee.py`` has the
iteration.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.data.scaling import Whitening, with_ones
from survaft.estimators.buckley_james import DIFFERENCE_STEP, BuckleyJamesEstimator
from survaft.inference.censored_sandwich import imputation_influence
from survaft.inference.differences import difference_slope
from survaft.losses.kaplan_meier import expected_by_law, law_rows
from survaft.penalties.terms import Terms
from survaft.solvers.base import Solution
from survaft.solvers.gee import GeeProblem
from survaft.solvers.point import Point

_RESAMPLE_STEP = 0.005
"""A resample stops at a step of so many rough standard errors, within a fiftieth of its answer."""


@dataclass(frozen=True)
class GeeEstimator(BuckleyJamesEstimator):
    """Buckley-James least squares, whose plain fit has a working ``correlation``."""

    correlation: str = "independence"

    def solve_plain(
        self, sample: Sample, design: Floats, start: Floats | None, tol: float
    ) -> Solution:
        problem = GeeProblem(sample, design, self.correlation, max_iterations=self.max_iter)
        return problem.solve(Terms.none(design.shape[1]), problem.start(start), tol)

    def reweigher(self, sample: Sample, point: Point) -> Callable[[Floats], Floats | None]:
        """Return a quick refit for other weights, which keeps this fit's working covariance."""
        whitening = Whitening(sample.exog, sample.weights)
        problem = GeeProblem(sample, whitening.design, self.correlation)
        start = np.append(point.predict(whitening.centre), whitening.to_internal(point.coef))
        # One step from the fit leaves its working covariance in the kernel.
        problem.step(Terms.none(0), replace(problem.start(start[1:]), intercept=start[0]), 0)
        to_users_units = self.uncentring(whitening.centre, whitening.matrix)
        tol = _RESAMPLE_STEP / np.sqrt(sample.n_events)

        def refit(weights: Floats) -> Floats | None:
            found = problem.reweighted(weights, start, tol)
            return None if found is None else to_users_units @ found

        return refit

    def _problem_at(self, sample: Sample, design: Floats, resid: Floats) -> GeeProblem:
        """Return a problem whose kernel holds the correlation and instruments at ``resid``."""
        problem = GeeProblem(replace(sample, log_time=resid), design, self.correlation)
        problem.step(Terms.none(0), replace(problem.start(None), intercept=0.0), 0)
        return problem

    def working_correlation(self, sample: Sample, resid: Floats) -> tuple[float, ...]:
        """Return the correlation at these residuals: one number, or a matrix row by row."""
        kernel = self._problem_at(sample, sample.exog[:, :0], resid).kernel
        lower = np.array(kernel.correlation).reshape(round(len(kernel.correlation) ** 0.5), -1)
        return tuple((lower + np.tril(lower, -1).T).ravel().tolist())

    def sandwich(self, sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
        """Return the slope of the equations, by differences, and each row's influence on them.

        The working covariance is held as it is, which does not matter to first order.
        """
        problem = self._problem_at(sample, design, resid)
        w = sample.shares
        instruments = np.empty((len(sample), 1 + design.shape[1]))
        instruments[problem.order] = np.transpose(problem.kernel.instruments)
        instruments *= w[:, None]

        expected = expected_by_law(sample, resid, resid)
        influence = np.empty(instruments.shape)
        for rows in law_rows(sample):
            # A margin's own sample has shares that sum to one, so z takes up its total weight.
            z = instruments[rows] / w[rows, None] * w[rows].sum()
            e = resid[rows]
            influence[rows] = imputation_influence(sample.take(rows), z, e, e, expected[rows])

        def score(shift: Floats) -> Floats:
            return -expected_by_law(sample, resid - shift, resid - shift) @ instruments

        spread = float(np.sqrt(w @ expected**2)) or 1.0
        steps = DIFFERENCE_STEP**2 * spread**2 / sample.n_events * np.eye(instruments.shape[1])
        return difference_slope(score, with_ones(design), steps, spread), influence
