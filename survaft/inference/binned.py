"""Gehan's sandwich for many rows, in two passes with no sort and no copy of the design.

The residuals are cut into a few thousand bins, and each row takes its bin's risk set for its own.
"""

from __future__ import annotations

from typing import Any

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

_BINS, _CELLS, _PART = 2048, 2**16, 100_000


def _bins(resid: Floats, seen: Floats) -> tuple[Ints, Floats] | None:
    """Of about equal counts among the sorted ``seen``, and their middles. None if too coarse."""
    low, high = seen[[len(seen) // 4000, -1 - len(seen) // 4000]]
    if not high > low:
        return None
    edges = np.linspace(low, high, _CELLS)
    of_cell = np.minimum(np.searchsorted(seen, edges) * _BINS // len(seen), _BINS - 1)
    if np.diff(of_cell).max() > 2:
        return None
    bins = np.empty(len(resid), dtype=np.intp)
    for rows in row_blocks(len(resid), 100):
        cells = np.clip((resid[rows] - low) * ((_CELLS - 1) / (high - low)) + 0.5, 0, _CELLS - 1)
        bins[rows] = of_cell[cells.astype(np.intp)]
    return bins, seen[((np.arange(_BINS) + 0.5) * len(seen) / _BINS).astype(np.intp)]


def binned_sandwich(
    sample: Sample, design: Any, resid: Floats
) -> tuple[Floats, Floats, Floats] | None:
    """The slope, and the robust and martingale variances. None if they need the rows' own sets."""
    if any(each is not None for each in (sample.strata, sample.cluster, sample.counts)):
        return None
    rows, (n, p), signed = spread_rows(len(sample), _PART), design.shape, sample.signed_shares
    part = RiskSets(
        Sample(resid[rows], sample.event[rows], np.empty((len(rows), 0)), sample.weights[rows]),
        resid[rows],
    )
    if (found := _bins(resid, part.resid)) is None:
        return None
    (bins, middles), sums = found, np.zeros((2, _BINS, 1 + p))
    width = bandwidth(part) * (part.event.sum() / sample.n_events) ** (1 / 3)
    for block in cached_blocks(n, p):
        binned_sums(design[block], bins[block], signed[block], sums)
    everyone, events = sums.sum(axis=0), sums[1]
    at_risk, passed = (
        everyone[::-1].cumsum(axis=0)[::-1] - everyone / 2,
        events.cumsum(axis=0) - events / 2,
    )
    near_risk, near_events = (
        triangular_sums(middles, np.zeros(_BINS, np.intp), each, width) + each / width
        for each in (everyone, events)
    )
    squares = events[:, 0] * at_risk[:, 0] / n
    # By event and bin: a row's influence is w (own x + rest), and its other two weights.
    own = np.concatenate([-passed[:, 0], at_risk[:, 0] - passed[:, 0]])
    rest = np.vstack([passed[:, 1:], passed[:, 1:] - at_risk[:, 1:]])
    steep = np.concatenate([near_events[:, 0], near_events[:, 0] + near_risk[:, 0]])
    varied = np.tile(squares.cumsum() - squares / 2, 2)
    slope, robust, martingale = np.zeros((3, p, p))
    for block in cached_blocks(n, p):
        x, w, kind = design[block], np.abs(signed[block]), bins[block] + _BINS * sample.event[block]
        terms = x * (w * own[kind])[:, None]
        terms += rest.take(kind, axis=0) * w[:, None]
        robust += terms.T @ terms
        slope += (x.T * (w * steep[kind])) @ x
        martingale += (x.T * (w * varied[kind])) @ x
    cross = events[:, 1:].T @ near_risk[:, 1:]
    means = weighted_gram(at_risk[:, 1:], events[:, 0] / n)
    return slope - cross - cross.T, robust, martingale - means
