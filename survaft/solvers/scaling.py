"""Changes of coordinates between the user's columns and the well-conditioned ones solvers see."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from survaft._kernels.columns import moments, scaled_transpose
from survaft._typing import Bools, Floats


def column_moments(exog: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The weighted means and standard deviations, with exactly 0 for a constant column.

    The variance divides by the total weight less the smallest. That is ``ddof=1`` for equal
    weights and for counts of repeated rows, and does not change when weights are rescaled.
    """
    total = weights.sum()
    first, second = moments(np.ascontiguousarray(exog), np.ascontiguousarray(weights))
    squares = np.maximum(second - first * first / total, 0)
    deviation = np.sqrt(squares / max(total - weights.min(), 1e-300))
    centre = exog[0] + first / total
    deviation[deviation <= 2 * np.finfo(float).eps * np.abs(centre)] = 0
    return centre, deviation


def scale_columns(
    exog: Floats, centre: Floats, scale: Floats, *, by_column: bool = False
) -> Floats:
    """(exog - centre) / scale, with zeros where the scale is 0. ``by_column`` sets the layout."""
    factor = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
    if by_column:
        return scaled_transpose(np.ascontiguousarray(exog), centre, factor).T
    scaled = np.subtract(exog, centre, order="C")
    scaled *= factor
    return scaled


class DependentColumnError(ValueError):
    """One column is a linear combination of a constant and the columns ``partners``."""

    def __init__(self, column: int, partners: Bools) -> None:
        super().__init__(f"Column {column} is constant, or collinear with earlier ones.")
        self.column, self.partners = column, partners


def cholesky_of_independent(gram: Floats) -> Floats:
    """The upper factor of a Gram matrix of unit-scale columns, or which column spoils it."""
    factor, info = linalg.lapack.dpotrf(gram)
    tiny = np.flatnonzero(np.diag(factor)[: info - 1 if info else None] < 3e-7)
    if not len(tiny) and not info:
        return factor
    column = int(tiny[0]) if len(tiny) else info - 1
    partners = np.zeros(len(gram), dtype=bool)
    if column:
        loadings = linalg.cho_solve((factor[:column, :column], False), gram[:column, column])
        partners[:column] = np.abs(loadings) > 1e-5
    raise DependentColumnError(column, partners)


class Whitening:
    """Uncorrelated columns of unit variance, with design @ c = (exog - centre) @ matrix @ c.

    With ``unit``, the columns are only scaled, and the right side is ``unit`` times the left.
    """

    def __init__(self, exog: Floats, weights: Floats, unit: float | None = None) -> None:
        self.centre, deviation = column_moments(exog, weights)
        centred = scale_columns(exog, self.centre, deviation)
        factor = cholesky_of_independent(weighted_gram(centred, weights / weights.sum()))
        if unit is not None:
            self.design, self._inverse = centred, np.diag(deviation / unit)
            self.matrix = np.diag(unit / deviation)
            return
        inverse = linalg.lapack.dtrtri(factor)[0]
        self.design = linalg.blas.dtrmm(1.0, inverse, centred.T, trans_a=1, overwrite_b=1).T
        self._inverse, self.matrix = factor * deviation, inverse / deviation[:, None]

    def to_internal(self, coef: Floats) -> Floats:
        return self._inverse @ coef


def weighted_gram(matrix: Floats, weights: Floats, other: Floats | None = None) -> Floats:
    """matrix' diag(weights) other, in blocks of rows so that no large copy is made."""
    other = matrix if other is None else other
    total = np.zeros((matrix.shape[1], other.shape[1]))
    for start in range(0, len(matrix), 16384):
        rows = slice(start, start + 16384)
        total += (matrix[rows].T * weights[rows]) @ other[rows]
    return total
