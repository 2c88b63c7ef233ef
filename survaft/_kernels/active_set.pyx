"""A lasso-penalized quadratic, solved by an active-set method that updates its Cholesky factor."""

from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memmove

from .blas cimport cholesky, dot, solve_factored, solve_lower, symmetric_matvec

import numpy as np


cdef class ActiveSetQP:
    """Minimizes gradient'd + d'Hd / 2 + sum_j l1_j |coef_j + d_j| over the step d."""

    def __init__(self, int capacity):
        self.capacity = capacity
        self.factor = np.empty(<Py_ssize_t> capacity * capacity)
        self.sign, self.rhs, self.move = np.empty((3, capacity))
        self.active = np.empty(capacity, dtype=np.intc)

    cdef bint solve(
        self, int k, const double* hessian, const double* gradient, const double* l1,
        const double* coef, double* step,
    ) noexcept nogil:
        """Write the step. H is a k by k upper triangle. False if it is not positive definite."""
        cdef double* factor = &self.factor[0]
        cdef double* rhs = &self.rhs[0]
        cdef double* move = &self.move[0]
        cdef double* sign = &self.sign[0]
        cdef int* active = &self.active[0]
        cdef Py_ssize_t i, j, blocking, entering, stride = self.capacity
        cdef double t, slope, excess, worst

        self.size = 0
        for j in range(k):
            step[j] = sign[j] = 0
            if coef[j] != 0 or l1[j] == 0:
                sign[j] = copysign(1, coef[j])
                active[self.size] = j
                rhs[self.size] = -gradient[j] - l1[j] * sign[j]
                self.size += 1
        for i in range(self.size):
            for j in range(i, self.size):
                factor[i * stride + j] = hessian[active[i] * <Py_ssize_t> k + active[j]]
        if not cholesky(self.size, factor, stride):
            return False

        # Every pass lowers the objective, so running out of passes still leaves a descent step.
        for _ in range(4 * k + 20):
            for i in range(self.size):
                move[i] = rhs[i]
            solve_factored(self.size, factor, stride, move)
            t, blocking = 1, -1
            for i in range(self.size):
                j = active[i]
                if l1[j] > 0 and sign[j] * (coef[j] + step[j] + t * move[i]) < 0:
                    t, blocking = max(-(coef[j] + step[j]) / move[i], 0.0), i
            for i in range(self.size):
                step[active[i]] += t * move[i]
                rhs[i] *= 1 - t
            if blocking >= 0:
                j = active[blocking]
                step[j], sign[j] = -coef[j], 0
                self.drop(blocking)
                continue

            if self.size == k:
                break
            worst, entering = 0, -1
            symmetric_matvec(k, hessian, step, move)
            for j in range(k):
                if sign[j] == 0:
                    slope = gradient[j] + move[j]
                    excess = fabs(slope) - l1[j] * (1 + 1e-13)
                    if excess > fabs(worst):
                        worst, entering = copysign(excess, -slope), j
            if entering < 0 or not self.add(k, hessian, entering):
                break
            sign[entering] = copysign(1, worst)
            rhs[self.size - 1] = worst
        return True

    cdef bint add(self, int k, const double* hessian, Py_ssize_t column) noexcept nogil:
        cdef double* entries = &self.move[0]
        cdef Py_ssize_t i, first, second
        for i in range(self.size):
            first, second = min(self.active[i], column), max(self.active[i], column)
            entries[i] = hessian[first * k + second]
        solve_lower(self.size, &self.factor[0], self.capacity, entries)
        cdef double pivot = hessian[column * (k + 1)] - dot(self.size, entries, entries)
        if pivot <= 0:
            return False
        entries[self.size] = sqrt(pivot)
        for i in range(self.size + 1):
            self.factor[i * self.capacity + self.size] = entries[i]
        self.active[self.size] = column
        self.size += 1
        return True

    cdef void drop(self, int position) noexcept nogil:
        # Removing a column leaves one entry below the diagonal in each later column. Rotations of
        # neighbouring rows clear them.
        cdef double* row
        cdef double* below
        cdef Py_ssize_t i, j, stride = self.capacity
        cdef double a, b, norm, cosine, sine
        self.size -= 1
        for i in range(self.size + 1):
            j = max(i - 1, position)
            row = &self.factor[i * stride + j]
            memmove(row, row + 1, (self.size - j) * sizeof(double))
        for i in range(position, self.size):
            self.active[i], self.rhs[i] = self.active[i + 1], self.rhs[i + 1]
            row, below = &self.factor[i * stride], &self.factor[(i + 1) * stride]
            norm = sqrt(row[i] * row[i] + below[i] * below[i])
            cosine, sine = row[i] / norm, below[i] / norm
            for j in range(i, self.size):
                a, b = row[j], below[j]
                row[j], below[j] = cosine * a + sine * b, cosine * b - sine * a
