"""Sorting residuals."""

from __future__ import annotations

import numpy as np

from survaft._kernels.rank_dual import packed
from survaft._typing import Floats, Ints

_FEW = 2000


def ordered(values: Floats, strata: Ints | None = None) -> tuple[Ints, Floats]:
    """The order by stratum and value, and the values in it.

    NumPy sorts integers several times faster than it finds an order, so positions ride along in
    their last bits. The few values that those would have told apart are put right afterwards.
    """
    n = len(values)
    if n < _FEW or not 1e-250 < (spread := float(values.max() - (low := values.min()))) < np.inf:
        order = values.argsort() if strata is None else np.lexsort((values, strata))
        return order, values[order]
    bits = n.bit_length()
    keys = packed(np.ascontiguousarray(values), low, 2.0 ** (62 - bits) / spread, bits)
    keys.sort()
    keys &= np.uint64(2**bits - 1)
    order = keys.view(np.int64).astype(np.intp, copy=False)
    found = values.take(order)
    for _ in range(8):
        if not len(wrong := np.flatnonzero(found[1:] < found[:-1])):
            break
        wrong = wrong[np.diff(wrong, prepend=-2) > 1]
        for each in (order, found):
            each[wrong], each[wrong + 1] = each[wrong + 1], each[wrong]
    else:
        again = found.argsort(kind="stable")
        order, found = order[again], found[again]
    if strata is None:
        return order, found
    again = strata[order].astype(np.min_scalar_type(strata.max())).argsort(kind="stable")
    return order[again], found[again]
