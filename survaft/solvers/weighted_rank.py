"""The root of a rank score that is not the gradient of a convex loss."""

from __future__ import annotations

import numpy as np

from survaft._runtime import checkpoint
from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.losses.rank_weights import RankDual
from survaft.solvers.base import Solution

MAX_STEPS = 200


def find_root(
    sample: Sample,
    design: Floats,
    rho: float | None,
    start: Floats,
    slope: Floats,
    variance: Floats,
) -> Solution:
    """Newton steps on the score, halved whenever they turn back.

    The score is a step function, so its root is a place where it changes sign. The fit has
    converged if what remains is small beside the score's standard deviation, or is no more than
    the jumps that the discreteness of the data makes nearby.
    """
    spread = np.linalg.pinv(variance, hermitian=True)
    inverse, dual_of = np.linalg.pinv(slope), RankDual(sample, rho)
    coef, length, previous = start, 1.0, np.zeros(len(start))
    best, size, jump = (np.inf, start, start, start), np.inf, 0.0
    for count in range(1, MAX_STEPS + 1):  # noqa: B007
        checkpoint()
        dual = dual_of(sample.log_time - design @ coef)
        score = dual @ design
        size = float(np.sqrt(abs(score @ spread @ score)))
        if size < best[0] * (1 - 1e-9):
            best = (size, coef, dual, score)
        if score @ spread @ previous < 0:
            length /= 2
            jump = float(np.sqrt((score - previous) @ spread @ (score - previous)))
        if length * size < 1e-3:
            break
        coef, previous = coef + length * (inverse @ score), score
    size, coef, dual, score = best
    converged = size <= 0.1 or (count < MAX_STEPS and size <= jump)
    loss = float(dual @ (sample.log_time - design @ coef)) if sample.span is None else np.nan
    return Solution(coef, dual, score, loss, loss, np.nan, converged, count)
