"""The slope of an estimating function that moves in small jumps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from survaft._runtime import checkpoint
from survaft._typing import Floats


def difference_slope(
    score: Callable[[Floats], Floats], design: Floats, steps: np.ndarray, spread: float
) -> Floats:
    """Central differences along the axes of the ellipsoid ``steps`` (after Zeng and Lin, 2008).

    ``score`` takes a change in the fitted values. With a whitened design, the result does not
    depend on how the columns are coded.
    """
    values, axes = np.linalg.eigh(steps)
    lengths = np.sqrt(np.maximum(values, (1e-8 * spread) ** 2 + 1e-300))
    changes = []
    for length, axis in zip(lengths, axes.T, strict=True):
        checkpoint()
        shift = design @ (length * axis)
        changes.append((score(shift) - score(-shift)) / (2 * length))
    return np.column_stack(changes) @ axes.T
