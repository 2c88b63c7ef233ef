"""Running sums over subjects' rows, and over stretches of sorted positions.

Both serve start-stop data. A subject's clock adds up the time spent in its earlier rows, and a row
is at risk over a stretch of the sorted residuals. Each sum takes time linear in the rows.
"""

import numpy as np


def sums_so_far(const double[:, ::1] values, const unsigned char[::1] opens):
    """Return for each row the sum of the earlier rows of its run. ``opens`` marks a run's first."""
    cdef Py_ssize_t n = values.shape[0]
    cdef Py_ssize_t p = values.shape[1]
    cdef Py_ssize_t i, j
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
    """Return out_i = sum_k values_k 1(start_k <= i < stop_k), for each position i.

    Each row is added at its start and subtracted at its stop, and a cumulative sum does the rest.
    """
    cdef Py_ssize_t n = values.shape[0]
    cdef Py_ssize_t p = values.shape[1]
    cdef Py_ssize_t i, j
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
