"""The Gehan loss, a subgradient and the proximal operator, with no loop over pairs.

f(r) = sum_{i event} sum_{j at risk} w_i w_j (r_j - r_i)_+ within strata. It is the Lovasz
extension of F(S) = (weight at risk in S) (event weight outside S). Its prox keeps the order among
events and among censored rows, so each level set is some top events with some top censored rows.
"""

from libc.math cimport INFINITY, fabs
from libc.stdlib cimport free, malloc

from .prox_loss cimport ProxLoss
from .sorting cimport Entry, sort_descending

import numpy as np


cdef struct Span:
    # Events [a0, a1) and censored rows [b0, b1) of the sorted order, with the weight at risk
    # above them and the event weight that is not above them.
    Py_ssize_t a0, a1, b0, b1
    double above, remaining


cdef class GehanKernel(ProxLoss):
    """The loss of one sample.

    ``rows`` lists each stratum's events and then its censored rows, and ``bounds`` the edges of
    those runs. With ``events_at_risk`` false, an event is only ever the i of a pair.
    """

    cdef const Py_ssize_t[::1] bounds
    cdef double[::1] event_weight, sorted_weight
    cdef double event_risk
    cdef Py_ssize_t n_strata
    # The residuals and the prox's argument each keep their last order, so both sorts stay cheap.
    cdef Entry* by_resid
    cdef Entry* by_point
    cdef Entry* spare
    cdef Span* stack

    def __init__(
        self,
        const double[::1] weight,
        const Py_ssize_t[::1] rows,
        const Py_ssize_t[::1] bounds,
        bint events_at_risk=True,
    ):
        cdef Py_ssize_t i, s
        ProxLoss.__init__(self, weight)
        self.bounds = bounds
        self.n_strata = bounds.shape[0] // 2
        self.event_risk = events_at_risk
        self.sorted_weight = np.empty(self.n)
        self.event_weight = np.zeros(self.n_strata)
        self.by_resid = <Entry*> malloc(3 * self.n * sizeof(Entry))
        # The smaller half of a split is taken first, so the stack holds log2(n) spans.
        self.stack = <Span*> malloc(128 * sizeof(Span))
        if self.by_resid == NULL or self.stack == NULL:
            raise MemoryError()
        self.by_point = self.by_resid + self.n
        self.spare = self.by_point + self.n
        for i in range(self.n):
            self.by_resid[i].row = self.by_point[i].row = rows[i]
        for s in range(self.n_strata):
            for i in range(bounds[2 * s], bounds[2 * s + 1]):
                self.event_weight[s] += weight[rows[i]]

    def __dealloc__(self):
        free(self.by_resid)
        free(self.stack)

    cdef void sort(self, Entry* items, const double* values) noexcept nogil:
        cdef Py_ssize_t i, run
        for i in range(self.n):
            items[i].key = values[items[i].row]
        for run in range(2 * self.n_strata):
            i = self.bounds[run]
            sort_descending(items + i, self.bounds[run + 1] - i, self.spare)
        for i in range(self.n):
            self.sorted_weight[i] = self.weight[items[i].row]

    cdef inline Span stratum(self, Py_ssize_t s) noexcept nogil:
        cdef const Py_ssize_t* edge = &self.bounds[2 * s]
        return Span(edge[0], edge[1], edge[1], edge[2], 0, self.event_weight[s])

    cdef double evaluate(self, const double* resid) noexcept nogil:
        # The integral of F over levels: every term is positive, so nothing cancels.
        cdef Entry* items = self.by_resid
        cdef const double* weight = &self.sorted_weight[0]
        cdef Py_ssize_t s, a, b
        cdef double total = 0, level, above, remaining
        cdef Span span
        self.sort(items, resid)
        for s in range(self.n_strata):
            span = self.stratum(s)
            b, above, remaining, level = span.b0, 0, span.remaining, 0
            for a in range(span.a0, span.a1):
                while b < span.b1 and items[b].key > items[a].key:
                    total += (level - items[b].key) * above * remaining
                    level = items[b].key
                    above += weight[b]
                    b += 1
                total += (level - items[a].key) * above * remaining
                level = items[a].key
                above += self.event_risk * weight[a]
                remaining -= weight[a]
        return total

    def subgradient(self, const double[::1] resid):
        """A subgradient that counts tied pairs half, and whether it is the only one."""
        self.check_length(resid.shape[0])
        cdef double[::1] out = np.empty(self.n)
        cdef Entry* items = self.by_resid
        cdef const double* weight = &self.sorted_weight[0]
        cdef Py_ssize_t s, a, b, i
        cdef double level, events, risk, below, above
        cdef bint unique = True
        cdef Span span
        with nogil:
            self.sort(items, &resid[0])
            for s in range(self.n_strata):
                span = self.stratum(s)
                while span.a0 < span.a1 or span.b0 < span.b1:
                    a, b, events, risk = span.a0, span.b0, 0, 0
                    level = items[a].key if a < span.a1 else -INFINITY
                    if b < span.b1 and not items[b].key <= level:
                        level = items[b].key
                    while a < span.a1 and not items[a].key < level:
                        events += weight[a]
                        a += 1
                    while b < span.b1 and not items[b].key < level:
                        risk += weight[b]
                        b += 1
                    risk += self.event_risk * events
                    below = span.remaining - events / 2
                    above = span.above + risk / 2
                    for i in range(span.a0, a):
                        out[items[i].row] = weight[i] * (self.event_risk * below - above)
                    for i in range(span.b0, b):
                        out[items[i].row] = weight[i] * below
                    if a > span.a0 and a - span.a0 + b - span.b0 > 1:
                        unique = False
                    span.a0, span.b0 = a, b
                    span.above += risk
                    span.remaining -= events
        return np.asarray(out), unique

    cdef double envelope(self, const double* point, double step, double* dual) noexcept nogil:
        cdef Py_ssize_t s, depth
        cdef double total = 0, level = 0
        cdef Span span, top
        self.sort(self.by_point, point)
        self.n_tied = 0
        for s in range(self.n_strata):
            self.stack[0] = self.stratum(s)
            depth = 1
            while depth:
                depth -= 1
                span = self.stack[depth]
                if span.a0 == span.a1 or size(&span) == 1:
                    total += self.settle_apart(&span, step, dual)
                elif self.split(&span, &top, step, &level):
                    if size(&top) < size(&span):
                        self.stack[depth], self.stack[depth + 1] = span, top
                    else:
                        self.stack[depth], self.stack[depth + 1] = top, span
                    depth += 2
                else:
                    total += self.settle_tied(&span, level, step, dual)
        return total

    cdef inline bint split(self, Span* span, Span* top, double step, double* mean) noexcept nogil:
        """Move to ``top`` the rows whose prox exceeds the span's ``mean``. False if none does."""
        cdef const Entry* items = self.by_point
        cdef const double* weight = &self.sorted_weight[0]
        cdef double events = 0, censored = 0, total = 0, level, cost, best, risk, left
        cdef double best_risk = 0, best_left = 0, above = span.above, own = self.event_risk
        cdef Py_ssize_t a, b, best_a = span.a0, best_b = span.b0
        for a in range(span.a0, span.a1):
            events += weight[a]
            total += weight[a] * items[a].key
        for b in range(span.b0, span.b1):
            censored += weight[b]
            total += weight[b] * items[b].key
        cost = (own * events + censored) * (span.remaining - events) - above * events
        level = mean[0] = (total - step * cost) / (events + censored)

        # cost = step (F(a, b) - F(a0, b0)) - sum w (v - level), along the best b for each a.
        best = -2e-16 * (events + censored) * fabs(level)
        a, b, cost, risk, left = span.a0, span.b0, 0, above, span.remaining
        while True:
            total = level + step * left
            while b < span.b1 and items[b].key > total:
                cost += weight[b] * (total - items[b].key)
                risk += weight[b]
                b += 1
            if cost < best and (a < span.a1 or b < span.b1):
                best, best_a, best_b, best_risk, best_left = cost, a, b, risk, left
            if a == span.a1:
                break
            left -= weight[a]
            cost += weight[a] * (level - items[a].key + step * (own * left - risk))
            risk += own * weight[a]
            a += 1
        if best_a == span.a0 and best_b == span.b0:
            return False
        top[0] = Span(span.a0, best_a, span.b0, best_b, above, span.remaining)
        span.a0, span.b0, span.above, span.remaining = best_a, best_b, best_risk, best_left
        return True

    cdef inline double settle_apart(self, Span* span, double step, double* dual) noexcept nogil:
        """Finish one event, or censored rows with no event among them."""
        cdef const Entry* items = self.by_point
        cdef Py_ssize_t i, first = span.b0, last = span.b1
        cdef double slope = span.remaining, total = 0
        if span.a0 < span.a1:
            first, last = span.a0, span.a1
            slope = self.event_risk * (slope - self.sorted_weight[first]) - span.above
        for i in range(first, last):
            dual[items[i].row] = self.sorted_weight[i] * slope
            total += self.sorted_weight[i] * slope * (items[i].key - step * slope / 2)
        return total

    cdef inline double settle_tied(
        self, Span* span, double level, double step, double* dual
    ) noexcept nogil:
        """Finish rows that share one value."""
        cdef const Entry* items = self.by_point
        cdef Py_ssize_t i, k, n_events = span.a1 - span.a0
        cdef double slope, total = 0, mass = 0
        for k in range(size(span)):
            i = span.a0 + k if k < n_events else span.b0 + k - n_events
            slope = (items[i].key - level) / step
            dual[items[i].row] = self.sorted_weight[i] * slope
            total += self.sorted_weight[i] * slope * (level + step * slope / 2)
            mass += self.sorted_weight[i]
            self.tied_row[self.n_tied] = items[i].row
            self.tied_share[self.n_tied] = self.sorted_weight[i] / mass
            self.n_tied += 1
        return total


cdef inline Py_ssize_t size(const Span* span) noexcept nogil:
    return span.a1 - span.a0 + span.b1 - span.b0
