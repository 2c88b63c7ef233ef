"""Every knot of the Gehan lasso path (Cai, Huang and Tian, 2009).

The minimizer of loss(y - Xb) + alpha sum_j l1_j |b_j| solves a linear program, so it is constant
between knots in alpha. ``_kernels/exact_path.pyx`` moves from one vertex of that program to the
next. This module drives it, and records each vertex that is optimal over a stretch of alphas.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survaft._kernels.exact_path import Vertex
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.losses.gehan import GehanLoss

_JITTER = 1e-8
"""The noise that breaks ties, in spreads: far above rounding, and far below real differences."""
_ATTEMPTS = 4
"""The number of different jitters to try before giving up."""
_SAME = 1e-12
"""Two alphas, or two norms, that differ by less than this share differ only by rounding."""
_ZERO = 1e-13
"""An active coefficient below so many spreads is zero once the jitter is removed."""


@dataclass(frozen=True)
class Knots:
    """The knots of a path. Knot k is optimal from ``alphas[k]`` up to ``alphas[k - 1]``.

    Its non-zero coefficients are ``edges[k]:edges[k + 1]`` of ``columns`` and ``values``.
    """

    alphas: Floats
    edges: Ints
    columns: np.ndarray
    values: Floats
    losses: Floats
    norms: Floats
    bounds: Floats
    """A lower bound on the objective at each alpha."""
    complete: bool
    """Whether the path reached its end before the limit on knots."""


class _Knot(NamedTuple):
    alpha: float
    loss: float
    norm: float
    bound: float


def exact_path(sample: Sample, design: Floats, l1: Floats, min_ratio: float, limit: int) -> Knots:
    """Follow the path from its start to ``min_ratio`` of that, or for ``limit`` knots."""
    for seed in range(_ATTEMPTS):
        try:
            return _follow(sample, design, l1, min_ratio, limit, seed)
        except ArithmeticError:  # rounding beat this jitter; another leads by other bases
            continue
    raise ValueError("These data are too degenerate for the exact path. Use fit_path().")


def _first_vertex(sample: Sample, design: Floats, l1: Floats, seed: int) -> tuple[Vertex, float]:
    """Return the vertex at alpha = infinity, and the spread of the response."""
    n, p = design.shape
    weights = sample.shares
    response = sample.log_time - weights @ sample.log_time
    spread = float(response.std())
    jittered = response + _JITTER * spread * np.random.default_rng(seed).uniform(-1, 1, n)
    strata = sample.strata_or_zeros
    # Unpenalized columns are fitted first, by following their own lasso path down to zero.
    bounds = np.where(l1 == 0, 1.0, np.inf)
    vertex = Vertex(
        np.ascontiguousarray(design.T),
        response,
        jittered,
        weights,
        weights * sample.event,
        strata,
        np.lexsort((-jittered, strata)),
        bounds,
    )
    guard = _StallGuard(n, p)
    while vertex.descend(0.0):
        guard.check(vertex.alpha)
        vertex.pivot()
    vertex.restart(np.ascontiguousarray(l1, dtype=float))
    return vertex, spread


def _follow(
    sample: Sample, design: Floats, l1: Floats, min_ratio: float, limit: int, seed: int
) -> Knots:
    """Follow the path with one jitter. Raise ArithmeticError if rounding defeats it."""
    vertex, spread = _first_vertex(sample, design, l1, seed)
    loss = GehanLoss(sample.event, sample.shares, sample.strata)
    guard = _StallGuard(*design.shape)
    knots: list[_Knot] = []
    columns: list[np.ndarray] = []
    values: list[Floats] = []
    floor = 0.0
    more = True
    while more and len(knots) < limit:
        upper = vertex.alpha
        more = vertex.descend(floor)
        guard.check(vertex.alpha)
        if vertex.alpha < upper * (1 - _SAME) or not more:
            active, coef, resid, bound = vertex.solution()
            kept = np.abs(coef) > _ZERO * spread
            active = active[kept]
            coef = coef[kept]
            norm = float(l1[active] @ np.abs(coef))
            if knots and abs(norm - knots[-1].norm) <= _SAME * (norm + spread * l1[active].sum()):
                # Only the jitter moved b, so the last knot reaches further down.
                knots[-1] = knots[-1]._replace(alpha=vertex.alpha, bound=bound)
            elif len(knots) == 1 and floor < min_ratio * knots[0].alpha:
                # Only now is the path's start known, and so its floor. Descend again with that.
                floor = min_ratio * knots[0].alpha
                vertex.rewind(upper)
                more = True
                continue
            else:
                knots.append(_Knot(vertex.alpha, loss.value(resid), norm, bound))
                columns.append(active.astype(np.int32))
                values.append(coef)
        if more:
            vertex.pivot()
    alphas, losses, norms, bounds = np.array(knots).T
    return Knots(
        alphas=alphas,
        edges=np.cumsum([0, *map(len, values)], dtype=np.intp),
        columns=np.concatenate(columns),
        values=np.concatenate(values),
        losses=losses,
        norms=norms,
        bounds=bounds,
        complete=not more,
    )


class _StallGuard:
    """Notices more pivots at one alpha than there are pairs to reorder."""

    def __init__(self, n: int, p: int) -> None:
        self.alpha = np.inf
        self.count = 0
        self.limit = min(n * n, 10**6) + 10 * p

    def check(self, alpha: float) -> None:
        self.count = self.count + 1 if alpha > self.alpha * (1 - _SAME) else 0
        self.alpha = alpha
        if self.count > self.limit:
            raise ArithmeticError("The path is cycling.")
