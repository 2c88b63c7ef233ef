"""Buckley-James steps by generalized least squares (Chiou, Kim and Yan, 2014)."""

from libc.math cimport fabs, fmax, fmin, pow, sqrt
from libc.stdlib cimport free, malloc

from .sorting cimport Entry, sort_descending

import numpy as np

cdef enum:
    INDEPENDENCE, EXCHANGEABLE, AR1, UNSTRUCTURED

cdef enum:
    MEMORY = 16


cdef bint factor(double* a, Py_ssize_t k) noexcept nogil:
    """Cholesky's lower factor in place, or false if there is none."""
    cdef Py_ssize_t i, j, m
    cdef double total
    for i in range(k):
        for j in range(i + 1):
            total = a[i * k + j]
            for m in range(j):
                total -= a[i * k + m] * a[j * k + m]
            if i == j and not total > 1e-13 * a[i * k + i]:
                return False
            a[i * k + j] = sqrt(total) if i == j else total / a[j * k + j]
    return True


cdef void solve(const double* a, Py_ssize_t k, double* x) noexcept nogil:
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
    """Rows are in order of cluster and visit, and cluster c is ``bounds[c]:bounds[c + 1]``.

    ``columns`` has a row for each column of the design. ``by_margin`` lists the rows margin after
    margin, each ending at one of ``stops``.
    """

    cdef const double[:, ::1] columns
    cdef const double[::1] response, weight
    cdef const unsigned char[::1] event
    cdef const Py_ssize_t[::1] bounds, visit, stops
    cdef Py_ssize_t[::1] order
    cdef Py_ssize_t n, p, size
    cdef int kind
    cdef double[::1] resid, unit, standard, imputed, move, gram, work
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
        self.columns, self.response, self.event = columns, response, event
        self.bounds, self.visit, self.order, self.stops = bounds, visit, by_margin, stops
        self.p, self.n, self.kind = columns.shape[0], columns.shape[1], kind
        self.size = np.max(visit) + 1 if kind == UNSTRUCTURED else 1
        self.resid, self.unit, self.standard, self.imputed = np.empty((4, self.n))
        self.move, self.gram = np.empty(self.p), np.empty(self.p * self.p)
        self.correlation, self.work = np.zeros((2, self.size * self.size))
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
        """Step ``coef`` in place, until it comes ``near`` a point of the last ``narrow`` stretch.

        With ``hold``, the working covariance stays that of the last step without it.
        Returns the steps taken, negated if they did not end so, and 0 for a singular system.
        """
        cdef double[:, ::1] past = np.empty((MEMORY, self.p))
        cdef Py_ssize_t j, back
        cdef int count, outcome = -limit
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

    cdef bint step(self, double[::1] coef, bint hold, bint fresh) noexcept nogil:
        cdef Py_ssize_t i, j, k, n = self.n, p = self.p
        cdef double total
        for i in range(n):
            self.resid[i] = self.response[i]
        for j in range(p):
            for i in range(n):
                self.resid[i] -= coef[j] * self.columns[j, i]
        self.impute()
        if not hold:
            self.correlate()
            for j in range(p):
                for i in range(n):
                    self.instruments[j, i] = self.columns[j, i] * self.unit[i]
            self.decorrelate()
            for j in range(p):
                for i in range(n):
                    self.instruments[j, i] *= self.unit[i]
        for j in range(p if fresh else 0):
            for i in range(n):
                self.resid[i] = self.instruments[j, i] * self.weight[i]
            for k in range(j + 1):
                self.gram[j * p + k] = dot(&self.resid[0], &self.columns[k, 0], n)
        if fresh and not factor(&self.gram[0], p):
            return False
        for i in range(n):
            self.imputed[i] *= self.weight[i]
        for j in range(p):
            self.move[j] = dot(&self.instruments[j, 0], &self.imputed[0], n)
        solve(&self.gram[0], p, &self.move[0])
        total = 0
        for j in range(p):
            coef[j] += self.move[j]
            total += fabs(self.move[j])
        return total == total

    cdef void impute(self) noexcept nogil:
        """From the top of each margin down, the Kaplan-Meier moments of the residuals above."""
        cdef Py_ssize_t m, i, row, start = 0, stop
        cdef double at_risk, first, second, share, squares, own, e, w
        self.loss = 0
        for m in range(self.stops.shape[0]):
            stop = self.stops[m]
            for i in range(start, stop):
                row = self.order[i]
                self.items[i] = Entry(self.resid[row] + (0 if self.event[row] else 1e-9), row)
            sort_descending(self.items + start, stop - start, self.items + self.n)
            at_risk = first = second = squares = own = 0
            for i in range(start, stop):
                row = self.order[i] = self.items[i].row
                e, w = self.resid[row], self.weight[row]
                at_risk += w
                if self.event[row] or i == start:
                    share = w / at_risk
                    first += share * (e - first)
                    second += share * (e * e - second)
                    squares += w * e * e
                else:
                    e = first
                    squares += w * second
                self.imputed[row] = e
                own += w * e * e
            self.loss += squares / 2
            first, second = sqrt(at_risk / (squares + 1e-200)), sqrt(at_risk / (own + 1e-200))
            for i in range(start, stop):
                row = self.order[i]
                self.unit[row], self.standard[row] = first, self.imputed[row] * second
            start = stop

    cdef void correlate(self) noexcept nogil:
        """Moments of the standardized residuals' products, kept inside what is possible."""
        cdef Py_ssize_t c, i, j, k = self.size, largest = 2, at
        cdef double total, squares, top = 0, bottom = 0, w
        cdef double* z = &self.standard[0]
        for i in range(k * k):
            self.correlation[i] = self.work[i] = 0
        for c in range(self.bounds.shape[0] - 1 if self.kind != INDEPENDENCE else 0):
            w, total, squares = self.weight[self.bounds[c]], 0, 0
            for i in range(self.bounds[c], self.bounds[c + 1]):
                if self.kind == EXCHANGEABLE:
                    total, squares = total + z[i], squares + z[i] * z[i]
                elif self.kind == UNSTRUCTURED:
                    for j in range(self.bounds[c], i):
                        at = self.visit[i] * k + self.visit[j]
                        self.correlation[at] += w * z[i] * z[j]
                        self.work[at] += w * z[i] * z[i]
                        self.work[self.visit[j] * k + self.visit[i]] += w * z[j] * z[j]
                elif i > self.bounds[c] and self.visit[i] == self.visit[i - 1] + 1:
                    top, bottom = top + w * z[i] * z[i - 1], bottom + w
            if self.kind == EXCHANGEABLE:
                j = self.bounds[c + 1] - self.bounds[c]
                top, bottom = top + w * (total * total - squares), bottom + w * j * (j - 1)
                largest = max(largest, j)
        if self.kind != UNSTRUCTURED:
            self.correlation[0] = fmin(fmax(top / (bottom + 1e-300), -0.9 / (largest - 1)), 0.98)
            return
        for i in range(k):
            for j in range(i):
                total = sqrt(self.work[i * k + j] * self.work[j * k + i])
                self.correlation[i * k + j] /= total + 1e-300
        for _ in range(500):  # shrink it until its least eigenvalue is 0.02
            for i in range(k * k):
                self.work[i] = 0.98 if i % (k + 1) == 0 else self.correlation[i]
            if factor(&self.work[0], k):
                break
            for i in range(k * k):
                self.correlation[i] *= 0.98
        for i in range(k):
            self.correlation[i * (k + 1)] = 1

    cdef void decorrelate(self) noexcept nogil:
        """Multiply the instruments by each cluster's inverse correlation matrix, up to a factor."""
        cdef Py_ssize_t c, i, j, m, start, k
        cdef double a = self.correlation[0], total, link, share
        cdef double* q
        for c in range(self.bounds.shape[0] - 1 if self.kind != INDEPENDENCE else 0):
            start, k = self.bounds[c], self.bounds[c + 1] - self.bounds[c]
            if self.kind == UNSTRUCTURED:
                for i in range(k):
                    for m in range(i + 1):
                        self.work[i * k + m] = self.correlation[
                            self.visit[start + i] * self.size + self.visit[start + m]
                        ]
                factor(&self.work[0], k)
            share = a / (1 + (k - 1) * a)
            for j in range(self.p):
                q, total = &self.instruments[j, start], 0
                if self.kind == UNSTRUCTURED:
                    solve(&self.work[0], k, q)
                elif self.kind == EXCHANGEABLE:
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
    return a if lag == 1 else pow(a, <double> lag)


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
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
