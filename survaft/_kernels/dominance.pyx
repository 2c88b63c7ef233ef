"""Weighted counts of ordered pairs, with a Fenwick tree."""

import numpy as np


def sums_before(const Py_ssize_t[::1] key, const Py_ssize_t[::1] rank, const double[::1] weight):
    """For each row, the weight of rows with a smaller key: all, and those of lower rank.

    Rows of equal rank count half. ``key`` is sorted, and ranks lie in [0, n).
    """
    cdef Py_ssize_t n = key.shape[0], i, at, added = 0
    cdef double[::1] tree = np.zeros(n + 1), same = np.zeros(n)
    cdef double[::1] everyone = np.empty(n), lower = np.empty(n)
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
            everyone[i], lower[i], at = total, same[rank[i]] / 2, rank[i]
            while at:
                lower[i] += tree[at]
                at -= at & -at
    return np.asarray(everyone), np.asarray(lower)
