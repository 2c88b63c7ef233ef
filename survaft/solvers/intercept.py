"""An intercept for a problem that has none of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft._typing import Floats
from survaft.penalties.terms import Terms
from survaft.solvers.base import Problem, Solution

_ORIGIN_TOL = 1e-11
"""The gap for the intercept alone. A path's start rests on it, so it is near rounding."""


class WithIntercept:
    """Presents a problem whose last column is ones as one with an unpenalized intercept.

    ``design`` is the inner problem's, without that column.
    """

    def __init__(self, inner: Problem, design: Floats) -> None:
        self.inner = inner
        self.design = design
        self.spread = inner.spread

    def frozen(self, at: Solution) -> WithIntercept:
        return self

    def is_smooth(self, at: Solution) -> bool:
        return False

    def origin(self) -> Solution:
        no_slopes = Terms.lasso(np.full(self.design.shape[1], np.inf))
        return self.solve(no_slopes, _split_off_intercept(self.inner.origin()), _ORIGIN_TOL)

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        terms = replace(terms, l1=np.append(terms.l1, 0), l2=np.append(terms.l2, 0))
        start = replace(
            start, coef=np.append(start.coef, start.intercept), score=np.append(start.score, 0)
        )
        return _split_off_intercept(self.inner.solve(terms, start, tol))


def _split_off_intercept(solution: Solution) -> Solution:
    coef = solution.coef
    return replace(solution, coef=coef[:-1], score=solution.score[:-1], intercept=float(coef[-1]))
