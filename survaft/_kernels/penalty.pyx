"""The one convex form to which every penalty is reduced.

P(b) = sum_j l1_j |b_j| + sum_j l2_j b_j^2 / 2 + sum_g group_weight_g ||b_g||

Group g holds the columns ``members[starts[g]:starts[g + 1]]``. Its weight is positive and its
columns have no l2 term. A column need not be in any group.

The prox of P is the usual one of the elastic net and the sparse group lasso: the soft threshold
soft(z, t) = sign(z) (|z| - t)_+ on each column, and then a shrinking of each group's length.
"""

from libc.math cimport INFINITY, copysign, fabs, sqrt

import numpy as np

# Below this, on standardized columns, an l1 weight is lost in the rounding of X'u.
cdef double NEGLIGIBLE = 1e-8
# Newton's method for a group's level ends at this relative change, a few units of rounding.
cdef double LEVEL_TOL = 1e-15

cdef enum:
    # A guard only: that method rises steadily to its root, and converges quadratically.
    MAX_LEVEL_STEPS = 100


cdef class PenaltyKernel:
    """P on p columns, with its value, its prox and the bounds that come from its conjugate."""

    def __init__(
        self,
        const double[::1] l1,
        const double[::1] l2,
        const Py_ssize_t[::1] members,
        const Py_ssize_t[::1] starts,
        const double[::1] group_weight,
    ):
        cdef Py_ssize_t j
        self.p = l1.shape[0]
        self.l1 = l1
        self.l2 = l2
        self.group_weight = group_weight
        self.members = members
        self.starts = starts
        self.n_groups = group_weight.shape[0]
        self.scratch = np.empty(self.p + 1)
        self.polyhedral = self.n_groups == 0
        for j in range(self.p):
            if l2[j] > 0:
                self.polyhedral = False

    cdef double evaluate(self, const double* coef) noexcept nogil:
        """Return P(coef)."""
        cdef Py_ssize_t j, g
        cdef double total = 0, square
        for j in range(self.p):
            if coef[j] != 0:
                total += self.l1[j] * fabs(coef[j]) + self.l2[j] * coef[j] * coef[j] / 2
        for g in range(self.n_groups):
            square = 0
            for j in range(self.starts[g], self.starts[g + 1]):
                square += coef[self.members[j]] * coef[self.members[j]]
            if square > 0:
                total += self.group_weight[g] * sqrt(square)
        return total

    cdef double change(self, const double* coef, const double* step, double t) noexcept nogil:
        """Return P(coef + t step) - P(coef), in forms that do not cancel however short the step."""
        cdef Py_ssize_t i, j, g
        cdef double total = 0, move, before, after, growth
        for j in range(self.p):
            move = t * step[j]
            if move != 0:
                if fabs(move) < fabs(coef[j]):
                    total += self.l1[j] * move * copysign(1, coef[j])
                else:
                    total += self.l1[j] * (fabs(coef[j] + move) - fabs(coef[j]))
                total += self.l2[j] * move * (coef[j] + move / 2)
        for g in range(self.n_groups):
            before = after = growth = 0
            for i in range(self.starts[g], self.starts[g + 1]):
                j = self.members[i]
                move = t * step[j]
                before += coef[j] * coef[j]
                after += (coef[j] + move) * (coef[j] + move)
                growth += move * (2 * coef[j] + move)
            if growth != 0:
                total += self.group_weight[g] * growth / (sqrt(before) + sqrt(after))
        return total

    cdef void fill_levels(self, const double* score, double* out) noexcept nogil:
        """Write the ``levels`` of this score to ``out``."""
        cdef Py_ssize_t j, g
        cdef double level
        for j in range(self.p):
            out[j] = fabs(score[j]) / self.l1[j] if self.l1[j] > 0 else INFINITY
        for g in range(self.n_groups):
            level = self.group_level(score, g)
            for j in range(self.starts[g], self.starts[g + 1]):
                out[self.members[j]] = level

    cdef double group_level(self, const double* score, Py_ssize_t g) noexcept nogil:
        """Return the t at which ||soft(score, t l1)|| = t weight, on the columns of group g.

        The difference of the two sides is convex and falling, so Newton's method from t = 0 never
        passes the root.
        """
        cdef Py_ssize_t i, j
        cdef double weight = self.group_weight[g]
        cdef double t = 0, norm, slope, excess, move
        if weight == INFINITY:
            return 0
        for _ in range(MAX_LEVEL_STEPS):
            norm = slope = 0
            for i in range(self.starts[g], self.starts[g + 1]):
                j = self.members[i]
                excess = fabs(score[j]) - t * self.l1[j]
                if excess > 0:
                    norm += excess * excess
                    slope += excess * self.l1[j]
            if norm == 0:
                break
            norm = sqrt(norm)
            move = (norm - t * weight) / (slope / norm + weight)
            t += move
            if move <= LEVEL_TOL * t:
                break
        return t

    cdef double lower_bound(
        self, double linear, const double* score, const double* coef, double spread
    ) noexcept nogil:
        """Return a lower bound on the optimum, from a multiplier u of the loss.

        ``linear`` is u'y plus any offset, and ``score`` is X'u. The bound is the dual objective
        t linear - P*(t score), where P* is the conjugate of P, at the largest t <= 1 that keeps it
        finite. For an unpenalized column it is finite only if X'u is exactly 0, so there the
        coefficient is confined to twice its size in ``coef``, plus ``spread``.
        """
        cdef double* level = &self.scratch[0]
        cdef Py_ssize_t j
        cdef double inverse_t = 1, bound, excess
        self.fill_levels(score, level)
        for j in range(self.p):
            if self.l1[j] > NEGLIGIBLE and self.l2[j] == 0 and level[j] > inverse_t:
                inverse_t = level[j]
        for j in range(self.members.shape[0]):
            inverse_t = max(inverse_t, level[self.members[j]])
        bound = linear / inverse_t
        for j in range(self.p):
            if level[j] > inverse_t:
                excess = fabs(score[j]) / inverse_t - self.l1[j]
                if self.l2[j] > 0:
                    bound -= excess * excess / (2 * self.l2[j])
                else:
                    bound -= excess * (2 * fabs(coef[j]) + spread)
        return bound

    cdef void shrink(self, const double* pull, double curvature, double* out) noexcept nogil:
        """Set out = argmin_b curvature ||b||^2 / 2 - pull'b + P(b)."""
        cdef Py_ssize_t j, g
        cdef double excess, square, factor
        for j in range(self.p):
            excess = fabs(pull[j]) - self.l1[j]
            out[j] = copysign(excess, pull[j]) / (curvature + self.l2[j]) if excess > 0 else 0
        for g in range(self.n_groups):
            square = 0
            for j in range(self.starts[g], self.starts[g + 1]):
                square += out[self.members[j]] * out[self.members[j]]
            if square > 0:
                factor = max(1 - self.group_weight[g] / (curvature * sqrt(square)), 0.0)
                for j in range(self.starts[g], self.starts[g + 1]):
                    out[self.members[j]] *= factor

    def value(self, const double[::1] coef):
        """Return P(coef)."""
        return self.evaluate(&coef[0])

    def levels(self, const double[::1] score):
        """Return for each column the multiple of P below which it, or its group, leaves zero.

        ``score`` is the gradient of the loss, of either sign.
        """
        cdef double[::1] out = np.empty(self.p)
        with nogil:
            self.fill_levels(&score[0], &out[0])
        return np.asarray(out)

    def bound(self, double linear, const double[::1] score, const double[::1] coef, double spread):
        """Return ``lower_bound``: a bound below min_b t (linear - score'b) + P(b), for a t <= 1."""
        cdef double result
        with nogil:
            result = self.lower_bound(linear, &score[0], &coef[0], spread)
        return result

    def prox(self, const double[::1] point, double step):
        """Return argmin_b ||b - point||^2 / (2 step) + P(b)."""
        cdef double[::1] out = np.empty(self.p)
        cdef double[::1] pull = np.asarray(point) / step
        self.shrink(&pull[0], 1 / step, &out[0])
        return np.asarray(out)
