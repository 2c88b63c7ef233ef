"""Sorting residuals, faster than ``argsort`` on long data.

NumPy sorts integers several times faster than it finds an order. So each value is scaled to an
integer, and its row number is stored in the last bits. The few values that only those bits would
have told apart are put right afterwards.
"""

from __future__ import annotations

import numpy as np

from survaft._kernels.rank_dual import packed
from survaft._typing import Floats, Ints

_MANY_VALUES = 2000
"""Below this many values, the fixed cost of packing outweighs the faster sort."""
_LEAST_SPREAD = 1e-250
"""A smaller range of values could overflow the factor that scales them to integers."""
_REPAIR_PASSES = 8
"""After this many passes of swaps, a stable sort of the nearly sorted values finishes the job."""


def ordered(values: Floats, strata: Ints | None = None) -> tuple[Ints, Floats]:
    """Return the order of the rows by stratum and then value, and the values in that order."""
    n = len(values)
    if n < _MANY_VALUES:
        return _plain_order(values, strata)
    low = values.min()
    spread = float(values.max() - low)
    if not _LEAST_SPREAD < spread < np.inf:
        return _plain_order(values, strata)
    order = _approximate_order(values, low, spread)
    order, in_order = _repaired(order, values.take(order))
    if strata is None:
        return order, in_order
    # NumPy's stable sort of small integer types is a radix sort, which takes linear time.
    by_stratum = strata[order].astype(np.min_scalar_type(strata.max())).argsort(kind="stable")
    return order[by_stratum], in_order[by_stratum]


def _plain_order(values: Floats, strata: Ints | None) -> tuple[Ints, Floats]:
    order = values.argsort() if strata is None else np.lexsort((values, strata))
    return order, values[order]


def _approximate_order(values: Floats, low: float, spread: float) -> Ints:
    """Sort integer keys that have a value in their high bits, and its row in their low bits."""
    bits = len(values).bit_length()
    keys = packed(np.ascontiguousarray(values), low, 2.0 ** (62 - bits) / spread, bits)
    keys.sort()
    keys &= np.uint64(2**bits - 1)
    return keys.view(np.int64).astype(np.intp, copy=False)


def _repaired(order: Ints, values: Floats) -> tuple[Ints, Floats]:
    """Finish sorting nearly sorted values, and their order with them. Both may be overwritten."""
    for _ in range(_REPAIR_PASSES):
        wrong = np.flatnonzero(values[1:] < values[:-1])
        if not len(wrong):
            return order, values
        wrong = wrong[np.diff(wrong, prepend=-2) > 1]  # swaps in one pass may not overlap
        for each in (order, values):
            each[wrong], each[wrong + 1] = each[wrong + 1], each[wrong]
    again = values.argsort(kind="stable")
    return order[again], values[again]
