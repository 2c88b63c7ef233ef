"""Every knot of the Gehan lasso path (Cai, Huang and Tian, 2009)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survaft._kernels.exact_path import Vertex
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.losses.gehan import GehanLoss

_JITTER = 1e-8


@dataclass(frozen=True)
class Knots:
    """Knot k is optimal from ``alphas[k]`` up to ``alphas[k - 1]``.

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


def exact_path(sample: Sample, design: Floats, l1: Floats, min_ratio: float, limit: int) -> Knots:
    """Follow the path from its start to ``min_ratio`` of that, or for ``limit`` knots."""
    for seed in range(4):
        try:
            return _follow(sample, design, l1, min_ratio, limit, seed)
        except ArithmeticError:  # rounding beat this jitter; another leads by other bases
            continue
    raise ValueError("These data are too degenerate for the exact path. Use fit_path().")


def _follow(
    sample: Sample, design: Floats, l1: Floats, min_ratio: float, limit: int, seed: int
) -> Knots:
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
    bounds[:], vertex.alpha = l1, np.inf
    vertex.forget_prices()

    loss = GehanLoss(sample.event, weights, sample.strata)
    facts: list[tuple[float, float, float, float]] = []
    columns: list[np.ndarray] = []
    values: list[Floats] = []
    floor, more, guard = 0.0, True, _StallGuard(n, p)
    while more and len(facts) < limit:
        upper = vertex.alpha
        more = vertex.descend(floor)
        guard.check(vertex.alpha)
        if vertex.alpha < upper * (1 - 1e-12) or not more:
            active, coef, resid, bound = vertex.solution()
            kept = np.abs(coef) > 1e-13 * spread
            active, coef = active[kept], coef[kept]
            norm = float(l1[active] @ np.abs(coef))
            if facts and abs(norm - facts[-1][2]) <= 1e-12 * (norm + spread * l1[active].sum()):
                # Only the jitter moved b, so the last knot reaches further down.
                facts[-1] = (vertex.alpha, *facts[-1][1:3], bound)
            else:
                if len(facts) == 1 and floor < min_ratio * facts[0][0]:
                    floor, vertex.alpha, more = min_ratio * facts[0][0], upper, True
                    continue
                facts.append((vertex.alpha, loss.value(resid), norm, bound))
                columns.append(active.astype(np.int32))
                values.append(coef)
        if more:
            vertex.pivot()
    edges = np.cumsum([0, *map(len, values)], dtype=np.intp)
    alphas, losses, norms, lower = np.array(facts).T
    return Knots(
        alphas,
        edges,
        np.concatenate(columns),
        np.concatenate(values),
        losses,
        norms,
        lower,
        not more,
    )


class _StallGuard:
    """Notices more pivots at one alpha than there are pairs to reorder."""

    def __init__(self, n: int, p: int) -> None:
        self.alpha, self.count, self.limit = np.inf, 0, min(n * n, 10**6) + 10 * p

    def check(self, alpha: float) -> None:
        self.count = self.count + 1 if alpha > self.alpha * (1 - 1e-12) else 0
        self.alpha = alpha
        if self.count > self.limit:
            raise ArithmeticError("The path is cycling.")
