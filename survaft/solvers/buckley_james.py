"""The Buckley-James iteration, as the EM algorithm of Li, Liang, Mao and Wang."""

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


class BuckleyJamesProblem(IteratedProblem):
    """The E-step finds the residuals' law and scale. The M-step holds both fixed."""

    def __init__(self, sample: Sample, design: Floats, loss: Loss, scale: float | None) -> None:
        self.sample, self.design, self.loss, self.scale = sample, design, loss, scale
        self.n_events, self._make_law = sample.n_events, LawMaker(sample)
        self._centre = float(np.median(sample.log_time))
        self.spread = float(np.std(sample.log_time)) or 1.0
        self.least_scale = least_scale(sample, design.shape[1])
        self._projection: np.ndarray | None = None
        self._cache: dict[bytes, Curvature] = {}

    def expectation(self, at: Solution) -> Expectation:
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
        step = self.expectation(at)
        expected = self.loss._expected(step)
        if not isinstance(expected, ExpectedAbsoluteLoss):
            cache = None if self.loss._scaled else self._cache
            return SmoothProblem(expected, self.design, self.spread, cache)
        spread = max(float(np.abs(step.resid).mean()), 1e-3 * self.spread)
        inner = NewtonProblem(expected, self._with_ones, step.fitted, spread)
        return WithIntercept(inner, self.design)

    def _blank(self) -> Solution:
        zeros = np.zeros(self.design.shape[1])
        return Solution(zeros, np.zeros(len(self.design)), zeros, 0, 0, 0, True, 0, self._centre)

    def origin(self) -> Solution:
        return replace(self.frozen(self._blank()).origin(), gap=np.nan)

    def solve_plain(self, start: Floats | None, tol: float) -> Solution:
        """A loss that can stick near its start always begins from its starter's fit."""
        starter, terms = self.loss._starter(), Terms.none(self.design.shape[1])
        if starter is not None:
            warm = self._like(self.design, starter).solve_plain(start, max(tol, 1e-4))
        elif start is None:
            warm = self._blank()
        else:
            warm = replace(self._blank(), coef=start)
        if self.loss._least_squares:
            weighted = self.design.T * self._make_law.weights
            self._projection = np.linalg.inv(weighted @ self.design) @ weighted
        return super().solve(terms, warm, tol)

    def step(self, terms: Terms, at: Solution, tol: float) -> Solution:
        if self._projection is None:
            problem, convex = self.frozen(at), self.loss._starter() is None
            if not (
                convex and isinstance(problem, SmoothProblem) and np.count_nonzero(at.coef) > 10
            ):
                return problem.solve(terms, at, tol)
            problem.one_step = True  # the fixed points and the rate are those of a full M-step
            return replace(problem.solve(terms, at, tol), converged=True)
        # Plain least squares: the M-step regresses the expected residuals on the centred columns.
        resid = self.sample.log_time - self.design @ at.coef - at.intercept
        law, weights = self._make_law(resid), self._make_law.weights
        expected = law.expect(resid)
        move, lift = self._projection @ expected, float(weights @ expected)
        explained = (self.design @ move + lift) * expected
        value = float(weights @ (law.expect(resid * resid) - explained)) / 2
        coef, intercept = at.coef + move, at.intercept + lift
        return Solution(coef, at.dual, at.score, value, value, 0.0, True, 0, intercept)

    def _like(self, design: Floats, loss: Loss) -> BuckleyJamesProblem:
        """The same rows and limits, with fewer columns or another loss."""
        problem = BuckleyJamesProblem(self.sample, design, loss, self.scale)
        problem.max_iterations, problem.least_scale = self.max_iterations, self.least_scale
        return problem

    def intercept_for(self, coef: Floats, near: Solution) -> float:
        """Least squares only: on centred columns, the mean of the imputed log times."""
        return near.intercept

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        starter = self.loss._starter()
        if starter is not None and not start.coef.any():
            first = self._iterate(terms, start, tol) if terms.sparse.all() else None
            if first is not None and not first.coef.any():
                return first
            start = self._like(self.design, starter).solve(terms, start, max(tol, 1e-4))
        return self._iterate(terms, start, tol)

    def _iterate(self, terms: Terms, start: Solution, tol: float) -> Solution:
        def solve(design: Floats, terms: Terms, start: Solution) -> Solution:
            problem = self if design is self.design else self._like(design, self.loss)
            return IteratedProblem.solve(problem, terms, start, tol)

        return solve_on_shortlist(solve, self.design, terms, start)
