"""The smoothed partial rank objective of Dai and Li (2013), in a loop over pairs that stores none.

    R(s) = sum_{i != k} a_i w_k 1(time_i <= time_k) sigmoid(s_k - s_i)

The scores s are in bandwidths, w is ``weight``, and a is ``event_weight``, which is 0 for a
censored row. With q the sigmoid of a pair and c = a_i w_k, its term has the derivatives

    c q (1 - q)  and  c q (1 - q) (1 - 2q)

in s_k - s_i. Rows are sorted by score, so pairs far apart are only counted. The others use
q = exp(s_k) / (exp(s_k) + exp(s_i)), which takes one exponential for each row, not each pair.
"""

from libc.math cimport exp, fabs
from libc.stdlib cimport free, malloc

from .blas cimport add_scaled, dot, rmatvec
from .sorting cimport Entry, sort_descending

from . cimport clones  # no-cython-lint

import numpy as np

cdef extern from *:
    """
    /* One row against n others. level[k] is exp(s_k - origin), so the sigmoid needs no exp, and
       eight separate sums let the compiler vectorize without reordering any one of them.
       sums gets the pairs' total and its derivative in minus the row's own score. Each pair's first
       derivative is added to slope, and its second is written to curvature. */
    SURVAFT_CLONES static void survaft_pairs(
        Py_ssize_t n, const double *__restrict level, const double *__restrict time,
        const double *__restrict weight, double own_level, double own_time, double own_weight,
        double *__restrict slope, double *__restrict curvature, double *__restrict sums)
    {
        double value[8] = {0}, pull[8] = {0};
        for (Py_ssize_t start = 0; start < n; start += 8)
            for (int lane = 0; lane < 8; lane++) {
                Py_ssize_t k = start + lane;
                double later = time[k] >= own_time ? own_weight : 0.0;
                double inverse = 1.0 / (level[k] + own_level);
                double up = level[k] * inverse, down = own_level * inverse;
                double pair = later * weight[k] * up;
                value[lane] += pair;
                pull[lane] += pair * down;
                slope[k] += pair * down;
                curvature[k] = pair * down * (down - up);
            }
        sums[0] = sums[1] = 0;
        for (int lane = 0; lane < 8; lane++) {
            sums[0] += value[lane];
            sums[1] += pull[lane];
        }
    }
    """
    void survaft_pairs(
        Py_ssize_t n, const double* level, const double* time, const double* weight,
        double own_level, double own_time, double own_weight, double* slope, double* curvature,
        double* sums,
    ) noexcept nogil

# Beyond this many bandwidths, a sigmoid is within 1e-12 of 0 or 1.
cdef double FAR = 28
# Exponents are kept above minus this, so that a sum of two levels and its inverse are both finite.
cdef double MAX_EXPONENT = 300
# Pairs, times the columns worked on, between two checks for Ctrl-C.
cdef double WORK_BETWEEN_CHECKS = 5e7

cdef enum:
    # The separate sums in ``survaft_pairs``, whose n must be a multiple of this.
    LANES = 8


cdef class PairSums:
    """R and its derivatives for one sample.

    ``time_rank`` numbers the distinct times from 0. An instance serves one thread.
    """

    cdef const Py_ssize_t[::1] time_rank
    cdef const double[::1] weight, event_weight
    cdef Entry* items
    cdef double[::1] level, time, sorted_weight, slope, curvature, diagonal, tree, ones
    cdef Py_ssize_t n
    cdef object checkpoint

    def __init__(self, time_rank, weight, event_weight, checkpoint):
        cdef Py_ssize_t i
        self.time_rank = time_rank
        self.weight = weight
        self.event_weight = event_weight
        self.n = len(weight)
        self.checkpoint = checkpoint
        self.items = <Entry*> malloc(2 * self.n * sizeof(Entry))
        if self.items == NULL:
            raise MemoryError()
        # Rows of weight zero pad the vector loop.
        self.level, self.time, self.sorted_weight = np.zeros((3, self.n + LANES))
        self.slope, self.curvature, self.diagonal, self.tree = np.zeros((4, self.n + LANES))
        self.ones = np.ones(self.n)
        for i in range(self.n):
            self.items[i].row = i

    def __dealloc__(self):
        free(self.items)

    def evaluate(self, const double[::1] score):
        """Return R, and its gradient in the scores."""
        return self.sums(score, None)

    def hessian(self, const double[::1] score, const double[:, ::1] design):
        """Return the Hessian of R in b, where the scores are ``design`` times b."""
        return self.sums(score, design)

    cdef sums(self, const double[::1] score, const double[:, ::1] design):
        """Return R and its gradient if ``design`` is None, and otherwise the Hessian."""
        if score.shape[0] != self.n:
            raise ValueError(f"Expected {self.n} scores, got {score.shape[0]}.")
        cdef double[::1] gradient = np.empty(self.n)
        cdef double[:, ::1] ordered = None, mixed = None
        cdef Py_ssize_t i
        cdef double value
        with nogil:
            for i in range(self.n):
                self.items[i].key = score[self.items[i].row]
            sort_descending(self.items, self.n, self.items + self.n)
        if design is not None:
            ordered, mixed = np.zeros((2, self.n, design.shape[1]))
            for i in range(self.n):
                ordered[i, :] = design[self.items[i].row, :]
        with nogil:
            value = self.sweep(ordered, mixed, design is not None)
            for i in range(self.n):
                gradient[self.items[i].row] = self.slope[i]
        if design is None:
            return value, np.asarray(gradient)
        # The sum of each pair's curvature times (x_k - x_i)(x_k - x_i)', multiplied out.
        rows = np.asarray(ordered)
        cross = rows.T @ np.asarray(mixed)
        return (rows.T * np.asarray(self.diagonal[:self.n])) @ rows - cross - cross.T

    cdef double sweep(
        self, double[:, ::1] ordered, double[:, ::1] mixed, bint with_hessian
    ) except? -1 nogil:
        """Return R from the sorted rows, and leave its gradient in ``slope``.

        ``with_hessian`` also sums each row's pairs' curvatures into ``diagonal``, and each event's
        curvatures times its partners' rows of the design, ``ordered``, into ``mixed``.
        """
        cdef Entry* items = self.items
        cdef Py_ssize_t n = self.n
        cdef Py_ssize_t i, k, row, at, top = 0, bottom = 0, n_levels = 0, length
        cdef double origin = items[0].key
        cdef double total = 0, own, work = 0
        cdef double sums[2]
        for i in range(n):
            self.time[i] = self.time_rank[items[i].row]
            self.sorted_weight[i] = self.weight[items[i].row]
        self.slope[:] = 0
        self.diagonal[:] = 0
        self.tree[:] = 0
        for i in range(n):
            row = items[i].row
            own = self.event_weight[row]
            if own == 0:
                continue
            # Rows far above count in full if they lived longer: a Fenwick tree over times.
            while items[top].key > items[i].key + FAR:
                at = n - self.time_rank[items[top].row]
                while at <= n:
                    self.tree[at] += self.sorted_weight[top]
                    at += at & -at
                top += 1
            at = n - self.time_rank[row]
            while at:
                total += own * self.tree[at]
                at -= at & -at
            # The positions [top, bottom) are within FAR of this row.
            while bottom < n and items[bottom].key >= items[i].key - FAR:
                bottom += 1
            length = (bottom - top + LANES - 1) // LANES * LANES
            # Exponents are taken from a nearby origin, and cut off, so none can overflow.
            if origin - items[i].key > MAX_EXPONENT / 2:
                origin = items[i].key
                n_levels = top
            for k in range(max(n_levels, top), top + length):
                self.level[k] = exp(max(items[k].key - origin, -MAX_EXPONENT)) if k < n else 1
            n_levels = max(n_levels, top + length)
            self.sorted_weight[i] = 0  # a row is not paired with itself
            survaft_pairs(
                length, &self.level[top], &self.time[top], &self.sorted_weight[top], self.level[i],
                self.time[i], own, &self.slope[top], &self.curvature[top], sums,
            )
            self.sorted_weight[i] = self.weight[row]
            total += sums[0]
            self.slope[i] -= sums[1]
            work += length * (1 + (ordered.shape[1] if with_hessian else 0))
            if with_hessian:
                length = min(length, n - top)
                add_scaled(length, 1, &self.curvature[top], &self.diagonal[top])
                self.diagonal[i] += dot(length, &self.curvature[top], &self.ones[0])
                rmatvec(
                    length, ordered.shape[1], &ordered[top, 0], &self.curvature[top], &mixed[i, 0]
                )
            if work > WORK_BETWEEN_CHECKS:
                work = 0
                with gil:
                    self.checkpoint()
        return total

    def influence(self, const double[::1] score, const double[:, ::1] design):
        """Return for each row the sum, over its pairs, of their terms in R's gradient in b."""
        cdef Py_ssize_t p = design.shape[1]
        cdef Py_ssize_t i, k, j
        cdef double[:, ::1] out = np.zeros((self.n, p))
        cdef double pair, term
        for i in range(self.n):
            if self.event_weight[i] == 0:
                continue
            self.checkpoint()
            with nogil:
                for k in range(self.n):
                    if self.time_rank[k] >= self.time_rank[i] and fabs(score[k] - score[i]) < FAR:
                        pair = exp(-fabs(score[k] - score[i]))
                        pair *= self.event_weight[i] * self.weight[k] / ((1 + pair) * (1 + pair))
                        for j in range(p):
                            term = pair * (design[k, j] - design[i, j])
                            out[i, j] += term
                            out[k, j] += term
        return np.asarray(out)
