"""One column's weighted log-rank score and its martingale variance, in a pass over sorted rows.

    U = sum_{i event} w_i phi_i (mean_i - x_i),    V = sum_{i event} w_i phi_i^2 variance_i

Here mean_i and variance_i are the weighted moments of x over row i's risk set: the rows of its
stratum from i on, in order of residual. The weight phi_i is the weight at risk for Gehan's score,
and otherwise the Kaplan-Meier survival just before i, to the power rho. These are the usual
formulas of the weighted log-rank test. Tied residuals are taken in the order given.
"""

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
    """Return z[k, j] = U / sqrt(V) for the column x[j], with the rows sorted as in order[k, j].

    The variance is for weights that count rows, and z is 0 where it is not positive. A negative
    ``rho`` stands for Gehan's weights.
    """
    cdef double[:, ::1] z = np.zeros((order.shape[0], order.shape[1]))
    cdef Py_ssize_t k, j, i, row, stratum
    cdef double w, at_risk, sum_x, sum_squares, mean, factor, score, variance
    cdef double stratum_score, stratum_variance, survival
    with nogil:
        for k in range(order.shape[0]):
            for j in range(order.shape[1]):
                score = variance = 0
                # From the highest residual down, so that each risk set extends the last.
                i = order.shape[2] - 1
                while i >= 0:
                    stratum = strata[order[k, j, i]]
                    at_risk = sum_x = sum_squares = stratum_score = stratum_variance = 0
                    while i >= 0 and strata[order[k, j, i]] == stratum:
                        row = order[k, j, i]
                        w = weights[row]
                        at_risk += w
                        sum_x += w * x[j, row]
                        sum_squares += w * x[j, row] * x[j, row]
                        if event[row]:
                            if rho > 0:  # every later event's weight has this step in it
                                survival = pow(1 - w / at_risk, rho)
                                stratum_score *= survival
                                stratum_variance *= survival * survival
                            mean = sum_x / at_risk
                            factor = at_risk if rho < 0 else 1
                            stratum_score += w * factor * (mean - x[j, row])
                            stratum_variance += (
                                w * factor * factor * (sum_squares / at_risk - mean * mean)
                            )
                        i -= 1
                    score += stratum_score
                    variance += stratum_variance
                if variance > 0:
                    z[k, j] = score / sqrt(variance)
    return np.asarray(z)
