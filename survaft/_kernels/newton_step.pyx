"""Proximal Newton steps from the ties of a loss's last prox.

The curvature X'W(I - J)X is the scatter of X within tied blocks. A block of m rows gives m - 1
Helmert rows A, each a row less the mean of those before it, and the scatter is A'A.
"""

from libc.math cimport fabs, sqrt
from libc.string cimport memset

from .active_set cimport ActiveSetQP
from .blas cimport add_column_gram, add_scaled, cholesky, solve_factored
from .dual_qp cimport DualQP
from .penalty cimport PenaltyKernel
from .prox_loss cimport ProxLoss

import numpy as np


cdef class NewtonStep:
    def __init__(self, ProxLoss loss, const double[:, ::1] design, PenaltyKernel penalty):
        self.loss, self.design, self.penalty = loss, design, penalty
        self.k = design.shape[1]
        self.capacity = min(self.k, 2 * loss.n + 64)
        self.chunk = min(loss.n, max(self.k, 256))
        self.active_set = ActiveSetQP(self.capacity)
        self.chosen = np.empty(self.k, dtype=np.intc)
        self.rows = np.empty(<Py_ssize_t> self.chunk * self.k)
        self.gram = np.empty(<Py_ssize_t> self.capacity * self.capacity)
        self.mean, self.gradient, self.l1, self.coef, self.step = np.empty((5, self.k))
        self.work = 0

    cdef int direction(
        self, const double* coef, const double* gradient, double scale, double damping,
        double* step,
    ) except -1 nogil:
        """Minimize gradient'd + d'(scale A'A + damping I)d / 2 + P(coef + d). 0 on failure."""
        cdef int j
        if self.penalty.n_groups == 0:
            # A zero coefficient that is optimal for now sits this step out.
            self.n_chosen = 0
            for j in range(self.k):
                if coef[j] != 0 or fabs(gradient[j]) > self.penalty.l1[j]:
                    self.chosen[self.n_chosen] = j
                    self.n_chosen += 1
            if self.n_chosen <= self.capacity and (
                self.penalty.polyhedral or self.n_chosen <= 2 * self.count_ties() + 64
            ):
                return self.primal_direction(coef, gradient, scale, damping, step)
        return self.dual_direction(coef, gradient, scale, damping, step)

    cdef bint primal_direction(
        self, const double* coef, const double* gradient, double scale, double damping,
        double* step,
    ) noexcept nogil:
        cdef Py_ssize_t i, j, size = self.n_chosen
        cdef double* gram = &self.gram[0]
        self.fill_gram(scale, NULL)
        for i in range(size):
            j = self.chosen[i]
            gram[i * size + i] += damping + self.penalty.l2[j]
            self.gradient[i] = gradient[j] + self.penalty.l2[j] * coef[j]
            self.l1[i], self.coef[i] = self.penalty.l1[j], coef[j]
        if not self.active_set.solve(
            size, gram, &self.gradient[0], &self.l1[0], &self.coef[0], &self.step[0]
        ):
            return False
        memset(step, 0, self.k * sizeof(double))
        for i in range(size):
            step[self.chosen[i]] = self.step[i]
        return True

    cdef int dual_direction(
        self, const double* coef, const double* gradient, double scale, double damping,
        double* step,
    ) except -1 nogil:
        cdef Py_ssize_t i, j, k = self.k, m = self.count_ties()
        if self.dual_qp is None:
            with gil:
                self.dual_qp = DualQP(self.penalty, min(self.loss.n, k))
        self.n_chosen = k
        for j in range(k):
            self.chosen[j] = j
        self.work += <double> k * min(m, k) * min(m, k)
        if m <= k:
            self.rewind()
            self.next_rows(self.chunk, scale, NULL)
        else:
            # More ties than columns: a Cholesky factor has the same scatter in k rows.
            self.fill_gram(scale, NULL)
            damping /= 2
            for j in range(k):
                self.gram[j * k + j] += damping
            if not cholesky(k, &self.gram[0], k):
                return 0
            m = k
            for i in range(k):
                for j in range(k):
                    self.rows[i * k + j] = self.gram[i * k + j] if j >= i else 0
        return self.dual_qp.solve(m, &self.rows[0], gradient, damping, coef, step)

    cdef bint close_ties(self, const double* coef, const double* resid, double* out) noexcept nogil:
        """Move the non-zero coefficients the least that makes the tied residuals equal."""
        cdef Py_ssize_t i, size = 0
        cdef double trace = 0
        for i in range(self.k):
            out[i] = coef[i]
            if coef[i] != 0:
                self.chosen[size] = i
                size += 1
        if size == 0 or size > self.capacity:
            return False
        self.n_chosen = size
        self.fill_gram(1, resid)
        for i in range(size):
            trace += self.gram[i * size + i]
        for i in range(size):
            self.gram[i * size + i] += 1e-13 * trace / size
        if not cholesky(size, &self.gram[0], size):
            return False
        solve_factored(size, &self.gram[0], size, &self.gradient[0])
        for i in range(size):
            out[self.chosen[i]] += self.gradient[i]
        return True

    cdef Py_ssize_t count_ties(self) noexcept nogil:
        cdef Py_ssize_t i, count = 0
        for i in range(self.loss.n_tied):
            count += self.loss.tied_share[i] < 1
        return count

    cdef void rewind(self) noexcept nogil:
        self.cursor, self.resid_mean = 0, 0
        memset(&self.mean[0], 0, self.k * sizeof(double))

    cdef int next_rows(self, int limit, double scale, const double* resid) noexcept nogil:
        """Write up to ``limit`` Helmert rows of the chosen columns, and return how many.

        With ``resid``, also add A' times the Helmert transform of the residuals to ``gradient``.
        """
        cdef const int* chosen = &self.chosen[0]
        cdef const double* source
        cdef double* mean = &self.mean[0]
        cdef double* out
        cdef Py_ssize_t row, j, count = 0, size = self.n_chosen
        cdef double share, root, gap
        while self.cursor < self.loss.n_tied and count < limit:
            row, share = self.loss.tied_row[self.cursor], self.loss.tied_share[self.cursor]
            self.cursor += 1
            source = &self.design[row, 0]
            if share == 1:
                for j in range(size):
                    mean[j] = source[chosen[j]]
                if resid != NULL:
                    self.resid_mean = resid[row]
                continue
            out = &self.rows[count * size]
            root = sqrt(scale * self.loss.weight[row] * (1 - share))
            for j in range(size):
                gap = source[chosen[j]] - mean[j]
                out[j] = root * gap
                mean[j] += share * gap
            if resid != NULL:
                gap = resid[row] - self.resid_mean
                self.resid_mean += share * gap
                add_scaled(size, root * gap, out, &self.gradient[0])
            count += 1
        return count

    cdef void fill_gram(self, double scale, const double* resid) noexcept nogil:
        cdef Py_ssize_t count, size = self.n_chosen
        memset(&self.gram[0], 0, size * size * sizeof(double))
        memset(&self.gradient[0], 0, size * sizeof(double))
        self.rewind()
        while self.cursor < self.loss.n_tied:
            count = self.next_rows(self.chunk, scale, resid)
            add_column_gram(count, size, &self.rows[0], &self.gram[0])
        self.work += <double> size * size * (self.loss.n_tied + size)
