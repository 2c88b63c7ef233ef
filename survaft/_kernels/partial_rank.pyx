"""The smoothed partial rank objective, in a loop over pairs that stores none.

R(s) = sum over i != k of a_i w_k 1(time_i <= time_k) sigmoid(s_k - s_i), where a_i is w_i for an
event and 0 otherwise. Rows are sorted by score, so pairs far apart are only counted.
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
       eight separate sums let the compiler vectorize without reordering any one of them. */
    SURVAFT_CLONES static void survaft_pairs(
        Py_ssize_t n, const double *__restrict level, const double *__restrict time,
        const double *__restrict weight, double own_level, double own_time, double own_weight,
        double *__restrict slope, double *__restrict bend, double *__restrict sums)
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
                bend[k] = pair * down * (down - up);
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
        double own_level, double own_time, double own_weight, double* slope, double* bend,
        double* sums,
    ) noexcept nogil

# Beyond this many bandwidths, a sigmoid is within 1e-12 of 0 or 1.
cdef double FAR = 28
cdef double LIMIT = 300


cdef class PairSums:
    """``time_rank`` numbers the distinct times from 0. An instance serves one thread."""

    cdef const Py_ssize_t[::1] time_rank
    cdef const double[::1] weight, event_weight
    cdef Entry* items
    cdef double[::1] level, time, sorted_weight, slope, bend, diagonal, tree, ones
    cdef Py_ssize_t n
    cdef object checkpoint

    def __init__(self, time_rank, weight, event_weight, checkpoint):
        cdef Py_ssize_t i
        self.time_rank, self.weight, self.event_weight = time_rank, weight, event_weight
        self.n, self.checkpoint = len(weight), checkpoint
        self.items = <Entry*> malloc(2 * self.n * sizeof(Entry))
        if self.items == NULL:
            raise MemoryError()
        # Eight rows of weight zero pad the vector loop.
        self.level, self.time, self.sorted_weight = np.zeros((3, self.n + 8))
        self.slope, self.bend, self.diagonal, self.tree = np.zeros((4, self.n + 8))
        self.ones = np.ones(self.n)
        for i in range(self.n):
            self.items[i].row = i

    def __dealloc__(self):
        free(self.items)

    def evaluate(self, const double[::1] score):
        """R, and its gradient in the scores."""
        return self.sums(score, None)

    def hessian(self, const double[::1] score, const double[:, ::1] design):
        """In the design's coefficients."""
        return self.sums(score, design)

    cdef sums(self, const double[::1] score, const double[:, ::1] design):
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
        rows = np.asarray(ordered)
        cross = rows.T @ np.asarray(mixed)
        return (rows.T * np.asarray(self.diagonal[:self.n])) @ rows - cross - cross.T

    cdef double sweep(
        self, double[:, ::1] ordered, double[:, ::1] mixed, bint second
    ) except? -1 nogil:
        cdef Entry* items = self.items
        cdef Py_ssize_t i, k, row, at, top = 0, bottom = 0, known = 0, length, n = self.n
        cdef double total = 0, origin = items[0].key, own, work = 0
        cdef double sums[2]
        for i in range(n):
            self.time[i] = self.time_rank[items[i].row]
            self.sorted_weight[i] = self.weight[items[i].row]
        self.slope[:], self.diagonal[:], self.tree[:] = 0, 0, 0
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
            while bottom < n and items[bottom].key >= items[i].key - FAR:
                bottom += 1
            length = (bottom - top + 7) // 8 * 8
            # Exponents are taken from a nearby origin, and cut off, so none can overflow.
            if origin - items[i].key > LIMIT / 2:
                origin, known = items[i].key, top
            for k in range(max(known, top), top + length):
                self.level[k] = exp(max(items[k].key - origin, -LIMIT)) if k < n else 1
            known = max(known, top + length)
            self.sorted_weight[i] = 0
            survaft_pairs(
                length, &self.level[top], &self.time[top], &self.sorted_weight[top], self.level[i],
                self.time[i], own, &self.slope[top], &self.bend[top], sums,
            )
            self.sorted_weight[i] = self.weight[row]
            total += sums[0]
            self.slope[i] -= sums[1]
            work += length * (1 + (ordered.shape[1] if second else 0))
            if second:
                length = min(length, n - top)
                add_scaled(length, 1, &self.bend[top], &self.diagonal[top])
                self.diagonal[i] += dot(length, &self.bend[top], &self.ones[0])
                rmatvec(length, ordered.shape[1], &ordered[top, 0], &self.bend[top], &mixed[i, 0])
            if work > 5e7:
                work = 0
                with gil:
                    self.checkpoint()
        return total

    def influence(self, const double[::1] score, const double[:, ::1] design):
        """For each row, the sum over its pairs of their terms in the gradient of R."""
        cdef Py_ssize_t i, k, j, p = design.shape[1]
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
