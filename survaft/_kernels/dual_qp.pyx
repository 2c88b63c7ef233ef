"""A penalized quadratic of low rank, solved by semismooth Newton steps on its dual.

    minimize over d:  gradient'd + ||A d||^2 / 2 + damping ||d||^2 / 2 + P(coef + d)

Write ||A d||^2 / 2 as the maximum over z of z'A d - ||z||^2 / 2. For a given z, the best d is a
proximal step of the penalty:

    coef + d = argmin_b damping ||b||^2 / 2 - pull'b + P(b),  pull = damping coef - gradient - A'z.

What remains is a concave function of z, with gradient A d - z and Hessian -(I + A J A'), where J is
the Jacobian of b in ``pull``. This dual has one variable for each row of A and is smooth, so it
suits group penalties and active sets much wider than the sample.
"""

from libc.math cimport fabs, sqrt
from libc.string cimport memset

from .blas cimport add_row_gram, add_scaled, cholesky, dot, matvec, rmatvec, solve_factored
from .penalty cimport PenaltyKernel

import numpy as np

# The solve ends when twice the duality gap is this share of the decrease in the objective. The step
# then has 99% of the decrease that is possible, which is enough for one step of an outer method.
cdef double GAP_SHARE = 0.02
# A line search ends when the dual's slope is this share of its first value: the strong Wolfe
# condition on the slope, at its usual value for a fairly exact search.
cdef double SLOPE_SHARE = 0.1
# Each trial lies between these shares of the bracket, so that the bracket always shrinks.
cdef double LEAST_SECANT_SHARE = 0.1
cdef double MOST_SECANT_SHARE = 0.9

cdef enum:
    # Guards against a solve that rounding keeps from meeting the rules above.
    MAX_NEWTON_STEPS = 50
    MAX_SEARCH_STEPS = 30


cdef class DualQP:
    """The work space that solves such problems for one penalty, with up to ``max_rows`` rows in A.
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
        """Write d to ``step``, for the m by k matrix A in ``rows``.

        Return false if no step that lowers the objective was reached.
        """
        cdef double* multiplier = &self.multiplier[0]
        cdef double* residual = &self.residual[0]
        cdef double* direction = &self.direction[0]
        cdef int k = self.k
        cdef int j
        cdef double model, t
        memset(multiplier, 0, m * sizeof(double))
        for j in range(k):
            self.pull[j] = damping * coef[j] - gradient[j]
        for _ in range(MAX_NEWTON_STEPS):
            self.penalty.shrink(&self.pull[0], damping, &self.point[0])
            for j in range(k):
                step[j] = self.point[j] - coef[j]
            matvec(m, k, rows, step, residual)
            # ``model`` is the change in the objective that this step makes.
            model = dot(k, gradient, step) + self.penalty.change(coef, step, 1)
            model += (dot(m, residual, residual) + damping * dot(k, step, step)) / 2
            add_scaled(m, -1, multiplier, residual)
            # Half the squared residual is this problem's duality gap.
            if dot(m, residual, residual) <= -GAP_SHARE * model:
                return True
            if not self.factorize(m, rows, damping):
                return False
            for j in range(m):
                direction[j] = residual[j]
            solve_factored(m, &self.system[0], m, direction)
            rmatvec(m, k, rows, direction, &self.pull_move[0])
            t = self.search_line(m, damping, coef)
            add_scaled(m, t, direction, multiplier)
            add_scaled(k, -t, &self.pull_move[0], &self.pull[0])
        return model < 0

    cdef double search_line(self, int m, double damping, const double* coef) noexcept nogil:
        """Return a length t <= 1 along ``direction`` at which the dual's slope is nearly zero.

        The dual is concave, so the slope falls. If it is still positive at 1, that is the length.
        Otherwise secant steps narrow a bracket around its root.
        """
        cdef const double* direction = &self.direction[0]
        cdef double start = dot(m, &self.residual[0], direction)
        cdef double offset = dot(m, &self.multiplier[0], direction)
        cdef double square = dot(m, direction, direction)
        cdef double at_low = start
        cdef double t = 1, low = 0, high = 1, at_high = 0, here, share
        for _ in range(MAX_SEARCH_STEPS):
            here = self.slope(t, damping, coef) - offset - t * square
            if fabs(here) <= SLOPE_SHARE * start or (t == 1 and here > 0):
                break
            if here > 0:
                low = t
                at_low = here
            else:
                high = t
                at_high = here
            share = min(max(at_low / (at_low - at_high), LEAST_SECANT_SHARE), MOST_SECANT_SHARE)
            t = low + (high - low) * share
        return t

    cdef double slope(self, double t, double damping, const double* coef) noexcept nogil:
        """Return direction'A d, for the d that is best once z has gone a length t along it."""
        cdef int j
        cdef double total = 0
        for j in range(self.k):
            self.trial_pull[j] = self.pull[j] - t * self.pull_move[j]
        self.penalty.shrink(&self.trial_pull[0], damping, &self.point[0])
        for j in range(self.k):
            total += self.pull_move[j] * (self.point[j] - coef[j])
        return total

    cdef bint factorize(self, int m, const double* rows, double damping) noexcept nogil:
        """Factor I + A J A' into ``system``, and return whether that succeeded.

        J is diagonal, plus a term of rank one in each non-zero group. So A J A' = BB', where B has
        a column for each non-zero coefficient, and then one for each such group.
        """
        cdef const double* point = &self.point[0]
        cdef const double* row
        cdef double* out
        cdef Py_ssize_t i, j, g, first, last, n_support = 0, n_radial = 0
        cdef Py_ssize_t stride = self.k + self.penalty.n_groups
        cdef double norm, kept, total
        for j in range(self.k):
            if point[j] != 0:
                self.root[j] = 1 / sqrt(damping + self.penalty.l2[j])
                self.support[n_support] = j
                n_support += 1
        for g in range(self.penalty.n_groups):
            first, last = self.penalty.starts[g], self.penalty.starts[g + 1]
            norm = 0
            for j in range(first, last):
                norm += point[self.penalty.members[j]] * point[self.penalty.members[j]]
            if norm == 0:
                continue
            norm = sqrt(norm)
            # The prox keeps this share of the group's length.
            kept = norm / (norm + self.penalty.group_weight[g] / damping)
            for j in range(first, last):
                self.root[self.penalty.members[j]] = sqrt(kept / damping)
                self.radial[j] = point[self.penalty.members[j]] / norm * sqrt((1 - kept) / damping)
            for i in range(m):
                row = rows + i * self.k
                total = 0
                for j in range(first, last):
                    total += row[self.penalty.members[j]] * self.radial[j]
                self.block[i * stride + n_support + n_radial] = total
            n_radial += 1
        for i in range(m):
            row = rows + i * self.k
            out = &self.block[i * stride]
            for j in range(n_support):
                out[j] = row[self.support[j]] * self.root[self.support[j]]
        memset(&self.system[0], 0, <Py_ssize_t> m * m * sizeof(double))
        for i in range(m):
            self.system[i * m + i] = 1
        add_row_gram(m, n_support + n_radial, &self.block[0], stride, &self.system[0])
        return cholesky(m, &self.system[0], m)
