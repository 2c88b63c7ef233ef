"""A lasso-penalized quadratic, solved by an active-set method that updates its Cholesky factor."""

from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memmove

from .blas cimport cholesky, dot, solve_factored, solve_lower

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
        """Write the step. H is k by k and full. False if it is not positive definite."""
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
            for j in range(i + 1):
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

            worst, entering = 0, -1
            for j in range(k):
                if sign[j] == 0:
                    slope = gradient[j] + dot(k, hessian + j * k, step)
                    excess = fabs(slope) - l1[j] * (1 + 1e-13)
                    if excess > fabs(worst):
                        worst, entering = copysign(excess, -slope), j
            if entering < 0 or not self.add(k, hessian, entering):
                break
            sign[entering] = copysign(1, worst)
            rhs[self.size - 1] = worst
        return True

    cdef bint add(self, int k, const double* hessian, int column) noexcept nogil:
        cdef double* row = &self.factor[<Py_ssize_t> self.size * self.capacity]
        cdef const double* source = hessian + <Py_ssize_t> column * k
        cdef int i
        for i in range(self.size):
            row[i] = source[self.active[i]]
        solve_lower(self.size, &self.factor[0], self.capacity, row)
        cdef double pivot = source[column] - dot(self.size, row, row)
        if pivot <= 0:
            return False
        row[self.size] = sqrt(pivot)
        self.active[self.size] = column
        self.size += 1
        return True

    cdef void drop(self, int position) noexcept nogil:
        # Removing a row leaves one entry above the diagonal in each later row. Rotations of
        # neighbouring columns clear them.
        cdef double* factor = &self.factor[0]
        cdef Py_ssize_t i, j, stride = self.capacity
        cdef double a, b, norm, cosine, sine
        self.size -= 1
        for i in range(position, self.size):
            self.active[i], self.rhs[i] = self.active[i + 1], self.rhs[i + 1]
            memmove(factor + i * stride, factor + (i + 1) * stride, (i + 2) * sizeof(double))
        for j in range(position, self.size):
            a, b = factor[j * stride + j], factor[j * stride + j + 1]
            norm = sqrt(a * a + b * b)
            cosine, sine = a / norm, b / norm
            for i in range(j, self.size):
                a, b = factor[i * stride + j], factor[i * stride + j + 1]
                factor[i * stride + j] = cosine * a + sine * b
                factor[i * stride + j + 1] = cosine * b - sine * a
