"""Coordinate descent on a penalized quadratic, finished by Newton steps where it is slow.

    minimize over b:  gradient'd + ||A d||^2 / 2 + P(b),  where d = b - start

P is the penalty of ``penalty.pyx``. With c_j = ||A_j||^2 and s = gradient + A'A d, the standard
update of one coordinate is the soft threshold

    b_j = soft(c_j b_j - s_j, l1_j) / (c_j + l2_j),  soft(z, t) = sign(z) (|z| - t)_+.

A group takes one proximal gradient step as a block. Sweeps find the support cheaply, and finish
problems with little correlation. With nearly as many active columns as rows they need thousands of
passes, where a Newton step needs one. So a few sweeps alternate with a step of ``newton_step.pyx``.
"""

from libc.math cimport copysign, fabs, sqrt

from .blas cimport add_scaled, dot, matvec
from .newton_step cimport NewtonStep
from .penalty cimport PenaltyKernel
from .prox_loss cimport ProxLoss

import numpy as np

cdef enum:
    # These limits are empirical. They trade cheap sweeps against costly Newton steps.
    SWEEPS_A_ROUND = 4
    MAX_ROUNDS = 30
    MAX_HESSIAN_SWEEPS = 30

# A Newton step adds a ridge to A'A, as a share of its mean diagonal. The least share only keeps the
# matrix positive definite. A ridge or group penalty starts with more, as its step may be solved
# through the dual, which is ill conditioned when the damping is small. Both values are empirical.
cdef double LEAST_DAMPING = 1e-9
cdef double CURVED_PENALTY_DAMPING = 1e-2
# The damping is divided by the first after a step that succeeds, and multiplied by the second after
# one that fails.
cdef double DAMPING_FALL = 10
cdef double DAMPING_RISE = 100
# A floor on c_j, so that a column of zeros is not divided by zero.
cdef double LEAST_CURVATURE = 1e-300


def sweep_hessian(
    const double[:, ::1] hessian, PenaltyKernel penalty, const double[::1] gradient,
    const double[::1] start, double tol,
):
    """Return the minimizing b, found by sweeps alone from ``hessian`` = A'A.

    Return None if the penalty has groups, or if the sweeps do not reach ``tol``.
    """
    out = np.array(start)
    cdef double[::1] coef = out
    cdef double[::1] slope = np.array(gradient)
    cdef int k = start.shape[0]
    cdef int j
    cdef double worst = 0, pull, value
    if penalty.n_groups:
        return None
    with nogil:
        for _ in range(MAX_HESSIAN_SWEEPS):
            worst = 0
            for j in range(k):
                pull = hessian[j, j] * coef[j] - slope[j]
                value = copysign(max(fabs(pull) - penalty.l1[j], 0.0), pull)
                value = value / (hessian[j, j] + penalty.l2[j]) if hessian[j, j] > 0 else coef[j]
                if value != coef[j]:
                    worst = max(worst, hessian[j, j] * fabs(value - coef[j]))
                    add_scaled(k, value - coef[j], &hessian[j, 0], &slope[0])
                    coef[j] = value
            if worst <= tol:
                break
    return out if worst <= tol and np.isfinite(out).all() else None


cdef class CoordinateDescent:
    """The solver for one matrix A. ``columns`` is A transposed, with k rows of length m."""

    cdef const double[:, ::1] columns
    cdef double[::1] curvature  # c
    cdef double[::1] image  # A d, kept up to date as the coefficients change
    cdef double[::1] slope, move
    # What a Newton step needs, made on first use: a loss with the curvature A'A, and A itself.
    cdef ProxLoss all_rows
    cdef object rows
    cdef int k, m

    def __init__(self, const double[:, ::1] columns):
        cdef int j
        self.columns = columns
        self.k = columns.shape[0]
        self.m = columns.shape[1]
        cdef double[:, ::1] space = np.empty((4, max(self.k, self.m)))
        self.curvature = space[0]
        self.image = space[1]
        self.slope = space[2]
        self.move = space[3]
        for j in range(self.k):
            self.curvature[j] = max(dot(self.m, &columns[j, 0], &columns[j, 0]), LEAST_CURVATURE)

    def solve(
        self, PenaltyKernel penalty, const double[::1] gradient, const double[::1] start,
        double tol, checkpoint,
    ):
        """Return a b at which no coordinate's slope is off by much more than ``tol``.

        If the rounds run out first, return the last b.
        """
        out = np.array(start)
        cdef double[::1] coef = out
        cdef NewtonStep newton = None
        cdef double worst = 0, mean_curvature = 0, damping
        cdef int j
        self.image[:] = 0
        for j in range(self.k):
            mean_curvature += self.curvature[j] / self.k
        damping = mean_curvature * (LEAST_DAMPING if penalty.polyhedral else CURVED_PENALTY_DAMPING)
        for _round in range(MAX_ROUNDS):
            with nogil:
                for _ in range(SWEEPS_A_ROUND):
                    worst = self.sweep(penalty, &gradient[0], &coef[0])
                    if worst <= tol:
                        break
            if worst <= tol:
                break
            checkpoint()
            if newton is None:
                newton = self.newton_step(penalty)
            with nogil:
                matvec(self.k, self.m, &self.columns[0, 0], &self.image[0], &self.slope[0])
                add_scaled(self.k, 1, &gradient[0], &self.slope[0])
                if newton.direction(&coef[0], &self.slope[0], 1, damping, &self.move[0]):
                    for j in range(self.k):
                        self.set_coef(&coef[0], j, coef[j] + self.move[j])
                    damping = max(damping / DAMPING_FALL, LEAST_DAMPING * mean_curvature)
                else:
                    damping *= DAMPING_RISE
        return out

    cdef NewtonStep newton_step(self, PenaltyKernel penalty):
        """Return a solver of Newton steps for the curvature A'A and this penalty."""
        if self.all_rows is None:
            # A loss that holds every row at a kink has the curvature A'A.
            self.all_rows = ProxLoss(np.ones(self.m))
            self.all_rows.n_tied = self.m
            self.all_rows.tied_row = np.arange(self.m, dtype=np.intp)
            self.all_rows.tied_share[:] = 0
            self.rows = np.ascontiguousarray(self.columns.T)
        return NewtonStep(self.all_rows, self.rows, penalty)

    cdef inline void set_coef(self, double* coef, Py_ssize_t j, double value) noexcept nogil:
        """Set coef[j] to ``value``, and update A d."""
        if value != coef[j]:
            add_scaled(self.m, value - coef[j], &self.columns[j, 0], &self.image[0])
            coef[j] = value

    cdef inline double threshold(
        self, const double* gradient, const double* coef, Py_ssize_t j, double curvature, double l1
    ) noexcept nogil:
        """Return soft(curvature b_j - s_j, l1)."""
        cdef double value = curvature * coef[j] - gradient[j]
        value -= dot(self.m, &self.columns[j, 0], &self.image[0])
        return copysign(fabs(value) - l1, value) if fabs(value) > l1 else 0

    cdef double sweep(
        self, PenaltyKernel penalty, const double* gradient, double* coef
    ) noexcept nogil:
        """Update each group and each other column once. Return the largest change in a slope."""
        cdef Py_ssize_t i, j, g
        cdef double worst = 0, curvature, value, square, kept
        self.slope[:] = 0  # here it marks the grouped columns
        for g in range(penalty.n_groups):
            # A block prox step, so that a zero group can enter. The trace bounds the curvature.
            curvature = square = 0
            for i in range(penalty.starts[g], penalty.starts[g + 1]):
                curvature += self.curvature[penalty.members[i]]
            for i in range(penalty.starts[g], penalty.starts[g + 1]):
                j = penalty.members[i]
                self.move[j] = self.threshold(gradient, coef, j, curvature, penalty.l1[j])
                square += self.move[j] * self.move[j]
            kept = max(1 - penalty.group_weight[g] / sqrt(square), 0.0) if square > 0 else 0
            for i in range(penalty.starts[g], penalty.starts[g + 1]):
                j = penalty.members[i]
                value = kept * self.move[j] / curvature
                worst = max(worst, curvature * fabs(value - coef[j]))
                self.set_coef(coef, j, value)
                self.slope[j] = 1
        for j in range(self.k):
            if self.slope[j] == 0:
                curvature = self.curvature[j] + penalty.l2[j]
                value = self.threshold(gradient, coef, j, self.curvature[j], penalty.l1[j])
                value /= curvature
                worst = max(worst, curvature * fabs(value - coef[j]))
                self.set_coef(coef, j, value)
        return worst
