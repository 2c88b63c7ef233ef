"""Proximal augmented Lagrangian for min_b f(y - Xb) + P(b), with f piecewise linear.

Each round minimizes envelope(y - Xb + step u / w) + P(b) + anchor ||b - b_before||^2 / 2 by
proximal Newton steps, then takes the envelope's gradient as the new multiplier u. That u is a
subgradient of f, so it gives a lower bound on the optimum, and the gap decides when to stop.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

from .blas cimport add_scaled, dot, matvec, rmatvec
from .newton_step cimport NewtonStep
from .penalty cimport PenaltyKernel
from .prox_loss cimport ProxLoss

import numpy as np

# Floating-point operations between two looks at Ctrl-C.
cdef double WORK_BETWEEN_CHECKS = 1e8
cdef int STEPS_A_ROUND = 40


cdef class Lagrangian:
    """One solve. ``coef`` and ``dual`` are the start, and are overwritten by the answer."""

    cdef ProxLoss loss
    cdef PenaltyKernel penalty
    cdef NewtonStep newton
    cdef object checkpoint
    cdef const double[:, ::1] design
    cdef const double[::1] response
    cdef double[::1] best_coef, best_dual, best_score
    cdef double[::1] coef, centre, score, gradient, move, candidate
    cdef double[::1] resid, dual, previous_dual, point, trial_point, fitted_move
    cdef int n, k
    cdef double step, anchor, damping, slack, envelope, spread
    cdef readonly double objective, bound, linear
    cdef readonly int n_steps

    def __init__(
        self, ProxLoss loss, const double[:, ::1] design, const double[::1] response,
        PenaltyKernel penalty, double[::1] coef, double[::1] dual, double spread, checkpoint,
    ):
        self.n, self.k = design.shape[0], design.shape[1]
        loss.check_length(self.n)
        self.loss, self.design, self.response, self.penalty = loss, design, response, penalty
        self.best_coef, self.best_dual = coef, dual
        self.spread, self.checkpoint = spread, checkpoint
        self.newton = NewtonStep(loss, design, penalty)
        self.coef, self.dual = coef.copy(), dual.copy()
        self.centre, self.score, self.gradient, self.move, self.candidate = np.empty((5, self.k))
        self.resid, self.previous_dual, self.point = np.empty((3, self.n))
        self.trial_point, self.fitted_move = np.empty((2, self.n))
        self.best_score = np.empty(self.k)
        self.objective, self.bound, self.n_steps = INFINITY, -INFINITY, 0

    def run(
        self, double step, double tol, double floor, int max_steps, const double[::1] lead=None
    ):
        """Iterate until objective - bound <= tol max(objective, floor), or for ``max_steps``.

        ``lead`` is a better first multiplier, which need not be a subgradient.
        """
        cdef int taken, stalls = 0
        cdef double ratio = 0.3, gap
        with nogil:
            self.offer(&self.coef[0])
            rmatvec(self.n, self.k, &self.design[0, 0], &self.dual[0], &self.score[0])
            if self.loss.homogeneous:
                self.raise_bound()
            if lead is not None:
                self.dual[:] = lead
            self.damping = 4 / (self.n * step)
            self.slack = 0.4
            while self.n_steps < max_steps and stalls < 30 and not self.within(tol, floor):
                # Without the anchor, or with the step cut regardless, wide problems diverge.
                self.step = step * ratio
                self.anchor = 0.3 * ratio * ratio * ratio / (self.n * self.step)
                gap = self.objective - self.bound
                self.poll()
                taken = self.minimize_round()
                self.poll()
                self.offer(&self.coef[0])
                self.raise_bound()
                self.poll()
                if self.penalty.polyhedral and self.within(max(tol, 1e-4), floor):
                    self.offer_vertex()
                stalls = 0 if self.objective - self.bound < gap else stalls + 1
                if stalls > 2:
                    self.slack = max(self.slack / 3, 1e-4)
                if taken < 4:
                    ratio = max((0.7 if taken == 1 else 0.87) * ratio, 1e-5)
                elif taken < 8:
                    ratio = min(1.1 * ratio, 1.0)
                elif taken == STEPS_A_ROUND:
                    ratio = min(2 * ratio, 1.0)

    cdef inline bint within(self, double tol, double floor) noexcept nogil:
        return self.objective - self.bound <= tol * max(self.objective, floor)

    cdef void update_resid(self, const double* coef) noexcept nogil:
        cdef int i
        matvec(self.n, self.k, &self.design[0, 0], coef, &self.resid[0])
        for i in range(self.n):
            self.resid[i] = self.response[i] - self.resid[i]

    cdef void offer(self, const double* coef) noexcept nogil:
        """Keep these coefficients if they are the best so far."""
        self.update_resid(coef)
        cdef double objective = self.loss.evaluate(&self.resid[0]) + self.penalty.evaluate(coef)
        if objective <= self.objective:
            self.objective = objective
            memcpy(&self.best_coef[0], coef, self.k * sizeof(double))
            # With unpenalized columns a bound holds only around the point that it was made for.
            if self.bound > -INFINITY:
                self.bound = self.bound_from(self.linear, &self.best_score[0])

    cdef inline double bound_from(self, double linear, const double* score) noexcept nogil:
        return self.penalty.lower_bound(linear, score, &self.best_coef[0], self.spread)

    cdef void offer_vertex(self) noexcept nogil:
        """Offer the point at which the residuals that the prox ties are tied exactly."""
        cdef int i
        for i in range(self.n):  # how far each residual is from its prox
            self.trial_point[i] = self.step * (self.dual[i] - self.previous_dual[i])
            self.trial_point[i] /= self.loss.weight[i]
        if self.newton.close_ties(&self.coef[0], &self.trial_point[0], &self.candidate[0]):
            self.offer(&self.candidate[0])
            self.update_resid(&self.coef[0])

    cdef void raise_bound(self) noexcept nogil:
        """Keep the multiplier if its bound is the best so far."""
        cdef double linear = self.loss.offset + dot(self.n, &self.dual[0], &self.response[0])
        cdef double bound = self.bound_from(linear, &self.score[0])
        if bound >= self.bound:
            self.bound, self.linear = bound, linear
            memcpy(&self.best_dual[0], &self.dual[0], self.n * sizeof(double))
            memcpy(&self.best_score[0], &self.score[0], self.k * sizeof(double))

    cdef int minimize_round(self) except -1 nogil:
        """Take Newton steps until they gain little beside the round's own progress."""
        cdef int i, taken = 0
        cdef double predicted, t
        for i in range(self.n):
            self.previous_dual[i] = self.dual[i]
            self.point[i] = self.resid[i] + self.step * self.dual[i] / self.loss.weight[i]
        memcpy(&self.centre[0], &self.coef[0], self.k * sizeof(double))
        self.envelope = self.loss.envelope(&self.point[0], self.step, &self.dual[0])
        rmatvec(self.n, self.k, &self.design[0, 0], &self.dual[0], &self.score[0])
        while taken < STEPS_A_ROUND:
            taken += 1
            self.n_steps += 1
            self.poll()
            for i in range(self.k):
                self.gradient[i] = self.anchor * (self.coef[i] - self.centre[i]) - self.score[i]
            if not self.newton.direction(
                &self.coef[0], &self.gradient[0], 1 / self.step, self.anchor + self.damping,
                &self.move[0],
            ):
                self.damping = 10 * (self.damping + self.anchor)
                continue
            predicted = dot(self.k, &self.gradient[0], &self.move[0])
            predicted += self.penalty.change(&self.coef[0], &self.move[0], 1)
            if not predicted < 0:
                break
            t = self.search_line(predicted)
            rmatvec(self.n, self.k, &self.design[0, 0], &self.dual[0], &self.score[0])
            self.damping = 0.15 * self.damping if t == 1 else 3 * max(self.damping, self.anchor)
            if -predicted <= self.slack * self.progress():
                break
        return taken

    cdef double search_line(self, double predicted) except -1 nogil:
        """Backtrack along ``move`` to a sufficient decrease, go there, and return the length."""
        cdef double* fitted = &self.fitted_move[0]
        cdef double t = 1, envelope, change, start_slope, drift = 0
        cdef double square = dot(self.k, &self.move[0], &self.move[0])
        cdef int i, attempt
        matvec(self.n, self.k, &self.design[0, 0], &self.move[0], fitted)
        start_slope = -dot(self.n, &self.dual[0], fitted)
        for i in range(self.k):
            drift += (self.coef[i] - self.centre[i]) * self.move[i]
        for attempt in range(20):
            self.poll()
            for i in range(self.n):
                self.trial_point[i] = self.point[i] - t * fitted[i]
            envelope = self.loss.envelope(&self.trial_point[0], self.step, &self.dual[0])
            change = envelope - self.envelope
            if -t * predicted < 1e-12 * fabs(envelope):
                # The difference of values is all rounding here. The slopes are still accurate.
                change = t * (start_slope - dot(self.n, &self.dual[0], fitted)) / 2
            change += self.anchor * t * (drift + t * square / 2)
            change += self.penalty.change(&self.coef[0], &self.move[0], t)
            if change <= 0.3 * t * predicted or attempt == 19:
                break
            t *= min(max(t * predicted / (2 * (t * predicted - change)), 0.1), 0.5)
        self.envelope = envelope
        memcpy(&self.point[0], &self.trial_point[0], self.n * sizeof(double))
        add_scaled(self.k, t, &self.move[0], &self.coef[0])
        return t

    cdef double progress(self) noexcept nogil:
        """How far this round has moved (b, u), in the metric of its proximal terms."""
        cdef int i
        cdef double total = 0, gap
        for i in range(self.n):
            gap = self.dual[i] - self.previous_dual[i]
            total += self.step * gap * gap / self.loss.weight[i]
        for i in range(self.k):
            gap = self.coef[i] - self.centre[i]
            total += self.anchor * gap * gap
        return total

    cdef int poll(self) except -1 nogil:
        self.newton.work += self.n * (self.k + 300.0)
        if self.newton.work > WORK_BETWEEN_CHECKS:
            self.newton.work = 0
            with gil:
                self.checkpoint()
        return 0
