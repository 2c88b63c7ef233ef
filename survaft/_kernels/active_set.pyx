"""A lasso-penalized quadratic, solved by an active-set method that updates its Cholesky factor.

    minimize over d:  gradient'd + d'Hd / 2 + sum_j l1_j |coef_j + d_j|

With the signs of the non-zero (active) coefficients fixed, the objective is a quadratic, and one
linear solve gives its minimum. Each pass moves towards that minimum. If a coefficient would change
sign on the way, the move stops there and its column leaves. Otherwise the inactive column whose
slope most exceeds its l1 weight enters, and if there is none, d is optimal. This is the standard
primal active-set method. A change of one column costs O(k^2), where a new factor costs O(k^3).
"""

from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memmove

from .blas cimport cholesky, dot, solve_factored, solve_lower, symmetric_matvec

import numpy as np

# A column enters only if its slope exceeds its l1 weight by this share. Less may be rounding, on
# which a column could enter and leave repeatedly.
cdef double ENTRY_MARGIN = 1e-13

cdef enum:
    # The limit on passes is a guard against cycling. It lets every column enter and leave twice.
    PASSES_PER_COLUMN = 4
    EXTRA_PASSES = 20


cdef class ActiveSetQP:
    """The work space that solves such problems, with up to ``capacity`` columns."""

    def __init__(self, int capacity):
        self.capacity = capacity
        self.factor = np.empty(<Py_ssize_t> capacity * capacity)
        self.sign, self.rhs, self.move = np.empty((3, capacity))
        self.active = np.empty(capacity, dtype=np.intc)

    cdef bint solve(
        self, int k, const double* hessian, const double* gradient, const double* l1,
        const double* coef, double* step,
    ) noexcept nogil:
        """Write the minimizing d to ``step``. ``hessian`` is the upper triangle of the k by k H.

        Return false if H is not positive definite on the columns that start active.
        """
        cdef double* factor = &self.factor[0]
        cdef double* rhs = &self.rhs[0]
        cdef double* move = &self.move[0]
        cdef double* sign = &self.sign[0]
        cdef int* active = &self.active[0]
        cdef Py_ssize_t stride = self.capacity
        cdef Py_ssize_t i, j, blocking, entering
        cdef double t, slope, excess, worst

        # The non-zero and the unpenalized coefficients start active.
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
        for _ in range(PASSES_PER_COLUMN * k + EXTRA_PASSES):
            for i in range(self.size):
                move[i] = rhs[i]
            solve_factored(self.size, factor, stride, move)
            # Go the share t of the move, as far as the first coefficient that reaches zero.
            t = 1
            blocking = -1
            for i in range(self.size):
                j = active[i]
                if l1[j] > 0 and sign[j] * (coef[j] + step[j] + t * move[i]) < 0:
                    t = max(-(coef[j] + step[j]) / move[i], 0.0)
                    blocking = i
            for i in range(self.size):
                step[active[i]] += t * move[i]
                rhs[i] *= 1 - t
            if blocking >= 0:
                j = active[blocking]
                step[j] = -coef[j]
                sign[j] = 0
                self.drop(blocking)
                continue

            # The active columns are optimal. Look for the inactive one that is furthest from it.
            if self.size == k:
                break
            worst = 0
            entering = -1
            symmetric_matvec(k, hessian, step, move)
            for j in range(k):
                if sign[j] == 0:
                    slope = gradient[j] + move[j]
                    excess = fabs(slope) - l1[j] * (1 + ENTRY_MARGIN)
                    if excess > fabs(worst):
                        worst = copysign(excess, -slope)
                        entering = j
            if entering < 0 or not self.add(k, hessian, entering):
                break
            sign[entering] = copysign(1, worst)
            rhs[self.size - 1] = worst
        return True

    cdef bint add(self, int k, const double* hessian, Py_ssize_t column) noexcept nogil:
        """Make ``column`` active, and extend the factor. Return false if H would be singular."""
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
        """Remove the active column at ``position``, and restore the factor's triangular form."""
        # Removing a column leaves one entry below the diagonal in each later column. Givens
        # rotations of neighbouring rows clear them.
        cdef double* row
        cdef double* below
        cdef Py_ssize_t stride = self.capacity
        cdef Py_ssize_t i, j
        cdef double a, b, norm, cosine, sine
        self.size -= 1
        for i in range(self.size + 1):
            j = max(i - 1, position)
            row = &self.factor[i * stride + j]
            memmove(row, row + 1, (self.size - j) * sizeof(double))
        for i in range(position, self.size):
            self.active[i] = self.active[i + 1]
            self.rhs[i] = self.rhs[i + 1]
            row = &self.factor[i * stride]
            below = &self.factor[(i + 1) * stride]
            norm = sqrt(row[i] * row[i] + below[i] * below[i])
            cosine, sine = row[i] / norm, below[i] / norm
            for j in range(i, self.size):
                a, b = row[j], below[j]
                row[j] = cosine * a + sine * b
                below[j] = cosine * b - sine * a
