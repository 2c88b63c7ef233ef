"""The smoothed partial rank objective of Dai and Li (2013).

For scores s = x'b / bandwidth, it is a smoothed share of concordant pairs:

    R(s) = sum over i != k of a_i w_k 1(time_i <= time_k) sigmoid(s_k - s_i).

The weights w sum to one. a_i is w_i over the total weight of all pairs for an event, and else zero.

Few rows are summed pair by pair, in ``_kernels/partial_rank.pyx``. For many rows, our own method
approximates the sum in linear time. Each row is spread over a grid of scores by a quintic B-spline,
the grid is convolved with a table, and the result is read back by the same spline. The table is
chosen so that the three steps together give the sigmoid. See ``_kernels/sigmoid_grid.pyx``.
"""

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
"""From this many rows on, the grid is used. Below it, the exact loop over pairs is fast enough."""
_CELL = 0.5
"""The width of a cell of the grid, in bandwidths.

Each pair's sigmoid is then right to 1e-6, with errors that average out.
"""
_STRETCH = 64
"""Across an empty gap of this many cells, a sigmoid is 0 or 1 to about 1e-14."""
_TABLE_REACH = 42
"""The table runs this many cells either side of zero. The kernel's loops assume this length."""
_SOLVE_REACH = 120
"""The table is solved for out to this many cells, so that the edges do not disturb its middle."""


def pair_sums(sample: Sample) -> PairSums | GridSums:
    """Return the object that evaluates R and its derivatives on this sample's rows."""
    w = sample.shares
    time_rank = np.unique(sample.log_time, return_inverse=True)[1]
    pair_weight = 1 - w @ (w / sample.copies)  # all pairs, less each copy's pair with itself
    kind = PairSums if len(sample) < _MANY_ROWS else GridSums
    return kind(time_rank, w, w * sample.event / pair_weight, checkpoint)


@cache
def _tables() -> tuple[Floats, Floats]:
    """Return the table that the two splines smooth into the sigmoid, and their polynomials.

    ``splines[order, power, node]`` is a coefficient of a derivative of the weight on one of six
    nodes, as a polynomial in a row's place within its cell.
    """
    splines = np.zeros((3, 6, 6))
    # A B-spline is an alternating sum of truncated fifth powers, over 5! = 120.
    for node in range(6):
        for k in range(6 - node):
            power = np.polynomial.polynomial.polypow([5 - node - k, 1], 5)
            splines[0, :, node] += (-1) ** k * comb(6, k) / 120 * power
    for order in (1, 2):
        splines[order, :-1] = splines[order - 1, 1:] * np.arange(1, 6)[:, None] / _CELL
    # Spreading and reading each smooth by the spline's values at whole cells. Undo both.
    cells = np.arange(-_SOLVE_REACH, _SOLVE_REACH + 1)
    at_whole_cells = splines[0, 0, 2:]
    padding = np.zeros(len(cells) - len(at_whole_cells))
    smoothing = linalg.toeplitz(np.append(at_whole_cells, padding))
    table = linalg.solve(smoothing @ smoothing, special.expit(_CELL * cells))
    return table[np.abs(cells) <= _TABLE_REACH], splines


class GridSums:
    """R and its derivatives on a grid, in two sweeps through time.

    It has the methods of ``PairSums``, and holds the rows in order of time.
    """

    def __init__(
        self, time_rank: Ints, weight: Floats, event_weight: Floats, check: Callable[[], None]
    ) -> None:
        self._order = np.argsort(time_rank, kind="stable")
        self._stage = time_rank[self._order]
        self._check = check
        self._weight = weight[self._order]
        self._event_weight = event_weight[self._order]

    def _places(self, score: Floats) -> Floats:
        """Return the scores in cells from zero, in order of time, with long gaps shortened.

        Rows move only by whole cells, so the approximation stays a smooth function of the scores.
        """
        place = score[self._order] / _CELL
        spread = np.ptp(place)
        if not np.isfinite(spread):
            raise FloatingPointError("The scores of partial rank regression are not finite.")
        if spread < len(place):
            return place - np.floor(place.min())
        stretch, within = np.divmod(place, _STRETCH)
        used, which = np.unique(stretch, return_inverse=True)
        # Steps of at most two leave one empty stretch wherever there were several.
        renumbered = np.minimum(np.diff(used, prepend=used[0]), 2).cumsum()
        return _STRETCH * renumbered[which] + within

    def _sweep(self, place: Floats, x: Floats, order: int, later: bool) -> tuple[Floats, float]:
        """Sum a derivative of the pairs' sigmoids, times 1 and times x, over each row's partners.

        With ``later``, the partners of an event are the rows that live at least as long. Otherwise,
        the partners of a row are the events that come no later. For ``order`` 1, the second result
        is the total of the weighted sigmoids themselves.
        """
        if later:
            own, other = self._event_weight, self._weight
            direction = slice(None, None, -1)
        else:
            own, other = self._weight, self._event_weight
            direction = slice(None)
        values = np.column_stack([other, other[:, None] * x])
        table, splines = _tables()
        sums, total = earlier_sums(
            place=place[direction],
            stage=self._stage[direction],
            values=values[direction],
            factor=own[direction],
            table=table,
            splines=splines,
            order=order,
            checkpoint=self._check,
        )
        return sums[direction], total

    def _unsorted(self, values: Floats) -> Floats:
        out = np.empty_like(values)
        out[self._order] = values
        return out

    def evaluate(self, score: Floats) -> tuple[float, Floats]:
        """Return R, and its gradient in the scores."""
        place = self._places(score)
        no_columns = np.empty((len(score), 0))
        as_event, value = self._sweep(place, no_columns, order=1, later=True)
        as_survivor, _ = self._sweep(place, no_columns, order=1, later=False)
        # The sweep pairs each event with itself, where the sigmoid is a half.
        value -= float(self._weight @ self._event_weight) / 2
        return value, self._unsorted((as_event - as_survivor)[:, 0])

    def hessian(self, score: Floats, design: Floats) -> Floats:
        """Return the Hessian of R in the design's coefficients."""
        place = self._places(score)
        x = design[self._order]
        as_event, _ = self._sweep(place, x, order=2, later=True)
        as_survivor, _ = self._sweep(place, x[:, :0], order=2, later=False)
        cross = x.T @ as_event[:, 1:]
        return np.asarray((x.T * (as_event[:, 0] - as_survivor[:, 0])) @ x - cross - cross.T)

    def influence(self, score: Floats, design: Floats) -> Floats:
        """For each row, sum its pairs' terms in the gradient of R in the design's coefficients."""
        place = self._places(score)
        x = design[self._order]
        sums = self._sweep(place, x, order=1, later=False)[0]
        sums = sums - self._sweep(place, x, order=1, later=True)[0]
        return self._unsorted(sums[:, 1:] - sums[:, :1] * x)
