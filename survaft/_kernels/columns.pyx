"""Column moments and scaled copies of a design, in one pass each.

The moments are taken about the first row, d_ij = x_ij - x_0j. The usual one-pass formula for the
variance then does not cancel when a column's mean is far larger than its spread.
"""

import numpy as np

cdef enum:
    # Rows transposed at a time, few enough that what is read of them stays in the cache.
    TILE_ROWS = 32


def moments(const double[:, ::1] matrix, const double[::1] weights):
    """Return sum_i w_i d_ij and sum_i w_i d_ij^2, for each column j."""
    cdef Py_ssize_t n = matrix.shape[0]
    cdef Py_ssize_t p = matrix.shape[1]
    cdef Py_ssize_t i, j
    cdef double[::1] first = np.zeros(p)
    cdef double[::1] second = np.zeros(p)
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
    """Set out[j, i] = (matrix[i, j] - centre[j]) factor[j]."""
    cdef Py_ssize_t n = matrix.shape[0]
    cdef Py_ssize_t p = matrix.shape[1]
    cdef Py_ssize_t i, j, top, _tile
    with nogil:
        for _tile in range((n + TILE_ROWS - 1) // TILE_ROWS):
            top = TILE_ROWS * _tile
            for j in range(p):
                for i in range(top, min(top + TILE_ROWS, n)):
                    out[j, i] = (matrix[i, j] - centre[j]) * factor[j]
