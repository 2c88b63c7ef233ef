"""The fallback for a piecewise linear loss: cutting planes, each round a small linear program.

Every round adds a piece of the loss that the model lacked, or proves the optimum, so with a lasso
or no penalty it ends after finitely many. Ties cannot stall it, but it is slow with many columns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from survaft._runtime import checkpoint
from survaft._typing import Floats
from survaft.penalties.terms import Terms

Tangent = Callable[[Floats], tuple[Floats, float]]
"""At some residuals, u and an offset such that loss(r) >= offset + u'r for every r."""

_EXACTING = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Round(NamedTuple):
    """The model's minimizer, and the mixture of tangents that proves it."""

    coef: Floats
    dual: Floats
    offset: float


def cutting_planes(
    tangent: Tangent,
    design: Floats,
    response: Floats,
    terms: Terms,
    start: Floats,
    spread: float,
    size: float,
) -> Iterator[Round]:
    """Rounds, for as long as the caller wants them. ``size`` is that of the objective.

    The variables are the move from ``start``, then an upper limit for the loss, for each column's
    penalty and for each group's. The move is kept in a box, which grows when it holds the answer.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    k, groups = len(start), np.split(terms.members, terms.starts[1:-1])[: len(terms.group_weight)]
    cost = np.append(np.zeros(k), np.ones(1 + k + len(groups)))
    rows: list[sparse.csr_array] = []
    limits: list[float] = []

    def cut(variable: int, columns: np.ndarray, slope: Floats, at_start: float) -> None:
        at = np.append(columns, k + variable)
        rows.append(sparse.csr_array((np.append(slope / size, -1), (0 * at, at)), (1, len(cost))))
        limits.append(-at_start / size)

    def column_cut(j: int, sign: float, at: float) -> None:
        slope = sign * terms.l1[j] + terms.l2[j] * at
        cut(1 + j, np.array([j]), np.array([slope]), slope * start[j] - terms.l2[j] * at * at / 2)

    for j in np.flatnonzero(terms.l1).tolist():
        column_cut(j, 1, 0)
        column_cut(j, -1, 0)
    duals, offsets, of_loss = [], [], []
    coef, radius, resid = start, 0.1 * spread, response - design @ start
    modelled = -np.inf
    while True:
        checkpoint()
        here = response - design @ coef
        dual, offset = tangent(here)
        model_is_good = offset + dual @ here + terms.value(coef) <= modelled + 1e-3 * size
        if model_is_good and np.abs(coef - start).max() > 0.999 * radius:
            radius = min(4 * radius, 1e8 * spread)
        duals.append(dual)
        offsets.append(offset)
        of_loss.append(len(rows))
        cut(0, np.arange(k), -dual @ design, offset + float(dual @ resid))
        for j in np.flatnonzero(terms.l2 * coef).tolist():
            column_cut(j, np.sign(coef[j]), coef[j])
        for g, members in enumerate(groups):
            if norm := np.linalg.norm(coef[members]):
                slope = terms.group_weight[g] * coef[members] / norm
                cut(1 + k + g, members, slope, slope @ start[members])
        bounds = [(-radius, radius)] * k + [(0, None)] * (len(cost) - k)
        best = linprog(cost, sparse.vstack(rows), limits, bounds=bounds, options=_EXACTING)
        if best.status != 0:
            return
        before, coef, modelled = coef, start + best.x[:k], size * best.fun
        coef[np.abs(coef) < 1e-13 * spread] = 0
        shares = np.maximum(-best.ineqlin.marginals[of_loss], 0)
        yield Round(coef, shares @ np.array(duals), float(shares @ offsets))
        if np.array_equal(coef, before) and np.abs(coef - start).max() <= 0.999 * radius:
            return  # rounding leaves nothing to add
