"""The alpha at which the first penalized column enters.

The null fit, on the unpenalized columns alone, minimizes loss(b) + alpha norm(b) as long as

    alpha >= the supremum over b of (loss(null) - loss(b)) / norm(b).

Where the loss is differentiable at the null fit, that is the largest level of the score there. At
a kink, as with tied times, it is found by Dinkelbach's iteration for the maximum of a ratio.
"""

from __future__ import annotations

import numpy as np

from survaft._typing import Bools
from survaft.penalties.terms import Terms
from survaft.solvers.base import Problem, Solution

_TIGHT = 1e-11
"""The gap for these fits. Their objectives are subtracted, so it is near what rounding allows."""
_JUST_ABOVE = 1 + 1e-8
"""At the entry point itself a whole segment can be optimal, and not only its empty end."""
_NEGLIGIBLE_SCORE = 1e-9
"""A score this small, on a scaled column, is only rounding."""
_FIRST_DROP = 1e-3
_DROP_GROWTH = 4
_LARGEST_DROP = 0.75
"""Alpha steps down by a share that grows up to this. Few ties leave it little way to go."""
_NEVER_ENTERS = 1e-6
"""If nothing has entered at this share of the first upper limit, nothing is taken to enter."""
_MAX_CLIMBS = 30


def null_fit(problem: Problem, terms: Terms, free: Bools) -> Solution:
    """Fit the ``free`` columns alone, with no penalty, leaving out any that ``terms`` excludes."""
    free = free & np.isfinite(terms.l1)
    if not free.any():
        return problem.origin()
    return problem.solve(Terms.lasso(np.where(free, 0.0, np.inf)), problem.origin(), _TIGHT)


def entry_point(problem: Problem, norm: Terms, null: Solution) -> float:
    """Find the smallest alpha at which the null fit minimizes the loss plus alpha times the norm.

    Any subgradient at the null fit gives an upper limit, and that is the answer if there is only
    one. At a kink, step down until some fit b beats the null. Then (loss saved) / norm(b) is a
    lower limit, and solving there again climbs to the answer. It is 0 if no column ever enters.
    """
    penalty = norm.kernel()
    sparse = norm.sparse
    frozen = problem.frozen(null)
    if frozen is not problem:
        problem = frozen
        null = null_fit(frozen, norm, ~sparse)
    first = float(penalty.levels(null.score)[sparse].max())
    negligible = float(penalty.levels(np.full(len(sparse), _NEGLIGIBLE_SCORE))[sparse].max())
    if first <= negligible:
        return 0.0
    if problem.is_smooth(null):
        return first * _JUST_ABOVE

    def beats_null(solution: Solution) -> bool:
        """Say whether a penalized column has saved well more than the fits' own error."""
        saved = null.objective - solution.objective
        return saved > 10 * _TIGHT * null.objective and bool(solution.coef[sparse].any())

    upper = first
    drop = _FIRST_DROP
    while True:
        solution = problem.solve(norm.times(upper * (1 - drop)), null, _TIGHT)
        if beats_null(solution):
            break
        upper *= 1 - drop
        drop = min(_DROP_GROWTH * drop, _LARGEST_DROP)
        if upper < _NEVER_ENTERS * first:
            return 0.0
    for _ in range(_MAX_CLIMBS):
        lower = (null.loss - solution.loss) / penalty.value(solution.coef)
        solution = problem.solve(norm.times(lower), solution, _TIGHT)
        if not beats_null(solution):
            break
    return min(lower, upper) * _JUST_ABOVE
