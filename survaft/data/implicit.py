"""Designs that are too large to copy: they are centred and scaled as they are used."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from survaft._limits import check_size
from survaft._runtime import cached_blocks
from survaft._typing import Bools, Floats, Ints

_PART, _MANY_ROWS, _MOST_COLUMNS = 20_000, 100_000, 100


class LazyMatrix(np.lib.mixins.NDArrayOperatorsMixin):
    """A matrix that does a few things itself. For any other it fills in, if there is room."""

    shape: tuple[int, int]
    ndim = 2

    def filled(self) -> Floats:
        raise NotImplementedError

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        check_filled(self.shape)
        return self.filled()

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.matmul and not options and method == "__call__":
            if inputs[0] is self:
                return self.times(np.asarray(inputs[1]))
            if np.ndim(inputs[0]) == 1:
                return self.transposed_times(np.asarray(inputs[0]))
        arrays = (np.asarray(each) if isinstance(each, LazyMatrix) else each for each in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def times(self, coef: Floats) -> Floats:
        raise NotImplementedError

    def transposed_times(self, dual: Floats) -> Floats:
        raise NotImplementedError


def check_filled(shape: tuple[int, ...]) -> None:
    what = f"A matrix of shape {shape}, once it is filled in,"
    remedy = "Use fewer rows or columns; only lassos and their kin work on a sparse one"
    check_size(what, remedy, n_bytes=32.0 * float(np.prod(shape)))


class Whitened(LazyMatrix):
    """(exog - centre) @ matrix"""

    def __init__(self, exog: Floats, centre: Floats, matrix: Floats) -> None:
        self._exog, self._centre, self._matrix = exog, centre, matrix
        self.shape = len(exog), len(matrix)

    def __getitem__(self, rows: slice | Ints) -> Floats:
        return (self._exog[rows] - self._centre) @ self._matrix

    def filled(self) -> Floats:
        out = np.empty(self.shape)
        for rows in cached_blocks(*self.shape):
            out[rows] = self[rows]
        return out

    def times(self, coef: Floats) -> Floats:
        coef = self._matrix @ coef
        fitted = self._exog @ coef
        fitted -= self._centre @ coef
        return fitted

    def transposed_times(self, dual: Floats) -> Floats:
        return (dual @ self._exog - dual.sum() * self._centre) @ self._matrix


@dataclass(frozen=True)
class PilotWhitening:
    """Some ``rows``, and the change of coordinates that whitens them and so nearly all."""

    rows: Ints
    centre: Floats
    matrix: Floats

    @classmethod
    def of(cls, exog: Floats, event: Bools) -> PilotWhitening | None:
        n, p = exog.shape
        if n < _MANY_ROWS or not 0 < p <= _MOST_COLUMNS or isinstance(exog, LazyMatrix):
            return None
        rows = spread_rows(n, _PART)
        centre = (part := exog[rows]).mean(axis=0)
        deviation = part.std(axis=0)
        if not (deviation > 1e-3 * np.abs(centre)).all() or event[rows].sum() < 20 * p:
            return None
        values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(part.T)))
        if values[0] < 1e-6:
            return None
        matrix, gram = vectors / np.sqrt(values) / deviation[:, None], np.zeros((p, p))
        for block in cached_blocks(n, p):
            centred = exog[block] - centre
            gram += centred.T @ centred
        sizes = np.linalg.eigvalsh(matrix.T @ gram @ matrix / n)
        return cls(rows, centre, matrix) if sizes[0] > 0.5 and sizes[-1] < 2 else None

    def design(self, exog: Floats) -> Any:
        return Whitened(exog, self.centre, self.matrix)

    def to_internal(self, coef: Floats) -> Floats:
        return np.asarray(np.linalg.solve(self.matrix, coef), float)


def spread_rows(n_rows: int, count: int) -> Ints:
    """About so many rows, evenly spread but on no period that the data might have."""
    step = n_rows / min(count, n_rows)
    jitter = np.arange(min(count, n_rows)) * (5**0.5 - 1) / 2 % 1
    rows = ((np.arange(len(jitter)) + jitter) * step).astype(np.intp)
    return rows[np.diff(rows, prepend=-1) > 0]
