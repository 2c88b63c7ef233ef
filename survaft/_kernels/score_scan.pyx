"""One column's rank score and its martingale variance, in a pass over the sorted rows."""

import numpy as np

from libc.math cimport pow, sqrt


def standard_scores(
    const Py_ssize_t[:, :, ::1] order,
    const double[:, ::1] x,
    const double[::1] weights,
    const unsigned char[::1] event,
    const Py_ssize_t[::1] strata,
    double rho,
):
    """For each k and j, the score of x[j] with the rows in order[k, j], over its deviation.

    The variance is for weights that count rows. A negative ``rho`` stands for Gehan's weights.
    """
    cdef double[:, ::1] z = np.zeros((order.shape[0], order.shape[1]))
    cdef Py_ssize_t k, j, i, row, stratum
    cdef double w, at_risk, first, second, mean, factor, score, variance
    cdef double own_score, own_variance, survival
    with nogil:
        for k in range(order.shape[0]):
            for j in range(order.shape[1]):
                score = variance = 0
                i = order.shape[2] - 1
                while i >= 0:
                    stratum = strata[order[k, j, i]]
                    at_risk = first = second = own_score = own_variance = 0
                    while i >= 0 and strata[order[k, j, i]] == stratum:
                        row = order[k, j, i]
                        w = weights[row]
                        at_risk += w
                        first += w * x[j, row]
                        second += w * x[j, row] * x[j, row]
                        if event[row]:
                            if rho > 0:  # every later event's weight has this step in it
                                survival = pow(1 - w / at_risk, rho)
                                own_score *= survival
                                own_variance *= survival * survival
                            mean, factor = first / at_risk, at_risk if rho < 0 else 1
                            own_score += w * factor * (mean - x[j, row])
                            own_variance += w * factor * factor * (second / at_risk - mean * mean)
                        i -= 1
                    score += own_score
                    variance += own_variance
                if variance > 0:
                    z[k, j] = score / sqrt(variance)
    return np.asarray(z)
