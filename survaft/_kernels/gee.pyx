"""Buckley-James steps by generalized least squares (Chiou, Kim and Yan, 2014).

Rows come in clusters, and each belongs to a margin: a set of rows that share one law of errors.
A step from b does three things.

1. It replaces each censored residual by its Kaplan-Meier expectation within its margin, giving e.
2. It estimates the working covariance V = D R D of a cluster. D has the margins' standard
   deviations, and the correlation R comes from the products of the standardized e.
3. With the instruments Z = V^-1 X and the weights W, it adds (Z'WX)^-1 Z'We to b.

The limits that keep R positive definite are our own.
"""

from libc.math cimport fabs, fmax, fmin, pow, sqrt
from libc.stdlib cimport free, malloc

from .sorting cimport Entry, sort_descending

import numpy as np

cdef enum:
    # The kinds of working correlation, in the order of ``solvers.gee.CORRELATIONS``.
    INDEPENDENCE, EXCHANGEABLE, AR1, UNSTRUCTURED

cdef enum:
    # The past points that ``iterate`` keeps, and so the longest cycle that it can recognize.
    MEMORY = 16
    # Enough rounds of SHRINKAGE to bring every correlation below 1e-4.
    MAX_SHRINKS = 500

# A Cholesky pivot below this share of its diagonal entry is mostly rounding, and counts as zero.
cdef double PIVOT_TOL = 1e-13
# Censored residuals are raised by this for sorting, to stay at risk at an event that they tie with.
cdef double TIE_WIDTH = 1e-9
# These keep 0 / 0 from a margin with no spread, and from a correlation with no pairs of rows.
cdef double TINY_SQUARES = 1e-200
cdef double TINY_WEIGHT = 1e-300

# The next four keep R away from singular, where its inverse would rest the fit on a few contrasts.
# They are empirical: tighter limits are steadier, but lose efficiency under strong correlation.
cdef double MAX_CORRELATION = 0.98
# An exchangeable R of m rows is singular at -1 / (m - 1), and AR(1) at -1. R may go this
# share of the way there.
cdef double NEGATIVE_SHARE = 0.9
# An unstructured R must stay positive definite with this on its diagonal, so that its least
# eigenvalue is over 0.02. Until it does, its correlations are multiplied by SHRINKAGE.
cdef double TEST_DIAGONAL = 0.98
cdef double SHRINKAGE = 0.98


cdef bint cholesky(double* a, Py_ssize_t k) noexcept nogil:
    """Replace the lower triangle of the k by k A by L, with LL' = A. Return false if singular."""
    cdef Py_ssize_t i, j, m
    cdef double total
    for i in range(k):
        for j in range(i + 1):
            total = a[i * k + j]
            for m in range(j):
                total -= a[i * k + m] * a[j * k + m]
            if i == j and not total > PIVOT_TOL * a[i * k + i]:
                return False
            a[i * k + j] = sqrt(total) if i == j else total / a[j * k + j]
    return True


cdef void solve_factored(const double* a, Py_ssize_t k, double* x) noexcept nogil:
    """Replace x by (LL')^-1 x, where ``a`` holds the factor L."""
    cdef Py_ssize_t i, j
    for i in range(k):
        for j in range(i):
            x[i] -= a[i * k + j] * x[j]
        x[i] /= a[i * k + i]
    for i in range(k - 1, -1, -1):
        for j in range(i + 1, k):
            x[i] -= a[j * k + i] * x[j]
        x[i] /= a[i * k + i]


cdef class GeeSteps:
    """The steps for one sample, with one ``kind`` of working correlation.

    Rows are in order of cluster and visit, and cluster c is ``bounds[c]:bounds[c + 1]``.
    ``columns`` has a row for each column of the design. ``by_margin`` lists the rows margin after
    margin, each ending at one of ``stops``.

    After a step, ``instruments`` is Z transposed and ``loss`` is half the expected weighted sum of
    squares. ``correlation`` is R's one parameter, or the lower triangle of an unstructured R.
    """

    cdef const double[:, ::1] columns
    cdef const double[::1] response, weight
    cdef const unsigned char[::1] event
    cdef const Py_ssize_t[::1] bounds, visit, stops
    cdef Py_ssize_t[::1] order
    cdef Py_ssize_t n, p, n_visits  # n_visits is the side of ``correlation``: 1 if structured
    cdef int kind
    cdef double[::1] resid, inverse_sd, standardized, imputed, move, gram, work
    cdef readonly double[::1] correlation
    cdef readonly double[:, ::1] instruments
    cdef readonly double loss
    cdef Entry* items

    def __init__(
        self, const double[:, ::1] columns, const double[::1] response,
        const unsigned char[::1] event, const Py_ssize_t[::1] bounds,
        const Py_ssize_t[::1] visit, Py_ssize_t[::1] by_margin, const Py_ssize_t[::1] stops,
        int kind,
    ):
        self.columns = columns
        self.response = response
        self.event = event
        self.bounds = bounds
        self.visit = visit
        self.order = by_margin
        self.stops = stops
        self.p = columns.shape[0]
        self.n = columns.shape[1]
        self.kind = kind
        self.n_visits = np.max(visit) + 1 if kind == UNSTRUCTURED else 1
        self.resid, self.inverse_sd, self.standardized, self.imputed = np.empty((4, self.n))
        self.move = np.empty(self.p)
        self.gram = np.empty(self.p * self.p)
        self.correlation, self.work = np.zeros((2, self.n_visits * self.n_visits))
        self.instruments = np.empty((self.p, self.n))
        self.items = <Entry*> malloc(2 * self.n * sizeof(Entry))
        if self.items == NULL:
            raise MemoryError()

    def __dealloc__(self):
        free(self.items)

    def iterate(
        self, const double[::1] weight, double[::1] coef, double near, double narrow, int limit,
        bint hold,
    ):
        """Step ``coef`` in place until it settles or circles narrowly, for up to ``limit`` steps.

        It ends on coming within ``near`` of an earlier point, if all the points since then are
        within ``narrow``. With ``hold``, V stays that of the last step taken without it.
        Return the steps taken, negated if they did not end so, and 0 for a singular system.
        """
        cdef double[:, ::1] past = np.empty((MEMORY, self.p))
        cdef Py_ssize_t j, back
        cdef int outcome = -limit
        cdef int count
        cdef double distance
        self.weight = weight
        with nogil:
            for count in range(limit):
                for j in range(self.p):
                    past[count % MEMORY, j] = coef[j]
                if not self.step(coef, hold, count == 0 or not hold):
                    outcome = 0
                    break
                for back in range(min(count + 1, MEMORY)):
                    distance = 0
                    for j in range(self.p):
                        distance = fmax(distance, fabs(coef[j] - past[(count - back) % MEMORY, j]))
                    if distance <= near:
                        outcome = count + 1
                    if distance > narrow:
                        break
                if outcome > 0:
                    break
        return outcome

    cdef bint step(self, double[::1] coef, bint hold, bint refactor) noexcept nogil:
        """Take one step in place. Return false if the system is singular or the step is NaN.

        ``hold`` keeps the last Z. Without ``refactor``, the last factor of Z'WX is kept too.
        """
        cdef Py_ssize_t n = self.n
        cdef Py_ssize_t p = self.p
        cdef Py_ssize_t i, j
        cdef double total
        for i in range(n):
            self.resid[i] = self.response[i]
        for j in range(p):
            for i in range(n):
                self.resid[i] -= coef[j] * self.columns[j, i]
        self.impute()
        if not hold:
            self.update_instruments()
        if refactor and not self.factor_gram():
            return False
        for i in range(n):
            self.imputed[i] *= self.weight[i]
        for j in range(p):
            self.move[j] = dot(&self.instruments[j, 0], &self.imputed[0], n)
        solve_factored(&self.gram[0], p, &self.move[0])
        total = 0
        for j in range(p):
            coef[j] += self.move[j]
            total += fabs(self.move[j])
        return total == total  # false for NaN

    cdef void update_instruments(self) noexcept nogil:
        """Estimate R, and set Z = D^-1 R^-1 D^-1 X."""
        cdef Py_ssize_t n = self.n
        cdef Py_ssize_t p = self.p
        cdef Py_ssize_t i, j
        self.estimate_correlation()
        for j in range(p):
            for i in range(n):
                self.instruments[j, i] = self.columns[j, i] * self.inverse_sd[i]
        self.decorrelate()
        for j in range(p):
            for i in range(n):
                self.instruments[j, i] *= self.inverse_sd[i]

    cdef bint factor_gram(self) noexcept nogil:
        """Factor Z'WX into ``gram``, with ``resid`` as work space. Return false if singular."""
        cdef Py_ssize_t n = self.n
        cdef Py_ssize_t p = self.p
        cdef Py_ssize_t i, j, k
        for j in range(p):
            for i in range(n):
                self.resid[i] = self.instruments[j, i] * self.weight[i]
            for k in range(j + 1):
                self.gram[j * p + k] = dot(&self.resid[0], &self.columns[k, 0], n)
        return cholesky(&self.gram[0], p)

    cdef void impute(self) noexcept nogil:
        """Fill ``imputed``, ``standardized``, ``inverse_sd`` and ``loss`` from the residuals.

        From the top of a margin down, ``first`` and ``second`` are the Kaplan-Meier moments of
        the residuals above. An event mixes itself into them by its hazard, and a censored row takes
        them as its own. The highest residual counts as an event.
        """
        cdef Py_ssize_t m, i, row, start = 0, stop
        cdef double at_risk, first, second, hazard, squares, imputed_squares, e, w
        cdef double inverse_sd, inverse_rms
        self.loss = 0
        for m in range(self.stops.shape[0]):
            stop = self.stops[m]
            for i in range(start, stop):
                row = self.order[i]
                self.items[i] = Entry(self.resid[row] + (0 if self.event[row] else TIE_WIDTH), row)
            sort_descending(self.items + start, stop - start, self.items + self.n)
            at_risk = first = second = squares = imputed_squares = 0
            for i in range(start, stop):
                row = self.order[i] = self.items[i].row
                e = self.resid[row]
                w = self.weight[row]
                at_risk += w
                if self.event[row] or i == start:
                    hazard = w / at_risk
                    first += hazard * (e - first)
                    second += hazard * (e * e - second)
                    squares += w * e * e
                else:
                    e = first
                    squares += w * second
                self.imputed[row] = e
                imputed_squares += w * e * e
            self.loss += squares / 2
            # Imputed residuals vary less than true ones. D takes the expected squares, and R the
            # imputed residuals over their own root mean square.
            inverse_sd = sqrt(at_risk / (squares + TINY_SQUARES))
            inverse_rms = sqrt(at_risk / (imputed_squares + TINY_SQUARES))
            for i in range(start, stop):
                row = self.order[i]
                self.inverse_sd[row] = inverse_sd
                self.standardized[row] = self.imputed[row] * inverse_rms
            start = stop

    cdef void estimate_correlation(self) noexcept nogil:
        """Set ``correlation`` from the standardized residuals. It stays 0 under independence."""
        if self.kind == UNSTRUCTURED:
            self.estimate_unstructured()
            self.shrink_unstructured()
        elif self.kind != INDEPENDENCE:
            self.correlation[0] = self.common_correlation()

    cdef double common_correlation(self) noexcept nogil:
        """Return the mean product of two standardized residuals of a cluster, within its limits.

        The mean is over all pairs if R is exchangeable, and over consecutive visits for AR(1).
        """
        cdef Py_ssize_t c, i, m, largest = 2
        cdef double total, squares, w, lowest, products = 0, pairs = 0
        cdef const double* z = &self.standardized[0]
        for c in range(self.bounds.shape[0] - 1):
            w = self.weight[self.bounds[c]]
            if self.kind == EXCHANGEABLE:
                total = squares = 0
                for i in range(self.bounds[c], self.bounds[c + 1]):
                    total += z[i]
                    squares += z[i] * z[i]
                m = self.bounds[c + 1] - self.bounds[c]
                products += w * (total * total - squares)
                pairs += w * m * (m - 1)
                largest = max(largest, m)
            else:
                for i in range(self.bounds[c] + 1, self.bounds[c + 1]):
                    if self.visit[i] == self.visit[i - 1] + 1:
                        products += w * z[i] * z[i - 1]
                        pairs += w
        lowest = -NEGATIVE_SHARE / (largest - 1)
        return fmin(fmax(products / (pairs + TINY_WEIGHT), lowest), MAX_CORRELATION)

    cdef void estimate_unstructured(self) noexcept nogil:
        """Set the correlation of each two visits, about zero, from the clusters that have both."""
        cdef Py_ssize_t k = self.n_visits
        cdef Py_ssize_t c, i, j, at
        cdef double w, scale
        cdef const double* z = &self.standardized[0]
        # Entry (i, j) of ``work`` sums the squares at visit i, over the clusters that also have j.
        for i in range(k * k):
            self.correlation[i] = self.work[i] = 0
        for c in range(self.bounds.shape[0] - 1):
            w = self.weight[self.bounds[c]]
            for i in range(self.bounds[c], self.bounds[c + 1]):
                for j in range(self.bounds[c], i):
                    at = self.visit[i] * k + self.visit[j]
                    self.correlation[at] += w * z[i] * z[j]
                    self.work[at] += w * z[i] * z[i]
                    self.work[self.visit[j] * k + self.visit[i]] += w * z[j] * z[j]
        for i in range(k):
            for j in range(i):
                scale = sqrt(self.work[i * k + j] * self.work[j * k + i])
                self.correlation[i * k + j] /= scale + TINY_WEIGHT

    cdef void shrink_unstructured(self) noexcept nogil:
        """Shrink R towards the identity until it is safely positive definite."""
        cdef Py_ssize_t k = self.n_visits
        cdef Py_ssize_t i
        for _ in range(MAX_SHRINKS):
            for i in range(k * k):
                self.work[i] = TEST_DIAGONAL if i % (k + 1) == 0 else self.correlation[i]
            if cholesky(&self.work[0], k):
                break
            for i in range(k * k):
                self.correlation[i] *= SHRINKAGE
        for i in range(k):
            self.correlation[i * (k + 1)] = 1

    cdef void decorrelate(self) noexcept nogil:
        """Multiply the instruments by each cluster's inverse correlation matrix, up to a factor."""
        cdef Py_ssize_t c, i, j, m, start, k
        cdef double a = self.correlation[0]
        cdef double total, link, share
        cdef double* q
        if self.kind == INDEPENDENCE:
            return
        for c in range(self.bounds.shape[0] - 1):
            start = self.bounds[c]
            k = self.bounds[c + 1] - self.bounds[c]
            if self.kind == UNSTRUCTURED:
                for i in range(k):
                    for m in range(i + 1):
                        self.work[i * k + m] = self.correlation[
                            self.visit[start + i] * self.n_visits + self.visit[start + m]
                        ]
                cholesky(&self.work[0], k)
            share = a / (1 + (k - 1) * a)
            for j in range(self.p):
                q = &self.instruments[j, start]
                total = 0
                if self.kind == UNSTRUCTURED:
                    solve_factored(&self.work[0], k, q)
                elif self.kind == EXCHANGEABLE:  # (1 - a) R^-1 = I - share 11'
                    for i in range(k):
                        total += q[i]
                    for i in range(k):
                        q[i] -= share * total
                else:  # a Markov chain's innovations, and then their transpose
                    for i in range(k - 1, 0, -1):
                        link = lagged(a, self.visit[start + i] - self.visit[start + i - 1])
                        q[i] = (q[i] - link * q[i - 1]) / (1 - link * link)
                    for i in range(1, k):
                        link = lagged(a, self.visit[start + i] - self.visit[start + i - 1])
                        q[i - 1] -= link * q[i]


cdef inline double lagged(double a, Py_ssize_t lag) noexcept nogil:
    """Return a^lag, the AR(1) correlation of two visits that are ``lag`` apart."""
    return a if lag == 1 else pow(a, <double> lag)


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    """Return a'b, in four separate sums so that no addition waits for the one before."""
    cdef double first = 0, second = 0, third = 0, fourth = 0
    cdef Py_ssize_t i
    for i in range(n // 4):
        first += a[4 * i] * b[4 * i]
        second += a[4 * i + 1] * b[4 * i + 1]
        third += a[4 * i + 2] * b[4 * i + 2]
        fourth += a[4 * i + 3] * b[4 * i + 3]
    for i in range(n - n % 4, n):
        first += a[i] * b[i]
    return (first + second) + (third + fourth)
