"""Rank scores with induced smoothing: each pair's indicator becomes a normal probability."""

from libc.math cimport M_SQRT1_2, erfc, fabs, sqrt

import numpy as np

# Pairs this many standard deviations apart count as ordered: the error is below 1e-9.
cdef double FAR = 6


def smoothing_corrections(
    const double[::1] resid, const Py_ssize_t[::1] stratum, const double[::1] weight,
    const Py_ssize_t[::1] rows, const double[:, ::1] scaled,
):
    """What smoothing adds to sum_j w_j 1(e_j >= e_i) (1, z_j), for each of the given rows i.

    The indicator becomes Phi((e_j - e_i) / ||z_j - z_i||), where z is the row of ``scaled``. The
    sample is sorted by stratum, then residual.
    """
    cdef Py_ssize_t n = scaled.shape[0], p = scaled.shape[1], k, i, j, c, way, side
    cdef double[:, ::1] out = np.zeros((rows.shape[0], p + 1))
    cdef double[::1] radius = np.sqrt(np.einsum("ij,ij->i", scaled, scaled))
    cdef double widest = np.max(radius), apart, square, change
    with nogil:
        for k in range(rows.shape[0]):
            i = rows[k]
            for side in range(2):
                way = 1 - 2 * side
                j = i + way
                while 0 <= j < n and stratum[j] == stratum[i]:
                    apart = fabs(resid[j] - resid[i])
                    if apart > FAR * (radius[i] + widest):
                        break
                    square = 0
                    for c in range(p):
                        square += (scaled[j, c] - scaled[i, c]) * (scaled[j, c] - scaled[i, c])
                    if apart * apart < FAR * FAR * square:
                        change = weight[j] * erfc(M_SQRT1_2 * apart / sqrt(square)) / 2
                        if resid[j] >= resid[i]:
                            change = -change
                        out[k, 0] += change
                        for c in range(p):
                            out[k, c + 1] += change * scaled[j, c]
                    j += way
    return np.asarray(out)
