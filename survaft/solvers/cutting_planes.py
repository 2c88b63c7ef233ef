"""The fallback for a piecewise linear loss: cutting planes, each round a small linear program.

A convex function lies above its tangents. So the largest of the tangents, or cuts, found so far is
a model of the objective from below. A round adds the cuts at the current point, and moves to the
model's minimizer. The program's multipliers mix the loss's tangents into one, which gives the
caller a lower bound.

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
"""At some residuals, it gives u and an offset such that loss(r) >= offset + u'r for every r."""

_PROGRAM_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
"""The default tolerances of HiGHS are looser than the gaps that are to be proved."""
_FIRST_RADIUS = 0.1
"""The half-width of the first box, in spreads. The start is usually near the answer."""
_GROWTH = 4
_LARGEST_RADIUS = 1e8
"""The box stops growing at so many spreads, which keeps the program bounded."""
_AT_EDGE = 0.999
"""A move of this share of the radius has reached the box, up to the program's tolerance."""
_GOOD_MODEL = 1e-3
"""The box grows only if the model is right to this share of the objective at its minimizer."""
_ROUNDING = 1e-13
"""A coefficient below so many spreads is a zero, blurred by adding the move to the start."""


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
    """Yield rounds for as long as the caller wants them. ``size`` is that of the objective.

    The program's variables are the move from ``start``, then an upper limit for the loss, for each
    column's penalty and for each group's. It minimizes the sum of those limits, in units of
    ``size``. The move is kept in a box, which grows when it holds the answer back.
    """
    from scipy import sparse
    from scipy.optimize import linprog

    k = len(start)
    groups = np.split(terms.members, terms.starts[1:-1])[: len(terms.group_weight)]
    cost = np.append(np.zeros(k), np.ones(1 + k + len(groups)))
    rows: list[sparse.csr_array] = []
    limits: list[float] = []

    def cut(variable: int, columns: np.ndarray, slope: Floats, at_start: float) -> None:
        """Require that upper limit number ``variable`` >= at_start + slope'move[columns]."""
        at = np.append(columns, k + variable)
        entries = np.append(slope / size, -1)
        rows.append(sparse.csr_array((entries, (np.zeros_like(at), at)), (1, len(cost))))
        limits.append(-at_start / size)

    def column_cut(j: int, sign: float, at: float) -> None:
        """Add the tangent of l1 |b| + l2 b^2 / 2 at b = ``at``, on the side of this sign."""
        slope = sign * terms.l1[j] + terms.l2[j] * at
        cut(1 + j, np.array([j]), np.array([slope]), slope * start[j] - terms.l2[j] * at * at / 2)

    def curved_penalty_cuts(coef: Floats) -> None:
        """Add the tangents of the ridge terms and the group norms at ``coef``."""
        for j in np.flatnonzero(terms.l2 * coef).tolist():
            column_cut(j, np.sign(coef[j]), coef[j])
        for g, members in enumerate(groups):
            norm = np.linalg.norm(coef[members])
            if norm:
                slope = terms.group_weight[g] * coef[members] / norm
                cut(1 + k + g, members, slope, slope @ start[members])

    # Two cuts give an absolute value exactly.
    for j in np.flatnonzero(terms.l1).tolist():
        column_cut(j, 1, 0)
        column_cut(j, -1, 0)

    duals = []
    offsets = []
    loss_cuts = []  # their positions among the rows
    coef = start
    radius = _FIRST_RADIUS * spread
    start_resid = response - design @ start
    modelled = -np.inf
    while True:
        checkpoint()
        resid = response - design @ coef
        dual, offset = tangent(resid)
        model_is_good = offset + dual @ resid + terms.value(coef) <= modelled + _GOOD_MODEL * size
        if model_is_good and np.abs(coef - start).max() > _AT_EDGE * radius:
            radius = min(_GROWTH * radius, _LARGEST_RADIUS * spread)

        duals.append(dual)
        offsets.append(offset)
        loss_cuts.append(len(rows))
        cut(0, np.arange(k), -dual @ design, offset + float(dual @ start_resid))
        curved_penalty_cuts(coef)

        bounds = [(-radius, radius)] * k + [(0, None)] * (len(cost) - k)
        best = linprog(cost, sparse.vstack(rows), limits, bounds=bounds, options=_PROGRAM_OPTIONS)
        if best.status != 0:
            return
        before = coef
        coef = start + best.x[:k]
        coef[np.abs(coef) < _ROUNDING * spread] = 0
        modelled = size * best.fun
        shares = np.maximum(-best.ineqlin.marginals[loss_cuts], 0)
        yield Round(coef, shares @ np.array(duals), float(shares @ offsets))
        if np.array_equal(coef, before) and np.abs(coef - start).max() <= _AT_EDGE * radius:
            return  # rounding leaves nothing to add
