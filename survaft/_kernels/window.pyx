"""Kernel-weighted sums over neighbouring residuals, for the slope of a rank score.

    out_i = sum_{j != i} K(position_i - position_j) values_j,  K(d) = (1 - |d| / width)_+ / width

K is the triangular density, and j runs over i's stratum. On one side of i, K is linear in the
distance, so the sum needs only the total of the values in the window and the total of values times
distance. Both are updated as the window slides, so a sweep each way gives all the sums in O(n).
"""

from libc.math cimport fabs

import numpy as np


def triangular_sums(
    const double[::1] position, const Py_ssize_t[::1] stratum, const double[:, ::1] values,
    double width,
):
    """Return ``out``, for each column of ``values``. Rows are sorted by stratum, then position."""
    cdef Py_ssize_t n = values.shape[0]
    cdef Py_ssize_t p = values.shape[1]
    cdef Py_ssize_t i, j, edge, direction, side, _count
    cdef double[:, ::1] out = np.zeros((n, p))
    # The window's sum of values, and of values times distance from the current row.
    cdef double[::1] total = np.zeros(p)
    cdef double[::1] moment = np.zeros(p)
    cdef double distance
    with nogil:
        for side in range(2):
            direction = 1 - 2 * side  # up, and then down
            i = edge = side * (n - 1)  # ``edge`` is the window's furthest row
            for j in range(p):
                total[j] = moment[j] = 0
            for _count in range(n - 1):
                i += direction
                distance = fabs(position[i] - position[i - direction])
                if stratum[i] != stratum[i - direction] or distance >= width:
                    edge = i
                    for j in range(p):
                        total[j] = moment[j] = 0
                    continue
                for j in range(p):
                    total[j] += values[i - direction, j]
                    moment[j] += distance * total[j]
                while fabs(position[i] - position[edge]) >= width:
                    distance = fabs(position[i] - position[edge])
                    for j in range(p):
                        total[j] -= values[edge, j]
                        moment[j] -= distance * values[edge, j]
                    edge += direction
                for j in range(p):
                    out[i, j] += (total[j] - moment[j] / width) / width
    return np.asarray(out)
