"""Running sums over subjects' rows, and over stretches of sorted positions."""

import numpy as np


def sums_so_far(const double[:, ::1] values, const unsigned char[::1] opens):
    """For each row, the sum of the earlier rows of its run. ``opens`` marks each run's first."""
    cdef Py_ssize_t n = values.shape[0], p = values.shape[1], i, j
    cdef double[:, ::1] out = np.zeros((n, p))
    with nogil:
        for i in range(1, n):
            if not opens[i]:
                for j in range(p):
                    out[i, j] = out[i - 1, j] + values[i - 1, j]
    return np.asarray(out)


def covering_sums(
    const double[:, ::1] values, const Py_ssize_t[::1] start, const Py_ssize_t[::1] stop
):
    """out_i = the sum of the rows k with start_k <= i < stop_k."""
    cdef Py_ssize_t n = values.shape[0], p = values.shape[1], i, j
    cdef double[:, ::1] out = np.zeros((n + 1, p))
    with nogil:
        for i in range(n):
            for j in range(p):
                out[start[i], j] += values[i, j]
                out[stop[i], j] -= values[i, j]
        for i in range(1, n):
            for j in range(p):
                out[i, j] += out[i - 1, j]
    return np.asarray(out)[:n]
