"""Harrell's concordance, with weights, in n log n time.

A pair (i, j) is comparable if i has an event and j, in the same stratum, is seen to outlive it.
With w_j the weight of a row at risk, and a_i that of an event,

    C = sum a_i w_j (1(p_j > p_i) + 1(p_j = p_i) / 2) / sum a_i w_j,

where p is the prediction and both sums are over the comparable pairs. C is a ratio, so a row's
influence on it is the concordant weight of its pairs, less C times their whole weight, over the
denominator. ``_kernels/dominance.pyx`` finds the sums in one pass through time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from survaft._kernels.dominance import sums_before
from survaft._runtime import checkpoint
from survaft._typing import Bools, Floats, Ints
from survaft.data.sample import Sample

_TIE_WIDTH = 1e-13
"""Predictions this close, relative to their size, differ by rounding only and count as tied."""
_TERM_SIZE = 10
"""The size of the terms in a linear predictor, as a multiple of its median absolute value.

It is a rough allowance: a predictor near zero has the rounding error of the terms that cancelled.
"""
_CANCELLATION = 1e-14
"""With late entry, the weight of the pairs is a difference of sums, and may not cancel exactly.

Below this share of the events' weight, it is taken as zero.
"""
_NO_PAIRS = 1e-15
"""The same allowance for the concordance of single columns, with weights that sum to one."""
_BLOCK_CELLS = 10**6
"""Columns are ranked in blocks of about this many values, which bounds the temporary memory."""


def concordance(
    sample: Sample, predicted: Floats, event_weights: Floats | None = None, *, linear: bool = True
) -> tuple[float, Floats]:
    """Return the concordance and each row's influence on it, or NaN if no pair is comparable.

    A larger prediction means longer survival, and any offset is added to ``predicted``. The pairs
    of each event are multiplied by its ``event_weights``. ``linear`` says that the predictions are
    a linear predictor, which decides how near two must be to count as tied.
    """
    source, key, w, a = _ends(sample)
    if event_weights is not None:
        a = a * event_weights[source]
    strata = sample.strata_or_zeros[source]
    order = np.lexsort((key, strata))
    levels = _tied_ranks(sample.with_offset(predicted), linear)[source]

    # The weight of the pairs that each row is in, as the event or as the survivor.
    comparable = np.zeros(len(key))
    concordant = np.zeros(len(key))
    total = agreeing = 0.0
    for rows in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
        rank = np.unique(levels[rows], return_inverse=True)[1]
        # The events before each row: all of them, and those with a lower prediction.
        earlier, lower = sums_before(key[rows], rank, a[rows])
        # The rows after each row: all of them, and those with a higher prediction.
        back = rows[::-1]
        later, higher = sums_before(-key[back], rank.max() - rank[::-1], w[back])
        comparable[rows] = w[rows] * earlier + a[rows] * later[::-1]
        concordant[rows] = w[rows] * lower + a[rows] * higher[::-1]
        total += float(w[rows] @ earlier)
        agreeing += float(w[rows] @ lower)

    has_repeats = len(source) > len(sample)
    least_total = _CANCELLATION * a.sum() if has_repeats else 0.0
    if not total > least_total:
        return np.nan, np.full(len(sample), np.nan)
    influence = (concordant - agreeing / total * comparable) / total
    return float(agreeing / total), np.asarray(np.bincount(source, influence), float)


def _tied_ranks(predicted: Floats, linear: bool) -> Ints:
    """Rank the predictions from zero, with one rank for those that differ only by rounding.

    A ``linear`` predictor near zero has the rounding of its larger terms. Other predictions may
    span many orders of magnitude, so each is judged by its own size.
    """
    values, position = np.unique(predicted, return_inverse=True)
    least_size = _TERM_SIZE * np.median(np.abs(values)) if linear else 0
    size = np.maximum(np.abs(values), least_size)
    is_new = np.diff(values, prepend=values[0]) > _TIE_WIDTH * size
    return np.cumsum(is_new, dtype=np.intp)[position]


class _Records(NamedTuple):
    """Points in time at which rows of the sample leave the risk set, or have an event."""

    rows: Ints
    times: Floats
    outlives: Bools
    """Whether the row is known to outlive an event at the same time."""
    weight_at_risk: Floats
    event_weight: Floats


def _ends(sample: Sample) -> tuple[Ints, Ints, Floats, Floats]:
    """Reduce any follow-up to right-censored records.

    This returns the row that each record came from, a code that sorts the records by time, and
    their weights at risk and as events.
    """
    rows = np.arange(len(sample))
    w = sample.shares
    if sample.bounds is not None:
        # A row is at risk until its left end, and an event at its right.
        left, right = sample.bounds.T
        events = np.flatnonzero(sample.event)
        never = np.zeros(len(events), dtype=bool)
        parts = [
            _Records(rows, left, left < right, w, np.zeros(len(rows))),
            _Records(events, right[events], never, np.zeros(len(events)), w[events]),
        ]
    elif sample.span is not None:
        parts = [_Records(rows, sample.span[:, 1], ~sample.event, w, w * sample.event)]
    else:
        return rows, sample.time_order, w, w * sample.event
    if sample.span is not None:
        # A late row comes again, censored at its start with its weight negated. That cancels its
        # pairs with the events before it entered.
        late = np.flatnonzero(sample.span[:, 0])
        always = np.ones(len(late), dtype=bool)
        parts.append(_Records(late, sample.span[late, 0], always, -w[late], np.zeros(len(late))))
    records = _Records(*map(np.concatenate, zip(*parts, strict=True)))
    key = 2 * np.unique(records.times, return_inverse=True)[1] + records.outlives
    return records.rows, key, records.weight_at_risk, records.event_weight


def defined(value: float) -> float:
    """Return a concordance, or raise an error if it is NaN for want of a comparable pair."""
    if np.isnan(value):
        raise ValueError("No pair of rows is comparable: no event comes before another's time.")
    return value


def column_concordances(sample: Sample, columns: Floats) -> Floats:
    """Return each column's own concordance, ignoring strata, or 0.5 if no pair is comparable."""
    source, key, w, a = _ends(sample)
    order = np.argsort(key, kind="stable")
    rows = source[order]
    key = key[order]
    w = w[order]
    a = a[order]
    out = np.empty(columns.shape[1])
    step = max(_BLOCK_CELLS // len(key), 1)
    for start in range(0, len(out), step):
        checkpoint()
        block = np.ascontiguousarray(columns[rows, start : start + step].T)
        for j, rank in enumerate(_dense_ranks(block), start):
            earlier, lower = sums_before(key, rank, a)
            total = w @ earlier
            out[j] = w @ lower / total if total > _NO_PAIRS else 0.5
    return out


def _dense_ranks(rows: Floats) -> Ints:
    """Rank the values within each row from zero, with one rank for ties and no gaps."""
    order = np.argsort(rows, axis=1)
    ordered = np.take_along_axis(rows, order, axis=1)
    ranks = np.empty_like(order)
    steps = np.diff(ordered, axis=1, prepend=ordered[:, :1]) > 0
    np.put_along_axis(ranks, order, np.cumsum(steps, axis=1), axis=1)
    return ranks
