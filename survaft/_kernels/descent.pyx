"""Coordinate descent on a penalized quadratic, finished by Newton steps where it is slow."""

from libc.math cimport copysign, fabs, sqrt

from .blas cimport add_scaled, dot, matvec
from .newton_step cimport NewtonStep
from .penalty cimport PenaltyKernel
from .prox_loss cimport ProxLoss

import numpy as np

cdef int SWEEPS_A_ROUND = 4


def sweep_hessian(
    const double[:, ::1] hessian, PenaltyKernel penalty, const double[::1] gradient,
    const double[::1] start, double tol,
):
    """As ``CoordinateDescent.solve``, from A'A and by sweeps alone. None if they do not suffice."""
    out = np.array(start)
    cdef double[::1] coef = out, slope = np.array(gradient)
    cdef int j, k = start.shape[0]
    cdef double worst = 0, pull, value
    if penalty.n_groups:
        return None
    with nogil:
        for _ in range(30):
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
    """Minimizes gradient'd + ||A d||^2 / 2 + P(coef + d). ``columns`` is A transposed.

    Sweeps find the support cheaply, and finish problems with little correlation. With nearly as
    many active columns as rows they need thousands of passes, and a Newton step needs one.
    """

    cdef const double[:, ::1] columns
    cdef double[::1] curvature, image, slope, move
    cdef ProxLoss all_rows
    cdef object rows
    cdef int k, m

    def __init__(self, const double[:, ::1] columns):
        cdef int j
        self.columns, self.k, self.m = columns, columns.shape[0], columns.shape[1]
        cdef double[:, ::1] space = np.empty((4, max(self.k, self.m)))
        self.curvature, self.image, self.slope, self.move = space[0], space[1], space[2], space[3]
        for j in range(self.k):
            self.curvature[j] = max(dot(self.m, &columns[j, 0], &columns[j, 0]), 1e-300)

    def solve(
        self, PenaltyKernel penalty, const double[::1] gradient, const double[::1] start,
        double tol, checkpoint,
    ):
        """New coefficients, at which no coordinate's slope is off by much more than ``tol``."""
        out = np.array(start)
        cdef double[::1] coef = out
        cdef NewtonStep newton = None
        cdef double worst = 0, size = 0, damping
        cdef int j
        self.image[:] = 0
        for j in range(self.k):
            size += self.curvature[j] / self.k
        damping = size * (1e-9 if penalty.polyhedral else 1e-2)
        for _round in range(30):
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
                        self.set(&coef[0], j, coef[j] + self.move[j])
                    damping = max(damping / 10, 1e-9 * size)
                else:
                    damping *= 100
        return out

    cdef NewtonStep newton_step(self, PenaltyKernel penalty):
        if self.all_rows is None:
            # A loss that holds every row at a kink has the curvature A'A.
            self.all_rows = ProxLoss(np.ones(self.m))
            self.all_rows.n_tied = self.m
            self.all_rows.tied_row = np.arange(self.m, dtype=np.intp)
            self.all_rows.tied_share[:] = 0
            self.rows = np.ascontiguousarray(self.columns.T)
        return NewtonStep(self.all_rows, self.rows, penalty)

    cdef inline void set(self, double* coef, Py_ssize_t j, double value) noexcept nogil:
        if value != coef[j]:
            add_scaled(self.m, value - coef[j], &self.columns[j, 0], &self.image[0])
            coef[j] = value

    cdef inline double pull(
        self, const double* gradient, const double* coef, Py_ssize_t j, double curvature, double l1
    ) noexcept nogil:
        cdef double value = curvature * coef[j] - gradient[j]
        value -= dot(self.m, &self.columns[j, 0], &self.image[0])
        return copysign(fabs(value) - l1, value) if fabs(value) > l1 else 0

    cdef double sweep(
        self, PenaltyKernel penalty, const double* gradient, double* coef
    ) noexcept nogil:
        """One pass. Returns the largest change in a coordinate's slope."""
        cdef Py_ssize_t i, j, g
        cdef double worst = 0, curvature, value, norm
        self.slope[:] = 0  # here it marks the grouped columns
        for g in range(penalty.n_groups):
            # A block prox step, so that a zero group can enter. The trace bounds the curvature.
            curvature = norm = 0
            for i in range(penalty.starts[g], penalty.starts[g + 1]):
                curvature += self.curvature[penalty.members[i]]
            for i in range(penalty.starts[g], penalty.starts[g + 1]):
                j = penalty.members[i]
                self.move[j] = self.pull(gradient, coef, j, curvature, penalty.l1[j])
                norm += self.move[j] * self.move[j]
            norm = max(1 - penalty.group_weight[g] / sqrt(norm), 0.0) if norm > 0 else 0
            for i in range(penalty.starts[g], penalty.starts[g + 1]):
                j = penalty.members[i]
                value = norm * self.move[j] / curvature
                worst = max(worst, curvature * fabs(value - coef[j]))
                self.set(coef, j, value)
                self.slope[j] = 1
        for j in range(self.k):
            if self.slope[j] == 0:
                curvature = self.curvature[j] + penalty.l2[j]
                value = self.pull(gradient, coef, j, self.curvature[j], penalty.l1[j]) / curvature
                worst = max(worst, curvature * fabs(value - coef[j]))
                self.set(coef, j, value)
        return worst
