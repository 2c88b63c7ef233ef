"""Weighted counts of ordered pairs, from which concordance is computed. For each row i:

    everyone_i = sum_j w_j 1(key_j < key_i)
    lower_i    = sum_j w_j 1(key_j < key_i) [1(rank_j < rank_i) + 1(rank_j = rank_i) / 2]

Rows are added in order of key to a Fenwick tree (a binary indexed tree) over the ranks. It gives
the weight below any rank in O(log n), so all the sums take O(n log n).
"""

import numpy as np


def sums_before(const Py_ssize_t[::1] key, const Py_ssize_t[::1] rank, const double[::1] weight):
    """Return ``everyone`` and ``lower``. ``key`` is sorted, and ranks lie in [0, n)."""
    cdef Py_ssize_t n = key.shape[0]
    cdef Py_ssize_t i, at, added = 0
    cdef double[::1] tree = np.zeros(n + 1)
    cdef double[::1] same = np.zeros(n)
    cdef double[::1] everyone = np.empty(n)
    cdef double[::1] lower = np.empty(n)
    cdef double total = 0
    with nogil:
        for i in range(n):
            while key[added] < key[i]:
                total += weight[added]
                same[rank[added]] += weight[added]
                at = rank[added] + 1
                while at <= n:
                    tree[at] += weight[added]
                    at += at & -at
                added += 1
            everyone[i] = total
            lower[i] = same[rank[i]] / 2
            at = rank[i]
            while at:
                lower[i] += tree[at]
                at -= at & -at
    return np.asarray(everyone), np.asarray(lower)
