"""The smoothed partial rank objective: over pairs for few rows, and on a grid for many."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from math import comb

import numpy as np
from scipy import linalg, special

from survaft._kernels.partial_rank import PairSums
from survaft._kernels.sigmoid_grid import earlier_sums
from survaft._runtime import checkpoint
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample

_MANY_ROWS = 1000
_CELL = 0.5
"""In bandwidths. Each pair's sigmoid is then right to 1e-6, with errors that average out."""
_STRETCH = 64
"""Cells. Rows with such an empty stretch between them are beyond each other's reach."""


def pair_sums(sample: Sample) -> PairSums | GridSums:
    w, kind = sample.shares, PairSums if len(sample) < _MANY_ROWS else GridSums
    time_rank = np.unique(sample.log_time, return_inverse=True)[1]
    return kind(time_rank, w, w * sample.event / (1 - w @ (w / sample.copies)), checkpoint)


@cache
def _tables() -> tuple[Floats, Floats]:
    """What the two splines smooth into the sigmoid; and their polynomials, by order and power."""
    splines = np.zeros((3, 6, 6))
    for node in range(6):
        for k in range(6 - node):
            power = np.polynomial.polynomial.polypow([5 - node - k, 1], 5)
            splines[0, :, node] += (-1) ** k * comb(6, k) / 120 * power
    for order in (1, 2):
        splines[order, :-1] = splines[order - 1, 1:] * np.arange(1, 6)[:, None] / _CELL
    smoothing = linalg.toeplitz(np.append(splines[0, 0, 2:], np.zeros(237)))
    table = linalg.solve(smoothing @ smoothing, special.expit(_CELL * np.arange(-120, 121)))
    return table[120 - 42 : 120 + 43].copy(), splines


class GridSums:
    """As ``PairSums``, in two sweeps through time."""

    def __init__(
        self, time_rank: Ints, weight: Floats, event_weight: Floats, check: Callable[[], None]
    ) -> None:
        self._order = np.argsort(time_rank, kind="stable")
        self._stage, self._check = time_rank[self._order], check
        self._weight, self._event_weight = weight[self._order], event_weight[self._order]

    def _places(self, score: Floats) -> Floats:
        """In cells, with long empty stretches closed up. The grid itself does not move."""
        place = score[self._order] / _CELL
        if not np.isfinite(spread := np.ptp(place)):
            raise FloatingPointError("The scores of partial rank regression are not finite.")
        if spread < len(place):
            return place - np.floor(place.min())
        stretch, within = np.divmod(place, _STRETCH)
        used, which = np.unique(stretch, return_inverse=True)
        return _STRETCH * np.minimum(np.diff(used, prepend=used[0]), 2).cumsum()[which] + within

    def _sweep(self, place: Floats, x: Floats, order: int, later: bool) -> tuple[Floats, float]:
        """For events, sums of 1 and x over the rows that live as long. Or else the converse."""
        own, other, way = self._event_weight, self._weight, slice(None, None, -1 if later else 1)
        own, other = (own, other) if later else (other, own)
        values = np.column_stack([other, other[:, None] * x])
        sums, total = earlier_sums(
            place[way], self._stage[way], values[way], own[way], *_tables(), order, self._check
        )
        return sums[way], total

    def _unsorted(self, values: Floats) -> Floats:
        out = np.empty_like(values)
        out[self._order] = values
        return out

    def evaluate(self, score: Floats) -> tuple[float, Floats]:
        place, none = self._places(score), np.empty((len(score), 0))
        (first, value), (second, _) = (self._sweep(place, none, 1, way) for way in (True, False))
        value -= float(self._weight @ self._event_weight) / 2  # a row with itself
        return value, self._unsorted((first - second)[:, 0])

    def hessian(self, score: Floats, design: Floats) -> Floats:
        place, x = self._places(score), design[self._order]
        first, second = self._sweep(place, x, 2, True)[0], self._sweep(place, x[:, :0], 2, False)[0]
        cross = x.T @ first[:, 1:]
        return np.asarray((x.T * (first[:, 0] - second[:, 0])) @ x - cross - cross.T)

    def influence(self, score: Floats, design: Floats) -> Floats:
        place, x = self._places(score), design[self._order]
        sums = self._sweep(place, x, 1, False)[0] - self._sweep(place, x, 1, True)[0]
        return self._unsorted(sums[:, 1:] - sums[:, :1] * x)
