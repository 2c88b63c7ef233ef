"""The Buckley-James iteration, as the EM algorithm of Li, Liang, Mao and Wang.

For the residuals r = log(time) - intercept - Xb, an iteration has two steps:

- The E-step estimates their law by Kaplan-Meier, and for a robust loss their scale d.
- The M-step minimizes sum_i w_i E[d rho(r_i / d)] + P(b), with the law and d held fixed. For a
  censored row the expectation is over the law beyond its residual.

``fixed_point.py`` repeats them until they settle or circle. A loss that can stick near its start,
such as Tukey's, names a convex "starter" loss, whose fit it begins from.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.losses.expected import Expectation, ExpectedAbsoluteLoss
from survaft.losses.kaplan_meier import LawMaker, least_scale, robust_scale
from survaft.losses.robust import Loss
from survaft.penalties.terms import Terms
from survaft.solvers.base import Problem, Solution
from survaft.solvers.fixed_point import IteratedProblem
from survaft.solvers.intercept import WithIntercept
from survaft.solvers.newton import NewtonProblem
from survaft.solvers.smooth import Curvature, SmoothProblem
from survaft.solvers.working_set import solve_on_shortlist, times_sparse

_STARTER_TOL = 1e-4
"""The starter's fit need only reach the right local minimum, so it may stop early."""
_FEW_ACTIVE = 10
"""With more non-zero coefficients, an exact M-step costs more than the iterations that it saves."""
_LEAST_SPREAD = 1e-3
"""The absolute loss's solver takes the residuals' size as its scale, down to this share of the
response's, since a perfect fit would leave it none."""


class BuckleyJamesProblem(IteratedProblem):
    """The Buckley-James iteration for one loss on one design.

    ``scale`` fixes d, which is otherwise estimated. ``scale_floor`` is the least that the estimate
    may be. By default it follows from the sample and the number of columns.
    """

    def __init__(
        self,
        sample: Sample,
        design: Floats,
        loss: Loss,
        scale: float | None,
        *,
        max_iterations: int | None = None,
        scale_floor: float | None = None,
    ) -> None:
        spread = float(np.std(sample.log_time)) or 1.0
        super().__init__(design, spread, sample.n_events, max_iterations)
        self.sample = sample
        self.loss = loss
        self.scale = scale
        if scale_floor is None:
            scale_floor = least_scale(sample, design.shape[1])
        self.least_scale = scale_floor
        self._make_law = LawMaker(sample)
        self._centre = float(np.median(sample.log_time))
        # (X'WX)^-1 X'W, which only a plain least-squares fit forms.
        self._projection: np.ndarray | None = None
        self._cache: dict[bytes, Curvature] = {}

    def expectation(self, at: Solution) -> Expectation:
        """Take the E-step: find the residuals at this fit, their law and their scale."""
        fitted = times_sparse(self.design, at.coef) + at.intercept
        resid = self.sample.log_time - fitted
        law = self._make_law(resid)
        scale = 1.0
        if self.loss._scaled:
            scale = self.scale or max(robust_scale(law)[0], self.least_scale)
        return Expectation(fitted, resid, self._make_law.weights, law, scale)

    @cached_property
    def _with_ones(self) -> Floats:
        return np.asfortranarray(np.column_stack([self.design, np.ones(len(self.design))]))

    def frozen(self, at: Solution) -> Problem:
        return self._m_step_problem(at, one_step=False)

    def _m_step_problem(self, at: Solution, one_step: bool) -> Problem:
        """Return the M-step's problem. ``one_step`` limits a smooth loss to one Newton step."""
        step = self.expectation(at)
        expected = self.loss._expected(step)
        if not isinstance(expected, ExpectedAbsoluteLoss):
            cache = None if self.loss._scaled else self._cache
            return SmoothProblem(expected, self.design, self.spread, cache, one_step=one_step)
        spread = max(float(np.abs(step.resid).mean()), _LEAST_SPREAD * self.spread)
        inner = NewtonProblem(expected, self._with_ones, step.fitted, spread)
        return WithIntercept(inner, self.design)

    def _cold_start(self) -> Solution:
        """Return zero slopes, with the median log time as the intercept."""
        zeros = np.zeros(self.design.shape[1])
        return Solution(
            coef=zeros,
            dual=np.zeros(len(self.design)),
            score=zeros,
            loss=0,
            objective=0,
            gap=0,
            converged=True,
            intercept=self._centre,
        )

    def origin(self) -> Solution:
        return replace(self.frozen(self._cold_start()).origin(), gap=np.nan)

    def solve_plain(self, start: Floats | None, tol: float) -> Solution:
        """Fit with no penalty. A loss that has a starter always begins from the starter's fit."""
        starter = self.loss._starter()
        if starter is not None:
            warm = self._variant(self.design, starter).solve_plain(start, max(tol, _STARTER_TOL))
        elif start is None:
            warm = self._cold_start()
        else:
            warm = replace(self._cold_start(), coef=start)
        if self.loss._least_squares:
            weighted = self.design.T * self._make_law.weights
            self._projection = np.linalg.inv(weighted @ self.design) @ weighted
        return super().solve(Terms.none(self.design.shape[1]), warm, tol)

    def step(self, terms: Terms, at: Solution, tol: float) -> Solution:
        if self._projection is not None:
            return self._least_squares_step(self._projection, at)
        # One Newton step has the same fixed points and rate of convergence as a full M-step.
        is_convex = self.loss._starter() is None
        one_step = is_convex and bool(np.count_nonzero(at.coef) > _FEW_ACTIVE)
        problem = self._m_step_problem(at, one_step)
        solution = problem.solve(terms, at, tol)
        if one_step and isinstance(problem, SmoothProblem):
            return replace(solution, converged=True)
        return solution

    def _least_squares_step(self, projection: Floats, at: Solution) -> Solution:
        """Take a step of plain least squares: regress the expected residuals on the columns."""
        resid = self.sample.log_time - self.design @ at.coef - at.intercept
        law = self._make_law(resid)
        weights = self._make_law.weights
        expected = law.expect(resid)
        move = projection @ expected
        intercept_move = float(weights @ expected)  # the columns are centred
        explained = (self.design @ move + intercept_move) * expected
        value = float(weights @ (law.expect(resid * resid) - explained)) / 2
        return Solution(
            coef=at.coef + move,
            dual=at.dual,
            score=at.score,
            loss=value,
            objective=value,
            gap=0.0,
            converged=True,
            intercept=at.intercept + intercept_move,
        )

    def _variant(self, design: Floats, loss: Loss) -> BuckleyJamesProblem:
        """Return a problem with the same rows and limits, but fewer columns or another loss."""
        return BuckleyJamesProblem(
            self.sample,
            design,
            loss,
            self.scale,
            max_iterations=self.max_iterations,
            scale_floor=self.least_scale,
        )

    def intercept_for(self, coef: Floats, near: Solution) -> float:
        """Return the least-squares intercept.

        On centred columns it is the mean of the imputed log times, whatever the slopes.
        """
        return near.intercept

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        starter = self.loss._starter()
        if starter is not None and not start.coef.any():
            # An empty model that stays empty is kept. Any other begins from the starter's fit.
            if terms.sparse.all():
                from_zero = self._iterate(terms, start, tol)
                if not from_zero.coef.any():
                    return from_zero
            start = self._variant(self.design, starter).solve(terms, start, max(tol, _STARTER_TOL))
        return self._iterate(terms, start, tol)

    def _iterate(self, terms: Terms, start: Solution, tol: float) -> Solution:
        """Run the iteration on a shortlist of the columns."""

        def solve(design: Floats, terms: Terms, start: Solution) -> Solution:
            problem = self if design is self.design else self._variant(design, self.loss)
            return IteratedProblem.solve(problem, terms, start, tol)

        return solve_on_shortlist(solve, self.design, terms, start)
