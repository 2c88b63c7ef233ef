"""Weighted concordance in n log n."""

from __future__ import annotations

import numpy as np

from survaft._kernels.dominance import sums_before
from survaft._runtime import checkpoint
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample


def concordance(
    sample: Sample, predicted: Floats, event_weights: Floats | None = None, *, linear: bool = True
) -> tuple[float, Floats]:
    """The share of comparable pairs whose longer survivor has the larger prediction.

    A pair is comparable if one row has an event and the other, in its stratum, is seen to outlive
    it. Tied predictions count half. Also returns each row's influence on the share. It is NaN if no
    pair is comparable. Any offset is added to ``predicted``.
    """
    source, key, w, a = _ends(sample)
    a = a if event_weights is None else a * event_weights[source]
    comparable, concordant = np.zeros(len(key)), np.zeros(len(key))
    strata = sample.strata_or_zeros[source]
    order = np.lexsort((key, strata))
    # Equal predictions can differ by rounding, and must still count as tied. A ``linear`` predictor
    # near zero has the rounding of its larger terms. Others may span many orders of magnitude.
    values, rank = np.unique(sample.with_offset(predicted), return_inverse=True)
    size = np.maximum(np.abs(values), 10 * np.median(np.abs(values)) if linear else 0)
    levels = np.cumsum(np.diff(values, prepend=values[0]) > 1e-13 * size)[rank[source]]
    total = agreeing = 0.0
    for rows in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
        rank = np.unique(levels[rows], return_inverse=True)[1]
        earlier, lower = sums_before(key[rows], rank, a[rows])
        back = rows[::-1]
        later, higher = sums_before(-key[back], rank.max() - rank[::-1], w[back])
        comparable[rows] = w[rows] * earlier + a[rows] * later[::-1]
        concordant[rows] = w[rows] * lower + a[rows] * higher[::-1]
        total += float(w[rows] @ earlier)
        agreeing += float(w[rows] @ lower)
    if not total > 1e-14 * a.sum() * (len(source) > len(sample)):
        return np.nan, np.full(len(sample), np.nan)
    influence = (concordant - agreeing / total * comparable) / total
    return float(agreeing / total), np.asarray(np.bincount(source, influence), float)


def _ends(sample: Sample) -> tuple[Ints, Ints, Floats, Floats]:
    """Rows, codes of their times, and their weights at risk and as events.

    A late row comes again, censored at its start with its weight negated.
    """
    rows, w = np.arange(len(sample)), sample.shares
    if sample.span is None and sample.bounds is None:
        return rows, sample.time_order, w, w * sample.event
    if sample.bounds is not None:  # at risk until its left end, and an event at its right
        (left, right), events = sample.bounds.T, np.flatnonzero(sample.event)
        parts = [(rows, left, left < right, w, 0 * w)]
        parts.append((events, right[events], events < 0, 0 * w[events], w[events]))
    elif sample.span is not None:
        parts = [(rows, sample.span[:, 1], ~sample.event, w, w * sample.event)]
    if sample.span is not None:
        late = np.flatnonzero(sample.span[:, 0])
        parts.append((late, sample.span[late, 0], late >= 0, -w[late], 0 * w[late]))
    rows, times, outlives, w, a = map(np.concatenate, zip(*parts, strict=True))
    return rows, 2 * np.unique(times, return_inverse=True)[1] + outlives, w, a


def defined(value: float) -> float:
    if np.isnan(value):
        raise ValueError("No pair of rows is comparable: no event comes before another's time.")
    return value


def column_concordances(sample: Sample, columns: Floats) -> Floats:
    """The concordance of each column on its own, ignoring strata. 0.5 if no pair is comparable."""
    source, key, w, a = _ends(sample)
    order = np.argsort(key, kind="stable")
    key, w, a, order = key[order], w[order], a[order], source[order]
    out = np.empty(columns.shape[1])
    step = max(10**6 // len(key), 1)
    for start in range(0, len(out), step):
        checkpoint()
        block = np.ascontiguousarray(columns[order, start : start + step].T)
        for j, rank in enumerate(_dense_ranks(block), start):
            earlier, lower = sums_before(key, rank, a)
            out[j] = w @ lower / total if (total := w @ earlier) > 1e-15 else 0.5
    return out


def _dense_ranks(rows: Floats) -> Ints:
    order = np.argsort(rows, axis=1)
    ordered = np.take_along_axis(rows, order, axis=1)
    ranks = np.empty_like(order)
    steps = np.diff(ordered, axis=1, prepend=ordered[:, :1]) > 0
    np.put_along_axis(ranks, order, np.cumsum(steps, axis=1), axis=1)
    return ranks
