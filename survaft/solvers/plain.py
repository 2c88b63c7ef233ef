"""The fit with no penalty."""

from __future__ import annotations

from dataclasses import replace

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.penalties.terms import Terms
from survaft.solvers.base import Estimator, Solution
from survaft.solvers.scaling import Whitening

EXACT = 1e-11
"""The gap that a plain fit aims for. It is near what rounding allows."""
ACCEPTABLE = 1e-8


class PlainFit:
    """Solves on whitened columns, so that units and correlation cannot affect the accuracy."""

    def __init__(
        self, estimator: Estimator, sample: Sample, start: Floats | None = None, tol: float = EXACT
    ) -> None:
        self.whitening = Whitening(sample.exog, sample.weights)
        problem = estimator.problem(sample, self.whitening.design)
        origin = problem.origin()[0]
        if start is not None:
            origin = replace(origin, coef=self.whitening.to_internal(start))
        solution = problem.solve(Terms.none(sample.exog.shape[1]), origin, tol)
        converged = solution.converged or solution.gap <= ACCEPTABLE
        self.solution: Solution = replace(solution, converged=converged)
        self.coef = self.whitening.matrix @ solution.coef
