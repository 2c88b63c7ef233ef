"""Sums of sigmoids over all earlier rows, each in constant time.

A row is spread over six cells of a grid by a quintic B-spline, and is read back from eighty by
another. So the sums are smooth in the scores, and their derivatives are those of their values.
"""

from libc.math cimport floor

from . cimport clones  # no-cython-lint

import numpy as np

cdef extern from *:
    """
    SURVAFT_CLONES static void survaft_read(
        const double *__restrict table, const double *__restrict spline,
        const double *__restrict mass, Py_ssize_t stride, Py_ssize_t m, double *__restrict out)
    {
        double weight[80];
        for (int a = 0; a < 80; a++)
            weight[a] = spline[0] * table[a + 5] + spline[1] * table[a + 4]
                + spline[2] * table[a + 3] + spline[3] * table[a + 2]
                + spline[4] * table[a + 1] + spline[5] * table[a];
        for (Py_ssize_t j = 0; j < m; j++, mass += stride) {
            double sums[8] = {0};
            for (int a = 0; a < 80; a += 8)
                for (int lane = 0; lane < 8; lane++)
                    sums[lane] += weight[a + lane] * mass[a + lane];
            out[j] = ((sums[0] + sums[4]) + (sums[1] + sums[5]))
                + ((sums[2] + sums[6]) + (sums[3] + sums[7]));
        }
    }
    """
    void survaft_read(
        const double* table, const double* spline, const double* mass, Py_ssize_t stride,
        Py_ssize_t m, double* out,
    ) noexcept nogil

cdef Py_ssize_t ROWS_BETWEEN_CHECKS = 2_000_000


cdef inline void weights_at(const double* powers, double t, double* out) noexcept nogil:
    cdef int b, d
    for b in range(6):
        out[b] = powers[30 + b]
    for d in range(4, -1, -1):
        for b in range(6):
            out[b] = out[b] * t + powers[6 * d + b]


def earlier_sums(
    const double[:] place, const Py_ssize_t[:] stage, const double[:, :] values,
    const double[:] factor, const double[::1] table, const double[:, :, ::1] splines, int order,
    checkpoint,
):
    """factor_i sum_k values_k K(place_k - place_i), over the rows k of i's stage and earlier ones.

    Returns its derivative of this ``order`` in place_i; and if that is 1, the total of the first
    column of the sums themselves. Places are in cells, from zero. ``table`` has the coefficients of
    K from -42 to 42, and ``splines`` those of the powers of the splines and their derivatives.
    """
    cdef Py_ssize_t n = place.shape[0], m = values.shape[1], cells = int(np.max(place)) + 81
    cdef double[:, ::1] mass = np.zeros((m, cells)), out = np.zeros((n, m))
    # The mass above a window: that of the rows centred there, and what others spill across.
    cdef double[::1] tree = np.zeros(cells + 1), spill = np.zeros(cells)
    cdef Py_ssize_t i, j, cell, at, added = 0, period = ROWS_BETWEEN_CHECKS // (m + 10) + 1
    cdef double spline[6]
    cdef double total = 0, near, above
    cdef int b
    with nogil:
        for i in range(n):
            if i % period == period - 1:
                with gil:
                    checkpoint()
            while added < n and (added <= i or stage[added] == stage[i]):
                if values[added, 0] != 0:
                    cell = <Py_ssize_t> place[added]
                    weights_at(&splines[0, 0, 0], place[added] - floor(place[added]), spline)
                    for j in range(m):
                        for b in range(6):
                            mass[j, cell + 37 + b] += values[added, j] * spline[b]
                    above = 0
                    for b in range(5, 0, -1):
                        above += values[added, 0] * spline[b]
                        spill[cell + 36 + b] += above
                    at = cell + 37
                    while at:
                        tree[at] += values[added, 0]
                        at -= at & -at
                added += 1
            if factor[i] == 0:
                continue
            cell = <Py_ssize_t> place[i]
            weights_at(&splines[order, 0, 0], place[i] - cell, spline)
            survaft_read(&table[0], spline, &mass[0, cell], cells, m, &out[i, 0])
            for j in range(m):
                out[i, j] *= factor[i]
            if order == 1:
                weights_at(&splines[0, 0, 0], place[i] - cell, spline)
                survaft_read(&table[0], spline, &mass[0, cell], cells, 1, &near)
                above, at = spill[cell + 79], cell + 80
                while at <= cells:
                    above += tree[at]
                    at += at & -at
                total += factor[i] * (near + above)
    return np.asarray(out), total
