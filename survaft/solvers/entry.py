"""The alpha at which the first penalized column enters."""

from __future__ import annotations

import numpy as np

from survaft._typing import Bools
from survaft.penalties.terms import Terms
from survaft.solvers.base import Problem, Solution

_TIGHT = 1e-11
_JUST_ABOVE = 1 + 1e-8
"""At the entry point itself a whole segment can be optimal, and not only its empty end."""


def null_fit(problem: Problem, terms: Terms, free: Bools) -> Solution:
    """The fit on the ``free`` columns alone."""
    free = free & np.isfinite(terms.l1)
    if not free.any():
        return problem.origin()
    return problem.solve(Terms.lasso(np.where(free, 0.0, np.inf)), problem.origin(), _TIGHT)


def entry_point(problem: Problem, norm: Terms, null: Solution) -> float:
    """The smallest alpha at which the null fit minimizes the loss plus alpha times the norm.

    Any subgradient at the null fit gives an upper limit, and that is the answer if there is only
    one. At a kink, step down until some fit b beats the null. Then (loss saved) / norm(b) is a
    lower limit, and solving there again climbs to the answer (Dinkelbach's iteration).
    """
    penalty, sparse = norm.kernel(), norm.sparse
    if (frozen := problem.frozen(null)) is not problem:
        problem, null = frozen, null_fit(frozen, norm, ~sparse)
    upper = first = float(penalty.levels(null.score)[sparse].max())
    negligible = float(penalty.levels(np.full(len(sparse), 1e-9))[sparse].max())
    if first <= negligible:
        return 0.0
    if problem.is_smooth(null):
        return upper * _JUST_ABOVE

    def beats_null(solution: Solution) -> bool:
        saved = null.objective - solution.objective
        return saved > 10 * _TIGHT * null.objective and bool(solution.coef[sparse].any())

    drop = 1e-3
    while not beats_null(solution := problem.solve(norm.times(upper * (1 - drop)), null, _TIGHT)):
        upper *= 1 - drop
        drop = min(4 * drop, 0.75)
        if upper < 1e-6 * first:
            return 0.0
    for _ in range(30):
        lower = (null.loss - solution.loss) / penalty.value(solution.coef)
        solution = problem.solve(norm.times(lower), solution, _TIGHT)
        if not beats_null(solution):
            break
    return min(lower, upper) * _JUST_ABOVE
