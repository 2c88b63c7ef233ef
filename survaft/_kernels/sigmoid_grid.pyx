"""Sums of sigmoids over all earlier rows, with no loop over pairs.

The objective of ``partial_rank.pyx`` and its derivatives are made of the sums

    sum_{k earlier than i} values_k K(place_k - place_i),

where K is the sigmoid and a place is a score in cells of a grid. Our own approximation of them is

    K(x - y) = sum_a sum_b B(x - a) table[a - b] B(y - b),

where B is the quintic B-spline, and a and b are nodes of the grid. ``losses/smoothed_ranks.py``
makes the table, and gives its accuracy. A row is spread over six nodes by one spline, and reads its
sum from a window of eighty through the other. Below that window K counts as 0, and above it as 1.
So the sums are smooth in the scores, and their derivatives are those of their values.
"""

from libc.math cimport floor

from . cimport clones  # no-cython-lint

import numpy as np

cdef extern from *:
    """
    /* One row's sums over its window, for m columns of mass that lie stride apart. The literals are
       WINDOW and SPLINE_NODES below. Eight separate sums let the compiler vectorize. */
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

cdef enum:
    # The nodes at which a quintic B-spline is not zero, and the coefficients of each of its pieces.
    SPLINE_NODES = 6
    # The nodes that a row reads, and how many of them lie on each side of its own six. With cells
    # of half a bandwidth, the sigmoid is within about 1e-8 of 0 or 1 beyond them.
    WINDOW = 80
    MARGIN = 37
    # Rows times columns between two checks for Ctrl-C, and a row's fixed cost in columns.
    WORK_BETWEEN_CHECKS = 2_000_000
    ROW_OVERHEAD = 10


cdef inline void weights_at(const double* powers, double t, double* out) noexcept nogil:
    """Write the six spline weights at the share t of a cell, by Horner's rule.

    Row d of the 6 by 6 ``powers`` has their coefficients of t^d.
    """
    cdef int b, d
    for b in range(SPLINE_NODES):
        out[b] = powers[SPLINE_NODES * (SPLINE_NODES - 1) + b]
    for d in range(SPLINE_NODES - 2, -1, -1):
        for b in range(SPLINE_NODES):
            out[b] = out[b] * t + powers[SPLINE_NODES * d + b]


def earlier_sums(
    const double[:] place, const Py_ssize_t[:] stage, const double[:, :] values,
    const double[:] factor, const double[::1] table, const double[:, :, ::1] splines, int order,
    checkpoint,
):
    """Return the derivatives of factor_i sum_k values_k K(place_k - place_i), and a total.

    Rows come grouped by ``stage``, and k runs over i's stage and those before it. The derivatives
    are of this ``order``, in row i's own score. If the order is 1, the total adds up the first
    column of the sums themselves, and otherwise it is 0.

    Places are in cells, from zero. ``table`` has the coefficients of K from -42 to 42, and
    ``splines`` those of the powers of the splines and their derivatives.
    """
    cdef Py_ssize_t n = place.shape[0]
    cdef Py_ssize_t m = values.shape[1]
    cdef Py_ssize_t cells = int(np.max(place)) + WINDOW + 1
    cdef double[:, ::1] mass = np.zeros((m, cells))
    cdef double[:, ::1] out = np.zeros((n, m))
    # The mass above a window has two parts. A Fenwick tree sums the rows whose nodes are all above
    # it, and ``spill`` has what the rows that straddle a node put above that node.
    cdef double[::1] tree = np.zeros(cells + 1)
    cdef double[::1] spill = np.zeros(cells)
    cdef Py_ssize_t period = WORK_BETWEEN_CHECKS // (m + ROW_OVERHEAD) + 1
    cdef Py_ssize_t i, j, cell, at, added = 0
    cdef double spline[SPLINE_NODES]
    cdef double total = 0, near, above
    cdef int b
    with nogil:
        for i in range(n):
            if i % period == period - 1:
                with gil:
                    checkpoint()
            # Spread the rows up to the end of this one's stage on the grid.
            while added < n and (added <= i or stage[added] == stage[i]):
                if values[added, 0] != 0:
                    cell = <Py_ssize_t> place[added]
                    weights_at(&splines[0, 0, 0], place[added] - floor(place[added]), spline)
                    for j in range(m):
                        for b in range(SPLINE_NODES):
                            mass[j, cell + MARGIN + b] += values[added, j] * spline[b]
                    above = 0
                    for b in range(SPLINE_NODES - 1, 0, -1):
                        above += values[added, 0] * spline[b]
                        spill[cell + MARGIN - 1 + b] += above
                    at = cell + MARGIN
                    while at:
                        tree[at] += values[added, 0]
                        at -= at & -at
                added += 1
            if factor[i] == 0:
                continue
            # Read this row's sums from its window, which starts at the node ``cell``.
            cell = <Py_ssize_t> place[i]
            weights_at(&splines[order, 0, 0], place[i] - cell, spline)
            survaft_read(&table[0], spline, &mass[0, cell], cells, m, &out[i, 0])
            for j in range(m):
                out[i, j] *= factor[i]
            if order == 1:
                weights_at(&splines[0, 0, 0], place[i] - cell, spline)
                survaft_read(&table[0], spline, &mass[0, cell], cells, 1, &near)
                above = spill[cell + WINDOW - 1]
                at = cell + WINDOW
                while at <= cells:
                    above += tree[at]
                    at += at & -at
                total += factor[i] * (near + above)
    return np.asarray(out), total
