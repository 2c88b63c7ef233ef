"""Changes of coordinates between the user's columns and the well-conditioned ones solvers see."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from survaft._typing import Bools, Floats


def centre_columns(exog: Floats, weights: Floats, order: str) -> tuple[Floats, Floats, Floats]:
    """A centred copy, the weighted means, and the standard deviations, 0 for a constant column.

    The variance divides by the total weight less the smallest. That is ``ddof=1`` for equal
    weights and for counts of repeated rows, and does not change when weights are rescaled.
    """
    total = weights.sum()
    # Subtracting a row first makes a constant column exactly zero, and survives a huge offset.
    centred = np.subtract(exog, exog[0], order="F" if order == "F" else "C")
    shift = weights @ centred / total
    centred -= shift
    squares = np.einsum("i,ij,ij->j", weights, centred, centred)
    deviation = np.sqrt(squares / max(total - weights.min(), 1e-300))
    centre = exog[0] + shift
    constant = deviation <= 2 * np.finfo(float).eps * np.abs(centre)
    deviation[constant] = 0
    centred[:, constant] = 0
    return centred, centre, deviation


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
    """design = (exog - centre) @ matrix, with uncorrelated columns of unit variance."""

    def __init__(self, exog: Floats, weights: Floats) -> None:
        centred, self.centre, deviation = centre_columns(exog, weights, "C")
        self.deviation = np.where(deviation > 0, deviation, 1.0)
        centred /= self.deviation
        factor = cholesky_of_independent(weighted_gram(centred, weights / weights.sum()))
        self.design = linalg.solve_triangular(
            factor, centred.T, trans="T", overwrite_b=True, check_finite=False
        ).T
        self._inverse = factor * self.deviation
        self.matrix = linalg.solve_triangular(factor, np.eye(len(factor))) / self.deviation[:, None]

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
