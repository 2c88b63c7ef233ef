"""Kernel-weighted sums over neighbouring residuals, in one sweep each way."""

from libc.math cimport fabs

import numpy as np


def triangular_sums(
    const double[::1] position, const Py_ssize_t[::1] stratum, const double[:, ::1] values,
    double width,
):
    """out_i = sum_j K(position_i - position_j) values_j over the other rows j of i's stratum.

    K is the triangular density on (-width, width). Rows are sorted by stratum, then position.
    """
    cdef Py_ssize_t n = values.shape[0], p = values.shape[1], i, j, edge, way, side, _count
    cdef double[:, ::1] out = np.zeros((n, p))
    # The window's sum of values, and of values times distance from the current row.
    cdef double[::1] total = np.zeros(p), moment = np.zeros(p)
    cdef double distance
    with nogil:
        for side in range(2):
            way = 1 - 2 * side
            i = edge = side * (n - 1)
            for j in range(p):
                total[j] = moment[j] = 0
            for _count in range(n - 1):
                i += way
                distance = fabs(position[i] - position[i - way])
                if stratum[i] != stratum[i - way] or distance >= width:
                    edge = i
                    for j in range(p):
                        total[j] = moment[j] = 0
                    continue
                for j in range(p):
                    total[j] += values[i - way, j]
                    moment[j] += distance * total[j]
                while fabs(position[i] - position[edge]) >= width:
                    distance = fabs(position[i] - position[edge])
                    for j in range(p):
                        total[j] -= values[edge, j]
                        moment[j] -= distance * values[edge, j]
                    edge += way
                for j in range(p):
                    out[i, j] += (total[j] - moment[j] / width) / width
    return np.asarray(out)
