"""A penalized quadratic of low rank, solved by semismooth Newton steps on its dual.

The dual has one variable a row and is smooth, so this suits group penalties and active sets
much wider than the sample.
"""

from libc.math cimport fabs, sqrt
from libc.string cimport memset

from .blas cimport add_row_gram, add_scaled, cholesky, dot, matvec, rmatvec, solve_factored
from .penalty cimport PenaltyKernel

import numpy as np


cdef class DualQP:
    """Minimizes gradient'd + ||A d||^2 / 2 + damping ||d||^2 / 2 + P(coef + d) over the step d.

    With a multiplier z for A d, the best d is a prox step from the gradient plus A'z, and the
    dual gradient is A d - z.
    """

    def __init__(self, PenaltyKernel penalty, Py_ssize_t max_rows):
        self.penalty = penalty
        self.k = penalty.p
        self.system = np.empty(max_rows * max_rows)
        self.block = np.empty(max_rows * (self.k + penalty.n_groups))
        self.multiplier, self.residual, self.direction = np.empty((3, max_rows))
        self.pull, self.trial_pull, self.pull_move = np.empty((3, self.k))
        self.point, self.root, self.radial = np.empty((3, self.k))
        self.support = np.empty(self.k, dtype=np.intp)

    cdef bint solve(
        self, int m, const double* rows, const double* gradient, double damping,
        const double* coef, double* step,
    ) noexcept nogil:
        """Write the step, for the m by k matrix A. False if no descent step was reached."""
        cdef double* multiplier = &self.multiplier[0]
        cdef double* residual = &self.residual[0]
        cdef double* direction = &self.direction[0]
        cdef int j, k = self.k
        cdef double model, start, offset, square, t, low, high, at_low, at_high, here
        memset(multiplier, 0, m * sizeof(double))
        for j in range(k):
            self.pull[j] = damping * coef[j] - gradient[j]
        for _ in range(50):
            self.penalty.shrink(&self.pull[0], damping, &self.point[0])
            for j in range(k):
                step[j] = self.point[j] - coef[j]
            matvec(m, k, rows, step, residual)
            model = dot(k, gradient, step) + self.penalty.change(coef, step, 1)
            model += (dot(m, residual, residual) + damping * dot(k, step, step)) / 2
            add_scaled(m, -1, multiplier, residual)
            # Half the squared residual is this problem's duality gap.
            if dot(m, residual, residual) <= -0.02 * model:
                return True
            if not self.factorize(m, rows, damping):
                return False
            for j in range(m):
                direction[j] = residual[j]
            solve_factored(m, &self.system[0], m, direction)
            rmatvec(m, k, rows, direction, &self.pull_move[0])

            # The dual is concave along the direction: find where its slope is nearly zero.
            start = dot(m, residual, direction)
            offset, square = dot(m, multiplier, direction), dot(m, direction, direction)
            t, low, high, at_low, at_high = 1, 0, 1, start, 0
            for _search in range(30):
                here = self.slope(t, damping, coef) - offset - t * square
                if fabs(here) <= 0.1 * start or (t == 1 and here > 0):
                    break
                if here > 0:
                    low, at_low = t, here
                else:
                    high, at_high = t, here
                t = low + (high - low) * min(max(at_low / (at_low - at_high), 0.1), 0.9)
            add_scaled(m, t, direction, multiplier)
            add_scaled(k, -t, &self.pull_move[0], &self.pull[0])
        return model < 0

    cdef double slope(self, double t, double damping, const double* coef) noexcept nogil:
        """direction'A d, a length t along the direction."""
        cdef int j
        cdef double total = 0
        for j in range(self.k):
            self.trial_pull[j] = self.pull[j] - t * self.pull_move[j]
        self.penalty.shrink(&self.trial_pull[0], damping, &self.point[0])
        for j in range(self.k):
            total += self.pull_move[j] * (self.point[j] - coef[j])
        return total

    cdef bint factorize(self, int m, const double* rows, double damping) noexcept nogil:
        """Factor I + A J A'. The prox's Jacobian J is diagonal, plus rank one in each group."""
        cdef const double* point = &self.point[0]
        cdef const double* row
        cdef double* out
        cdef Py_ssize_t i, j, g, first, last, count = 0, width = 0
        cdef Py_ssize_t stride = self.k + self.penalty.n_groups
        cdef double norm, kept, total
        for j in range(self.k):
            if point[j] != 0:
                self.root[j] = 1 / sqrt(damping + self.penalty.l2[j])
                self.support[count] = j
                count += 1
        for g in range(self.penalty.n_groups):
            first, last = self.penalty.starts[g], self.penalty.starts[g + 1]
            norm = 0
            for j in range(first, last):
                norm += point[self.penalty.members[j]] * point[self.penalty.members[j]]
            if norm == 0:
                continue
            norm = sqrt(norm)
            kept = norm / (norm + self.penalty.group_weight[g] / damping)
            for j in range(first, last):
                self.root[self.penalty.members[j]] = sqrt(kept / damping)
                self.radial[j] = point[self.penalty.members[j]] / norm * sqrt((1 - kept) / damping)
            for i in range(m):
                row, total = rows + i * self.k, 0
                for j in range(first, last):
                    total += row[self.penalty.members[j]] * self.radial[j]
                self.block[i * stride + count + width] = total
            width += 1
        for i in range(m):
            row, out = rows + i * self.k, &self.block[i * stride]
            for j in range(count):
                out[j] = row[self.support[j]] * self.root[self.support[j]]
        memset(&self.system[0], 0, <Py_ssize_t> m * m * sizeof(double))
        for i in range(m):
            self.system[i * m + i] = 1
        add_row_gram(m, count + width, &self.block[0], stride, &self.system[0])
        return cholesky(m, &self.system[0], m)
