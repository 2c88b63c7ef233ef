"""The log-likelihood of intervals under F(e) = Phi(g(e)), for a cubic spline g.

A row's term is a function of two numbers that are linear in g's coefficients: g at its two ends, or
for an exact time g and its slope.
"""

from libc.math cimport INFINITY, M_SQRT1_2, erfc, exp, log

import numpy as np

cdef double LOG_ROOT_TWO_PI = 0.9189385332046727


cdef struct Slot:
    # Its value, with two derivatives in e; and the four B-splines from ``at`` on, with one.
    double q[3]
    double basis[2][4]
    Py_ssize_t at


cdef struct Term:
    double value
    double first[2]
    double second[2][2]


cdef inline double mills(double z) noexcept nogil:
    """Phi(z) / phi(z), far below zero."""
    cdef double r = 1 / (z * z)
    return (1 - r * (1 - r * (3 - r * (15 - r * (105 - 945 * r))))) / -z


cdef inline void between(double u, double v, Term* term) noexcept nogil:
    """log(Phi(v) - Phi(u)). It is worked out in the lower tail, where nothing cancels."""
    cdef bint flip = u + v > 0
    cdef double low = -v if flip else u, high = -u if flip else v, chance, ratio, a = 0, b
    if high == INFINITY:  # both ends are open
        term.value = 0
        return
    if high > -30:
        chance = erfc(-high * M_SQRT1_2) / 2
        if low > -INFINITY:
            chance -= erfc(-low * M_SQRT1_2) / 2
            a = -exp(-low * low / 2 - LOG_ROOT_TWO_PI) / chance
        term.value, b = log(chance), exp(-high * high / 2 - LOG_ROOT_TWO_PI) / chance
    else:
        ratio = exp((high - low) * (high + low) / 2) if low > -INFINITY else 0
        b = 1 / (mills(high) - (ratio * mills(low) if ratio > 0 else 0))
        term.value, a = -high * high / 2 - LOG_ROOT_TWO_PI - log(b), -ratio * b
    term.first[flip], term.first[1 - flip] = -a if flip else a, -b if flip else b
    term.second[flip][flip] = -a * (low + a) if a != 0 else 0
    term.second[1 - flip][1 - flip] = -b * (high + b)
    term.second[0][1] = term.second[1][0] = -a * b


cdef class IntervalLikelihood:
    """Row k lies in (e_k + lower_k, e_k + upper_k], or at e_k if those are equal.

    ``pieces[m, r]`` has the powers of z - knots[m] in the r-th B-spline of that stretch, where
    z = (e - location) / scale. Beyond the knots, g is straight. Weights may be negative.
    """

    cdef const double[::1] lower, upper, weight, knots
    cdef const Py_ssize_t[::1] stratum
    cdef const double[:, :, ::1] pieces

    def __init__(
        self, const double[::1] lower, const double[::1] upper, const double[::1] weight,
        const Py_ssize_t[::1] stratum, const double[::1] knots, const double[:, :, ::1] pieces,
    ):
        self.lower, self.upper, self.weight, self.stratum = lower, upper, weight, stratum
        self.knots, self.pieces = knots, pieces

    cdef inline void fill(
        self, double z, double unit, const double* coef, Slot* slot, Slot* slope
    ) noexcept nogil:
        cdef Py_ssize_t m = 0, count = self.pieces.shape[0], half, r
        cdef double inside = min(max(z, self.knots[0]), self.knots[count]), t, b1, b2, b3 = 0
        cdef double curved = unit * unit * (inside == z)
        cdef const double* a
        while count > 1:
            half = count // 2
            m += half * (self.knots[m + half] <= inside)
            count -= half
        t, slot.at = inside - self.knots[m], m
        slot.q[0] = slot.q[1] = slot.q[2] = 0
        for r in range(4):
            a = &self.pieces[m, r, 0]
            b1, b2 = a[1] + t * (2 * a[2] + 3 * t * a[3]), (2 * a[2] + 6 * t * a[3]) * curved
            slot.basis[0][r] = a[0] + t * (a[1] + t * (a[2] + t * a[3])) + (z - inside) * b1
            slot.basis[1][r] = b1 * unit
            slot.q[0] += coef[m + r] * slot.basis[0][r]
            slot.q[1] += coef[m + r] * slot.basis[1][r]
            slot.q[2] += coef[m + r] * b2
            if slope != NULL:
                slope.basis[0][r], slope.basis[1][r] = b1 * unit, b2
                b3 += coef[m + r] * 6 * a[3] * curved * unit
        if slope != NULL:
            slope.at, slope.q[0], slope.q[1], slope.q[2] = m, slot.q[1], slot.q[2], b3

    def evaluate(
        self, const double[::1] position, const double[::1] location, const double[::1] scale,
        const double[:, ::1] coef, const double[:, ::1] design,
        const double[:, :, ::1] along=None,
    ):
        """Each row's weighted term and its two derivatives in e; then by stratum the gradient
        and Hessian in the coefficients, and the mixed derivatives times the design.

        With ``along``, the last is each row's gradient in the coefficients times that matrix.
        """
        cdef Py_ssize_t n = position.shape[0], p = design.shape[1], size = coef.shape[1]
        cdef Py_ssize_t k, s, i, j, r, c, at, begin, end
        cdef bint by_row = along is not None
        cdef double[:, ::1] rows = np.empty((3, n))
        cdef double[:, ::1] gradient = np.zeros((coef.shape[0], size))
        cdef double[:, :, ::1] hessian = np.zeros((coef.shape[0], size, size))
        cdef double[:, :, ::1] cross = np.zeros([1, n, p] if by_row else [coef.shape[0], size, p])
        cdef Slot slots[2]
        cdef Term term
        cdef double w, z, unit, pull, factor
        with nogil:
            for k in range(n):
                s, w = self.stratum[k], self.weight[k]
                unit = 1 / scale[s]
                z = (position[k] - location[s]) * unit
                begin, end = self.lower[k] == -INFINITY, 1 + (self.upper[k] < INFINITY)
                if self.lower[k] == self.upper[k]:
                    self.fill(z, unit, &coef[s, 0], &slots[0], &slots[1])
                    term.first[0], term.first[1] = -slots[0].q[0], 1 / slots[1].q[0]
                    term.value = log(slots[1].q[0]) - term.first[0] ** 2 / 2 - LOG_ROOT_TWO_PI
                    term.second[0][0], term.second[1][1] = -1, -term.first[1] * term.first[1]
                    term.second[0][1] = term.second[1][0] = 0
                else:
                    slots[0].q[0], slots[1].q[0] = -INFINITY, INFINITY
                    if begin == 0:
                        self.fill(z + self.lower[k] * unit, unit, &coef[s, 0], &slots[0], NULL)
                    if end == 2:
                        self.fill(z + self.upper[k] * unit, unit, &coef[s, 0], &slots[1], NULL)
                    between(slots[0].q[0], slots[1].q[0], &term)
                rows[0, k], rows[1, k], rows[2, k] = w * term.value, 0, 0
                for i in range(begin, end):
                    pull = 0
                    for j in range(begin, end):
                        pull += term.second[i][j] * slots[j].q[1]
                    rows[1, k] += w * term.first[i] * slots[i].q[1]
                    rows[2, k] += w * (pull * slots[i].q[1] + term.first[i] * slots[i].q[2])
                    for r in range(4):
                        at, factor = slots[i].at + r, w * slots[i].basis[0][r]
                        gradient[s, at] += factor * term.first[i]
                        for j in range(begin, end):
                            for c in range(4):
                                hessian[s, at, slots[j].at + c] += (
                                    factor * term.second[i][j] * slots[j].basis[0][c]
                                )
                        if by_row:
                            for c in range(p):
                                cross[0, k, c] += factor * term.first[i] * along[s, at, c]
                        else:
                            factor = factor * pull + w * term.first[i] * slots[i].basis[1][r]
                            for c in range(p):
                                cross[s, at, c] += factor * design[k, c]
        return np.asarray(rows), np.asarray(gradient), np.asarray(hessian), np.asarray(cross)
