"""The exact Gehan minimizer from a point very near it, where few pairs can still change order."""

from __future__ import annotations

import numpy as np

from survaft._runtime import checkpoint
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample

MOST_CELLS = 4e6
"""Of the pairs' differences in the design."""


def pairs_within(resid: Floats, strata: Ints | None, width: float, most: int) -> Ints | None:
    """Two rows of positions, lower and upper, among sorted residuals. None if too many."""
    lower, found, lag = np.flatnonzero(np.diff(resid) < width), [np.zeros((2, 0), np.intp)], 1
    while len(lower):
        if strata is not None:
            lower = lower[strata[lower] == strata[lower + lag]]
        found.append(np.array([lower, lower + lag]))
        if (most := most - len(lower)) < 0:
            return None
        lag += 1
        lower = lower[lower + lag < len(resid)]
        lower = lower[resid[lower + lag] - resid[lower] < width]
    return np.hstack(found)


def settle_pairs(
    sample: Sample, design: Floats, pairs: Ints, gaps: Floats, score: Floats, inverse: Floats
) -> tuple[Floats, Floats] | None:
    """The move that minimizes -score'd + sum_k c_k (z_k'd - gap_k)_+, and the change in the dual.

    That is the change in the loss if no other pair crosses. Newton steps by ``inverse`` come within
    a few pairs of it, and a linear program on the nearest does the rest.
    """
    from scipy.optimize import linprog

    lower, upper = pairs
    w, events = np.abs(sample.signed_shares[pairs]), sample.event[pairs].sum(axis=0)
    cost, z = w[0] * w[1] * events, design[upper] - design[lower]
    length = np.sqrt(np.einsum("ij,ij->i", z, z))
    if not len(useful := np.flatnonzero(cost * length > 0)):
        return None
    cost, z, gaps, length = cost[useful], z[useful], gaps[useful], length[useful]
    move, stride, previous = np.zeros(len(score)), 1.0, score
    for _ in range(25):
        unmet = score - (cost * (z @ move > gaps)) @ z
        stride *= 0.6 if unmet @ inverse @ previous < 0 else 1
        move, previous = move + stride * (inverse @ unmet), unmet
    slack, unit = gaps - z @ move, float(cost.mean())
    nearest, crossed = np.argsort(np.abs(slack) / length), 1.0 * (slack < 0)
    for count in (10 * len(score) + 20) * np.array([1, 4, 16]):
        checkpoint()
        free, shares = nearest[:count], crossed.copy()
        shares[free], size = 0, float(np.abs(slack[free]).mean()) or 1.0
        program = linprog(
            cost[free] / unit * slack[free] / size, A_eq=z[free].T * cost[free] / unit,
            b_eq=(score - (cost * shares) @ z) / unit, bounds=(0, 1),
            options={"presolve": False},
        )  # fmt: skip
        if program.status != 0:
            continue
        shares[free], exact = np.clip(program.x, 0, 1), move + size * program.eqlin.marginals
        if np.array_equal((z @ exact > gaps)[nearest[count:]], crossed[nearest[count:]]):
            rows, pull = pairs[:, useful].ravel(), cost * shares
            return exact, np.asarray(np.bincount(rows, np.append(pull, -pull), len(sample)), float)
    return None
