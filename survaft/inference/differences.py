"""The slope of an estimating function that moves in small jumps.

Such a function U has no useful derivative. But over about a standard error it is close to a line,
whose slope can be read from its values (after Zeng and Lin, 2008). Given an ellipsoid with the axes
v_k and the half-lengths h_k, the slope is

    A = sum_k (U(b + h_k v_k) - U(b - h_k v_k)) v_k' / (2 h_k).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from survaft._runtime import checkpoint
from survaft._typing import Floats

_SHORTEST_STEP = 1e-8
"""As a share of the residuals' spread. A shorter step would be lost in rounding."""


def difference_slope(
    score: Callable[[Floats], Floats], design: Floats, steps: np.ndarray, spread: float
) -> Floats:
    """Central differences along the eigenvectors of ``steps``, by the roots of its eigenvalues.

    ``score`` takes a change in the fitted values, and ``spread`` is the scale of the residuals.
    With a whitened design, the result does not depend on how the columns are coded.
    """
    values, axes = np.linalg.eigh(steps)
    lengths = np.sqrt(np.maximum(values, (_SHORTEST_STEP * spread) ** 2 + 1e-300))
    changes = []
    for length, axis in zip(lengths, axes.T, strict=True):
        checkpoint()
        shift = design @ (length * axis)
        changes.append((score(shift) - score(-shift)) / (2 * length))
    return np.column_stack(changes) @ axes.T
