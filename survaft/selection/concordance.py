"""Weighted concordance in n log n."""

from __future__ import annotations

import numpy as np

from survaft._kernels.dominance import sums_before
from survaft._typing import Floats
from survaft.data.sample import Sample


def concordance(
    sample: Sample, predicted: Floats, event_weights: Floats | None = None
) -> tuple[float, Floats]:
    """The share of comparable pairs whose longer survivor has the larger prediction.

    A pair is comparable if one row has an event and the other, in its stratum, is seen to outlive
    it. Tied predictions count half. Also returns each row's influence on the share. It is NaN if no
    pair is comparable.
    """
    n, w = len(sample), sample.shares
    a = w * sample.event * (1 if event_weights is None else event_weights)
    comparable, concordant = np.zeros(n), np.zeros(n)
    strata = np.zeros(n, dtype=np.intp) if sample.strata is None else sample.strata
    key = 2 * np.unique(sample.log_time, return_inverse=True)[1] + ~sample.event
    order = np.lexsort((key, strata))
    # Equal predictions can differ by rounding, and must still count as tied.
    values, rank = np.unique(predicted, return_inverse=True)
    predicted = np.cumsum(np.diff(values, prepend=values[0]) > 1e-12 * np.ptp(values))[rank]
    total = agreeing = 0.0
    for rows in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
        rank = np.unique(predicted[rows], return_inverse=True)[1]
        earlier, lower = sums_before(key[rows], rank, a[rows])
        back = rows[::-1]
        later, higher = sums_before(-key[back], rank.max() - rank[::-1], w[back])
        comparable[rows] = w[rows] * earlier + a[rows] * later[::-1]
        concordant[rows] = w[rows] * lower + a[rows] * higher[::-1]
        total += float(w[rows] @ earlier)
        agreeing += float(w[rows] @ lower)
    if total == 0:
        return np.nan, np.full(n, np.nan)
    return float(agreeing / total), (concordant - agreeing / total * comparable) / total
