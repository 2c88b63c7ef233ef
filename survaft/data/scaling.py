"""Changes of coordinates between the user's columns and the well-conditioned ones solvers see."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from survaft._kernels.columns import moments, scaled_transpose
from survaft._runtime import column_blocks, row_blocks
from survaft._typing import Bools, Floats, Ints
from survaft.data.sparse import SparseColumns


def column_moments(
    exog: Floats, weights: Floats, least: float | None = None
) -> tuple[Floats, Floats]:
    """The weighted means and standard deviations, with exactly 0 for a constant column.

    The variance divides by the total weight less the smallest, or less ``least``. That is
    ``ddof=1`` for equal weights and for counts, and does not change when weights are rescaled.
    """
    total = weights.sum()
    if isinstance(exog, SparseColumns):
        centre, squares = exog.squares(weights)
    else:
        first, second = moments(np.ascontiguousarray(exog), np.ascontiguousarray(weights))
        centre, squares = exog[0] + first / total, np.maximum(second - first * first / total, 0)
    deviation = np.sqrt(squares / max(total - (least or weights.min()), 1e-300))
    deviation[deviation <= 2 * np.finfo(float).eps * np.abs(centre)] = 0
    return centre, deviation


def scale_columns(
    exog: Floats, centre: Floats, scale: Floats, *, by_column: bool = False
) -> Floats:
    """(exog - centre) / scale, with zeros where the scale is 0. ``by_column`` sets the layout."""
    factor = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
    exog, scaled = np.ascontiguousarray(exog), np.empty(exog.shape, order="F" if by_column else "C")
    for rows in row_blocks(*exog.shape):
        if by_column:
            scaled_transpose(exog[rows], centre, factor, scaled.T[:, rows])
        else:
            np.subtract(exog[rows], centre, out=scaled[rows])
            scaled[rows] *= factor
    return scaled


def scaled_for_paths(exog: Floats, centre: Floats, scale: Floats) -> Any:
    """Likewise, by columns. A sparse matrix stays sparse."""
    if isinstance(exog, SparseColumns):
        return exog.scaled(centre, np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0))
    return scale_columns(exog, centre, scale, by_column=True)


def with_ones(design: Floats) -> Floats:
    """A column of ones and then the design, laid out by columns."""
    out = np.ones((len(design), 1 + design.shape[1]), order="F")
    for block in column_blocks(*design.shape):
        out[:, 1:][:, block] = design[:, block]
    return out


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

    def __init__(
        self,
        exog: Floats,
        weights: Floats,
        unit: float | None = None,
        *,
        by_column: bool = False,
        least: float | None = None,
    ) -> None:
        self.centre, deviation = column_moments(exog, weights, least)
        centred = scale_columns(exog, self.centre, deviation, by_column=by_column)
        factor = cholesky_of_independent(weighted_gram(centred, weights / weights.sum()))
        if unit is not None:
            self.design, self._inverse = centred, np.diag(deviation / unit)
            self.matrix = np.diag(unit / deviation)
            return
        inverse = linalg.lapack.dtrtri(factor)[0]
        for rows in row_blocks(len(centred), len(factor) * (1 + len(factor) / 100)):
            centred[rows] = centred[rows] @ inverse
        self.design = centred
        self._inverse, self.matrix = factor * deviation, inverse / deviation[:, None]

    def to_internal(self, coef: Floats) -> Floats:
        return self._inverse @ coef


def weighted_gram(matrix: Floats, weights: Floats, centre: Floats | None = None) -> Floats:
    """A' diag(weights) A for A = matrix - centre and weights >= 0, with no large copy."""
    n, p = matrix.shape
    if n * p < 10_000 and centre is None:
        block = matrix * np.sqrt(weights)[:, None]
        return block.T @ block
    total = np.zeros((p, p))
    for rows in row_blocks(n, p * (4 + p / 200)):
        block = matrix[rows] if centre is None else matrix[rows] - centre
        block = block * np.sqrt(weights[rows])[:, None]
        total += block.T @ block
    return total


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """As NumPy's, whose wrapper costs more than the work on a small matrix."""
    values, vectors, info = linalg.lapack.dsyevd(matrix, lower=1)
    if info:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


def group_sums(labels: Ints, values: Floats) -> Floats:
    """The rows of ``values`` summed by label."""
    return np.column_stack([np.bincount(labels, column) for column in values.T])


def counted_quantiles(values: Floats, counts: np.ndarray, shares: Floats) -> Floats:
    """NumPy's quantiles of the values repeated so many times."""
    order = values.argsort()
    ends = counts[order].cumsum()  # a value's copies take up a stretch of places
    places = np.column_stack([ends - counts[order], ends - 1]).ravel()
    return np.interp(shares * (ends[-1] - 1), places, values[order].repeat(2))


def weighted_std(values: Floats, weights: Floats) -> float:
    total = weights.sum() or 1.0
    centred = values - weights @ values / total
    return float(np.sqrt((weights * centred) @ centred / total))
