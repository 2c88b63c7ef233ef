"""The penalized Gehan fit by prox-linear ADMM: Algorithm 1 of Suder and Molstad (2022).

Pair k is the rows i = first[k] and j = second[k]. The matrix P takes the pairs' differences, so
Omega = P(y - Xb) holds r_i - r_j. With w the weights, a the weights of events (0 for a censored
row) and g the penalty, the problem is

    minimize  sum_k [a_i w_j (-theta_k)_+ + a_j w_i (theta_k)_+] + g(b)  subject to theta = Omega.

Gamma is the constraint's multiplier, rho the step size, and eta is at least the largest eigenvalue
of X'P'PX. An iteration has the paper's five steps:

1. b = the prox of g / (rho eta) at b + X'P'(Omega - theta - Gamma / rho) / eta
2. Omega = P(y - Xb)
3. phi = Omega - Gamma / rho
4. theta_k = phi_k less its projection on [-a_i w_j / rho, a_j w_i / rho]
5. Gamma = Gamma + RELAXATION rho (theta - Omega)

The stopping rule and the updates of rho are the paper's too. Its weights are all 1 / n.
"""

from libc.math cimport sqrt

from .blas cimport add_scaled, dot, matvec
from .penalty cimport PenaltyKernel

import numpy as np

# The paper's tau. It proves convergence for any value between 0 and (1 + sqrt(5)) / 2.
cdef double RELAXATION = 1.5
# The paper's default absolute tolerance, for each entry of the primal and dual residuals.
cdef double ABSOLUTE_TOL = 1e-8
# The paper's rule for rho. It starts at INITIAL_RHO, and is doubled or halved if one residual, over
# its tolerance, is IMBALANCE times the other. That is checked at ever longer intervals, since the
# authors found a check at every iteration unstable.
cdef double INITIAL_RHO = 0.1
cdef double IMBALANCE = 10
cdef double UPDATE_GROWTH = 1.1

cdef enum:
    # Pairs and entries of the design visited between two checks for Ctrl-C.
    WORK_BETWEEN_CHECKS = 20_000_000

cdef enum:
    # The rows of ``sums`` are P' times the first three of these, and those of ``scores`` are X'P'
    # times them. The last row of ``scores`` is work space for step 1.
    VIOLATION = 0  # Omega - theta
    THETA_CHANGE = 1  # the last change in theta
    GAMMA = 2
    WORK = 3


cdef class Admm:
    """The state (theta, Gamma), kept from one alpha to the next.

    ``columns`` is the design transposed, ``weight`` is w and ``event_weight`` is a.
    """

    cdef const double[:, ::1] columns
    cdef const double[::1] response, weight, event_weight
    cdef const int[::1] first, second
    cdef double[::1] theta, gamma, resid
    cdef double[:, ::1] sums, scores
    cdef double eta, rho
    cdef bint started
    cdef readonly Py_ssize_t n_iter

    def __init__(self, columns, response, weight, event_weight, first, second, double eta):
        self.columns = columns
        self.response = response
        self.weight = weight
        self.event_weight = event_weight
        self.first = first
        self.second = second
        self.eta = eta
        self.theta, self.gamma = np.empty((2, len(first)))
        self.resid = np.empty(len(response))
        self.sums = np.empty((3, len(response)))
        self.scores = np.empty((4, len(columns)))
        self.started = False

    def run(
        self, PenaltyKernel penalty, double[::1] coef, double relative, Py_ssize_t max_iter,
        checkpoint,
    ):
        """Iterate ``coef`` in place, and return whether the paper's stopping rule was met.

        ``relative`` is that rule's relative tolerance.
        """
        cdef Py_ssize_t n = self.resid.shape[0]
        cdef Py_ssize_t p = coef.shape[0]
        cdef Py_ssize_t m = self.theta.shape[0]
        cdef Py_ssize_t j
        cdef Py_ssize_t between_checks = 1 + WORK_BETWEEN_CHECKS // (m + n * p)
        cdef double primal = 0, dual = 1, size = 0, next_update = 1, curvature, dual_tol
        cdef double* pull = &self.scores[WORK, 0]
        self.rho = INITIAL_RHO
        self.n_iter = 0
        with nogil:
            self.update_resid(coef)
            self.prepare()
            while self.n_iter < max_iter:
                self.n_iter += 1
                curvature = self.rho * self.eta
                for j in range(p):
                    pull[j] = (
                        curvature * coef[j]
                        + self.rho * self.scores[VIOLATION, j]
                        - self.scores[GAMMA, j]
                    )
                penalty.shrink(pull, curvature, &coef[0])
                self.update_resid(coef)
                self.update_pairs(&primal, &size)
                # Each residual is divided by its tolerance, so the rule is that both are below 1.
                primal /= ABSOLUTE_TOL * sqrt(m) + relative * size
                dual_tol = ABSOLUTE_TOL * sqrt(p) + relative * self.norm(GAMMA)
                dual = self.rho * self.norm(THETA_CHANGE) / dual_tol
                if primal < 1 and dual < 1:
                    break
                if self.n_iter >= <Py_ssize_t> next_update:
                    next_update = UPDATE_GROWTH * (next_update + 1)
                    if primal > IMBALANCE * dual:
                        self.rho *= 2
                    elif dual > IMBALANCE * primal:
                        self.rho /= 2
                if self.n_iter % between_checks == 0:
                    with gil:
                        checkpoint()
        return primal < 1 and dual < 1

    def dual(self):
        """Return -P'Gamma, with Gamma cut to its box so that this is a subgradient at r = 0."""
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
        """Return the Euclidean norm of one row of ``scores``."""
        return sqrt(dot(self.scores.shape[1], &self.scores[which, 0], &self.scores[which, 0]))

    cdef void update_resid(self, double[::1] coef) noexcept nogil:
        """Set ``resid`` to y - Xb."""
        cdef Py_ssize_t j
        self.resid[:] = self.response
        for j in range(coef.shape[0]):
            if coef[j] != 0:
                add_scaled(self.resid.shape[0], -coef[j], &self.columns[j, 0], &self.resid[0])

    cdef void update_scores(self) noexcept nogil:
        """Set each row of ``scores`` to X' times that row of ``sums``."""
        cdef int which
        for which in range(3):
            matvec(
                self.columns.shape[0], self.columns.shape[1], &self.columns[0, 0],
                &self.sums[which, 0], &self.scores[which, 0],
            )

    cdef void prepare(self) noexcept nogil:
        """Fill ``sums`` and ``scores`` for the present residuals.

        On the first run, theta starts at Omega, and Gamma at minus each pair's slope there.
        """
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
            self.scatter(VIOLATION, i, j, omega - self.theta[k])
            self.scatter(GAMMA, i, j, self.gamma[k])
        self.started = True
        self.update_scores()

    cdef inline void scatter(self, int to, Py_ssize_t i, Py_ssize_t j, double value) noexcept nogil:
        """Add one pair's part of P'v, where v is ``value``, to row ``to`` of ``sums``."""
        self.sums[to, i] += value
        self.sums[to, j] -= value

    cdef void update_pairs(self, double* primal, double* size) noexcept nogil:
        """Take steps 2 to 5 in one pass over the pairs.

        ``primal`` gets ||theta - Omega||, and ``size`` gets max(||theta||, ||Py||, ||PXb||).
        """
        cdef Py_ssize_t k, i, j
        cdef double step = 1 / self.rho
        cdef double omega, phi, theta, raw
        cdef double misfit = 0, of_theta = 0, of_response = 0, of_fit = 0
        self.sums[:, :] = 0
        for k in range(self.theta.shape[0]):
            i, j = self.first[k], self.second[k]
            omega = self.resid[i] - self.resid[j]
            phi = omega - step * self.gamma[k]
            theta = min(phi, step * self.event_weight[j] * self.weight[i])
            theta = phi - max(theta, -step * self.event_weight[i] * self.weight[j])
            self.gamma[k] += RELAXATION * self.rho * (theta - omega)
            self.scatter(VIOLATION, i, j, omega - theta)
            self.scatter(THETA_CHANGE, i, j, theta - self.theta[k])
            self.scatter(GAMMA, i, j, self.gamma[k])
            self.theta[k] = theta
            raw = self.response[i] - self.response[j]
            misfit += (theta - omega) * (theta - omega)
            of_theta += theta * theta
            of_response += raw * raw
            of_fit += (raw - omega) * (raw - omega)
        primal[0] = sqrt(misfit)
        size[0] = sqrt(max(of_theta, of_response, of_fit))
        self.update_scores()
