"""Algorithm 1 of Suder and Molstad (2022): prox-linear ADMM, with two variables a pair."""

from libc.math cimport sqrt

from .blas cimport add_scaled, dot, matvec
from .penalty cimport PenaltyKernel

import numpy as np

cdef double RELAXATION = 1.5
cdef double ABSOLUTE = 1e-8


cdef class Admm:
    """The state (theta, Gamma, rho), kept from one alpha to the next.

    ``columns`` is the design transposed. Pair k is rows first[k] and second[k], theta_k stands for
    the difference of their residuals, and P is the matrix that takes those differences.
    """

    cdef const double[:, ::1] columns
    cdef const double[::1] response, weight, event_weight
    cdef const int[::1] first, second
    cdef double[::1] theta, gamma, resid
    # P' times Omega - theta, times the change in theta, and times Gamma.
    cdef double[:, ::1] sums, scores
    cdef double eta, rho
    cdef bint started
    cdef readonly Py_ssize_t n_iter

    def __init__(self, columns, response, weight, event_weight, first, second, double eta):
        self.columns, self.response = columns, response
        self.weight, self.event_weight = weight, event_weight
        self.first, self.second, self.eta = first, second, eta
        self.theta, self.gamma = np.empty((2, len(first)))
        self.resid = np.empty(len(response))
        self.sums, self.scores = np.empty((3, len(response))), np.empty((4, len(columns)))
        self.started = False

    def run(
        self, PenaltyKernel penalty, double[::1] coef, double relative, Py_ssize_t max_iter,
        checkpoint,
    ):
        """Iterate ``coef`` in place until the paper's stopping rule holds. True if it did."""
        cdef Py_ssize_t j, n = self.resid.shape[0], p = coef.shape[0], m = self.theta.shape[0]
        cdef Py_ssize_t between_checks = 1 + 20_000_000 // (m + n * p)
        cdef double primal = 0, dual = 1, size = 0, next_update = 1, curvature
        cdef double* pull = &self.scores[3, 0]
        self.rho, self.n_iter = 0.1, 0
        with nogil:
            self.update_resid(coef)
            self.prepare()
            while self.n_iter < max_iter:
                self.n_iter += 1
                curvature = self.rho * self.eta
                for j in range(p):
                    pull[j] = curvature * coef[j] + self.rho * self.scores[0, j] - self.scores[2, j]
                penalty.shrink(pull, curvature, &coef[0])
                self.update_resid(coef)
                self.update_pairs(&primal, &size)
                primal /= ABSOLUTE * sqrt(m) + relative * size
                dual = self.rho * self.norm(1) / (ABSOLUTE * sqrt(p) + relative * self.norm(2))
                if primal < 1 and dual < 1:
                    break
                if self.n_iter >= <Py_ssize_t> next_update:
                    next_update = 1.1 * (next_update + 1)
                    if primal > 10 * dual:
                        self.rho *= 2
                    elif dual > 10 * primal:
                        self.rho /= 2
                if self.n_iter % between_checks == 0:
                    with gil:
                        checkpoint()
        return primal < 1 and dual < 1

    def dual(self):
        """-P'Gamma, with Gamma cut to its box, so that it is a subgradient of the loss at zero."""
        cdef double[::1] out = np.zeros(self.resid.shape[0])
        cdef Py_ssize_t k, i, j
        cdef double value
        with nogil:
            for k in range(self.theta.shape[0]):
                i, j = self.first[k], self.second[k]
                value = min(self.gamma[k], self.event_weight[i] * self.weight[j])
                value = max(value, -self.event_weight[j] * self.weight[i])
                out[i] -= value
                out[j] += value
        return np.asarray(out)

    cdef double norm(self, int which) noexcept nogil:
        return sqrt(dot(self.scores.shape[1], &self.scores[which, 0], &self.scores[which, 0]))

    cdef void update_resid(self, double[::1] coef) noexcept nogil:
        cdef Py_ssize_t j
        self.resid[:] = self.response
        for j in range(coef.shape[0]):
            if coef[j] != 0:
                add_scaled(self.resid.shape[0], -coef[j], &self.columns[j, 0], &self.resid[0])

    cdef void project(self) noexcept nogil:
        cdef int which
        for which in range(3):
            matvec(
                self.columns.shape[0], self.columns.shape[1], &self.columns[0, 0],
                &self.sums[which, 0], &self.scores[which, 0],
            )

    cdef void prepare(self) noexcept nogil:
        """On the first run, take theta and Gamma from the optimality conditions at the start."""
        cdef Py_ssize_t k, i, j
        cdef double omega
        self.sums[:, :] = 0
        for k in range(self.theta.shape[0]):
            i, j = self.first[k], self.second[k]
            omega = self.resid[i] - self.resid[j]
            if not self.started:
                self.theta[k] = omega
                self.gamma[k] = (omega <= 0) * self.event_weight[i] * self.weight[j]
                self.gamma[k] -= (omega >= 0) * self.event_weight[j] * self.weight[i]
            self.scatter(0, i, j, omega - self.theta[k])
            self.scatter(2, i, j, self.gamma[k])
        self.started = True
        self.project()

    cdef inline void scatter(self, int to, Py_ssize_t i, Py_ssize_t j, double value) noexcept nogil:
        self.sums[to, i] += value
        self.sums[to, j] -= value

    cdef void update_pairs(self, double* primal, double* size) noexcept nogil:
        """Steps 2 to 5. Also ||theta - Omega||, and the largest norm in the primal tolerance."""
        cdef Py_ssize_t k, i, j
        cdef double omega, phi, theta, raw, step = 1 / self.rho
        cdef double misfit = 0, of_theta = 0, of_response = 0, of_fit = 0
        self.sums[:, :] = 0
        for k in range(self.theta.shape[0]):
            i, j = self.first[k], self.second[k]
            omega = self.resid[i] - self.resid[j]
            phi = omega - step * self.gamma[k]
            theta = min(phi, step * self.event_weight[j] * self.weight[i])
            theta = phi - max(theta, -step * self.event_weight[i] * self.weight[j])
            self.gamma[k] += RELAXATION * self.rho * (theta - omega)
            self.scatter(0, i, j, omega - theta)
            self.scatter(1, i, j, theta - self.theta[k])
            self.scatter(2, i, j, self.gamma[k])
            self.theta[k] = theta
            raw = self.response[i] - self.response[j]
            misfit += (theta - omega) * (theta - omega)
            of_theta += theta * theta
            of_response += raw * raw
            of_fit += (raw - omega) * (raw - omega)
        primal[0], size[0] = sqrt(misfit), sqrt(max(of_theta, of_response, of_fit))
        self.project()
