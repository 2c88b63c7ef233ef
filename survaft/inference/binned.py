"""Gehan's sandwich for many rows, in two passes with no full sort and no copy of the design.

This is our own approximation to the slope A of ``rank_sandwich`` and the variances V_r and V_m of
``rank_variance``. The residuals are cut into a few thousand bins of about equal counts, and each
row takes its bin's risk set for its own. As in a life table, half of a bin's rows count as above
any one of them, and half as below.

The first pass sums w (1, x) in each bin, for events and for censored rows. Running totals then give
(R, Rx), the sums over those at risk at a bin, and (E, Ex), those over the events before it. A row's
influence term is

    u = w (event (R x - Rx) + Ex - E x).

The second pass sums u u', which is V_r, and the terms in x x' of A and V_m. Their other terms need
only the bins' totals.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from survaft._kernels.rank_dual import binned_sums
from survaft._kernels.window import triangular_sums
from survaft._runtime import cached_blocks, row_blocks
from survaft._typing import Floats, Ints
from survaft.data.implicit import spread_rows
from survaft.data.sample import Sample
from survaft.data.scaling import weighted_gram
from survaft.inference.rank_sandwich import bandwidth
from survaft.losses.risk_sets import RiskSets

_BINS = 2048
"""Only the pairs within a bin lose their order, which is about one pair in this many."""
_CELLS = 2**16
"""A residual's bin is looked up on an even grid of so many cells, which needs no search."""
_PART_ROWS = 100_000
"""The rows that are sorted to place the bins and set the bandwidth: about 50 for each bin."""
_TAIL_ONE_IN = 4000
"""The grid leaves out one in so many residuals at each end, lest outliers stretch its cells."""
_MOST_BINS_A_CELL = 2
"""If one cell spans more bins, the residuals are too tied or too peaked for the grid."""


class _RowFactors(NamedTuple):
    """What the second pass looks up for a row, at its bin, plus ``_BINS`` if it is an event.

    Its influence term is w (``influence_scale`` x + ``influence_shift``). It adds w x x' times
    ``slope`` to A, and times ``martingale`` to V_m.
    """

    influence_scale: Floats
    influence_shift: Floats
    slope: Floats
    martingale: Floats


def _bins(resid: Floats, part: Floats) -> tuple[Ints, Floats] | None:
    """Each residual's bin, and the bins' middles; or None if the grid is too coarse for them.

    The bins hold about equal counts of ``part``, which is a sorted subset of the residuals.
    """
    low, high = part[[len(part) // _TAIL_ONE_IN, -1 - len(part) // _TAIL_ONE_IN]]
    if not high > low:
        return None
    edges = np.linspace(low, high, _CELLS)
    bin_of_cell = np.minimum(np.searchsorted(part, edges) * _BINS // len(part), _BINS - 1)
    if np.diff(bin_of_cell).max() > _MOST_BINS_A_CELL:
        return None
    bins = np.empty(len(resid), dtype=np.intp)
    for rows in row_blocks(len(resid), 100):
        cells = np.clip((resid[rows] - low) * ((_CELLS - 1) / (high - low)) + 0.5, 0, _CELLS - 1)
        bins[rows] = bin_of_cell[cells.astype(np.intp)]
    return bins, part[((np.arange(_BINS) + 0.5) * len(part) / _BINS).astype(np.intp)]


def binned_sandwich(
    sample: Sample, design: Any, resid: Floats
) -> tuple[Floats, Floats, Floats] | None:
    """The slope, and the robust and martingale variances; or None if bins cannot serve.

    ``design`` need only give blocks of its rows, as a ``LazyMatrix`` does.
    """
    if any(each is not None for each in (sample.strata, sample.cluster, sample.counts)):
        return None
    n, p = design.shape
    rows = spread_rows(len(sample), _PART_ROWS)
    part = RiskSets(
        Sample(resid[rows], sample.event[rows], np.empty((len(rows), 0)), sample.weights[rows]),
        resid[rows],
    )
    binning = _bins(resid, part.resid)
    if binning is None:
        return None
    bins, middles = binning
    # The bandwidth shrinks as D^(-1/3), from the part's events to the whole sample's.
    width = bandwidth(part) * (part.event.sum() / sample.n_events) ** (1 / 3)

    # In all these sums, column 0 is the weight and the others are the weighted totals of x.
    sums = np.zeros((2, _BINS, 1 + p))
    for block in cached_blocks(n, p):
        binned_sums(design[block], bins[block], sample.signed_shares[block], sums)
    everyone = sums.sum(axis=0)
    events = sums[1]
    at_risk = everyone[::-1].cumsum(axis=0)[::-1] - everyone / 2
    earlier = events.cumsum(axis=0) - events / 2
    near_risk = _kernel_sums(middles, everyone, width)
    near_events = _kernel_sums(middles, events, width)
    squares = events[:, 0] * at_risk[:, 0] / n  # each bin's total of ``event_variances``

    factors = _RowFactors(
        influence_scale=np.concatenate([-earlier[:, 0], at_risk[:, 0] - earlier[:, 0]]),
        influence_shift=np.vstack([earlier[:, 1:], earlier[:, 1:] - at_risk[:, 1:]]),
        slope=np.concatenate([near_events[:, 0], near_events[:, 0] + near_risk[:, 0]]),
        martingale=np.tile(squares.cumsum() - squares / 2, 2),
    )
    slope, robust, martingale = _second_moments(sample, design, bins, factors)
    cross = events[:, 1:].T @ near_risk[:, 1:]
    squared_means = weighted_gram(at_risk[:, 1:], events[:, 0] / n)
    return slope - cross - cross.T, robust, martingale - squared_means


def _kernel_sums(middles: Floats, totals: Floats, width: float) -> Floats:
    """For each bin, the kernel-weighted sum of all the bins' ``totals``, its own included."""
    return triangular_sums(middles, np.zeros(_BINS, np.intp), totals, width) + totals / width


def _second_moments(
    sample: Sample, design: Any, bins: Ints, factors: _RowFactors
) -> tuple[Floats, Floats, Floats]:
    """The second pass: A's terms in x x', all of V_r, and V_m's terms in x x'."""
    n, p = design.shape
    slope, robust, martingale = np.zeros((3, p, p))
    for block in cached_blocks(n, p):
        x = design[block]
        w = np.abs(sample.signed_shares[block])
        key = bins[block] + _BINS * sample.event[block]
        influence = x * (w * factors.influence_scale[key])[:, None]
        influence += factors.influence_shift.take(key, axis=0) * w[:, None]
        robust += influence.T @ influence
        slope += (x.T * (w * factors.slope[key])) @ x
        martingale += (x.T * (w * factors.martingale[key])) @ x
    return slope, robust, martingale
