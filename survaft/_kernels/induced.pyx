"""Rank scores with induced smoothing (Brown and Wang, 2005).

A rank score is made of the sums over risk sets, sum_j w_j 1(e_j >= e_i) (1, z_j). Smoothing
averages them over a normal perturbation of the coefficients. In coordinates z in which that
perturbation is standard normal, each indicator becomes

    Phi((e_j - e_i) / ||z_j - z_i||).

That differs from the indicator only for pairs with close residuals. So the caller takes the plain
sums from a sort, and this kernel adds the differences, walking outward from each row.
"""

from libc.math cimport M_SQRT1_2, erfc, fabs, sqrt

import numpy as np

# Pairs this many standard deviations apart count as ordered: the error is below 1e-9.
cdef double FAR = 6


def smoothing_corrections(
    const double[::1] resid, const Py_ssize_t[::1] stratum, const double[::1] weight,
    const Py_ssize_t[::1] rows, const double[:, ::1] scaled,
):
    """Return what smoothing adds to the sums over the risk set of each of the ``rows``.

    The rows of ``scaled`` are the z. The sample is sorted by stratum, then residual.
    """
    cdef Py_ssize_t n = scaled.shape[0]
    cdef Py_ssize_t p = scaled.shape[1]
    cdef Py_ssize_t k, i, j, c, direction, side
    cdef double[:, ::1] out = np.zeros((rows.shape[0], p + 1))
    cdef double[::1] radius = np.sqrt(np.einsum("ij,ij->i", scaled, scaled))
    cdef double widest = np.max(radius)
    cdef double distance, square, change
    with nogil:
        for k in range(rows.shape[0]):
            i = rows[k]
            for side in range(2):
                direction = 1 - 2 * side  # up, and then down
                j = i + direction
                while 0 <= j < n and stratum[j] == stratum[i]:
                    distance = fabs(resid[j] - resid[i])
                    # As ||z_j - z_i|| <= radius_i + widest, every row from here on is far.
                    if distance > FAR * (radius[i] + widest):
                        break
                    square = 0
                    for c in range(p):
                        square += (scaled[j, c] - scaled[i, c]) * (scaled[j, c] - scaled[i, c])
                    if distance * distance < FAR * FAR * square:
                        change = weight[j] * erfc(M_SQRT1_2 * distance / sqrt(square)) / 2
                        if resid[j] >= resid[i]:
                            change = -change
                        out[k, 0] += change
                        for c in range(p):
                            out[k, c + 1] += change * scaled[j, c]
                    j += direction
    return np.asarray(out)
