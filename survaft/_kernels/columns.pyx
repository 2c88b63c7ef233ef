"""Column moments and scaled copies, in one pass each."""

import numpy as np


def moments(const double[:, ::1] matrix, const double[::1] weights):
    """Weighted sums of each column's distance from its first entry, and of the squares."""
    cdef Py_ssize_t n = matrix.shape[0], p = matrix.shape[1], i, j
    cdef double[::1] first = np.zeros(p), second = np.zeros(p)
    cdef double gap, weight
    with nogil:
        for i in range(n):
            weight = weights[i]
            for j in range(p):
                gap = matrix[i, j] - matrix[0, j]
                first[j] += weight * gap
                second[j] += weight * gap * gap
    return np.asarray(first), np.asarray(second)


def scaled_transpose(
    const double[:, ::1] matrix, const double[::1] centre, const double[::1] factor,
    double[:, :] out,
):
    """out = ((matrix - centre) factor)', written in tiles that stay in the cache."""
    cdef Py_ssize_t n = matrix.shape[0], p = matrix.shape[1], i, j, top, _tile
    with nogil:
        for _tile in range((n + 31) // 32):
            top = 32 * _tile
            for j in range(p):
                for i in range(top, min(top + 32, n)):
                    out[j, i] = (matrix[i, j] - centre[j]) * factor[j]
