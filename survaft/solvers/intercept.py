"""An intercept for a problem that has none of its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft._typing import Floats
from survaft.penalties.terms import Terms
from survaft.solvers.base import Problem, Solution


class WithIntercept:
    """Presents a problem whose last column is ones as one with an unpenalized intercept."""

    def __init__(self, inner: Problem, design: Floats) -> None:
        self.inner, self.design, self.spread = inner, design, inner.spread

    def frozen(self, at: Solution) -> WithIntercept:
        return self

    def is_smooth(self, at: Solution) -> bool:
        return False

    def origin(self) -> Solution:
        nothing = Terms.lasso(np.full(self.design.shape[1], np.inf))
        return self.solve(nothing, _split(self.inner.origin()), 1e-11)

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        terms = replace(terms, l1=np.append(terms.l1, 0), l2=np.append(terms.l2, 0))
        start = replace(
            start, coef=np.append(start.coef, start.intercept), score=np.append(start.score, 0)
        )
        return _split(self.inner.solve(terms, start, tol))


def _split(solution: Solution) -> Solution:
    coef, score = solution.coef, solution.score
    return replace(solution, coef=coef[:-1], score=score[:-1], intercept=float(coef[-1]))
