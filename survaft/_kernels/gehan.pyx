"""The Gehan loss, a subgradient and the proximal operator, with no loop over pairs.

f(r) = sum_{i event} sum_{j at risk} w_i w_j (r_j - r_i)_+ within strata. It is the Lovasz
extension of F(S) = (weight at risk in S) (event weight outside S). Its prox keeps the order among
events and among censored rows. With the censored rows minimized out, it is an isotonic regression
on the events, with piecewise quadratic terms, and pooling adjacent violators solves it in one pass.

With equal weights, f is the Gehan objective of Suder and Molstad (2022). They give each pair a
variable (see ``admm.pyx``). Computing the prox from sorted rows is our own method.
"""

from libc.math cimport INFINITY
from libc.stdlib cimport free, malloc

from .prox_loss cimport ProxLoss
from .sorting cimport Entry, sort_descending

import numpy as np


cdef struct Span:
    # Events [a0, a1) and censored rows [b0, b1) of the sorted order, with the weight at risk
    # above them and the event weight that is not above them.
    Py_ssize_t a0, a1, b0, b1
    double above, remaining


cdef struct Pool:
    # Rows that the prox ties at ``level``, with their weight, that of the events among them, and
    # their weighted sum.
    Span span
    double mass, events, total, level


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
    cdef Pool* pools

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
        self.pools = <Pool*> malloc((self.n + 1) * sizeof(Pool))
        if self.by_resid == NULL or self.pools == NULL:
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
        free(self.pools)

    cdef void sort(self, Entry* items, const double* values) noexcept nogil:
        """Sort each run of ``items`` by falling value, and put their weights in ``sorted_weight``.
        """
        cdef Py_ssize_t i, run
        for i in range(self.n):
            items[i].key = values[items[i].row]
        for run in range(2 * self.n_strata):
            i = self.bounds[run]
            sort_descending(items + i, self.bounds[run + 1] - i, self.spare)
        for i in range(self.n):
            self.sorted_weight[i] = self.weight[items[i].row]

    cdef inline Span stratum(self, Py_ssize_t s) noexcept nogil:
        """Return the span of the whole of stratum s."""
        cdef const Py_ssize_t* edge = &self.bounds[2 * s]
        return Span(edge[0], edge[1], edge[1], edge[2], 0, self.event_weight[s])

    cdef double evaluate(self, const double* resid) noexcept nogil:
        """Return f, as the integral of F over levels: no term is negative, so nothing cancels."""
        cdef Entry* items = self.by_resid
        cdef const double* weight = &self.sorted_weight[0]
        cdef Py_ssize_t s, a, b
        cdef double total = 0, level, above, remaining
        cdef Span span
        self.sort(items, resid)
        for s in range(self.n_strata):
            span = self.stratum(s)
            b = span.b0
            above = 0
            remaining = span.remaining
            level = 0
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
        """Return a subgradient that counts tied pairs half, and whether it is the only one."""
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
                # Each pass takes the rows at the highest level left, as far as a and b.
                while span.a0 < span.a1 or span.b0 < span.b1:
                    a = span.a0
                    b = span.b0
                    events = 0
                    risk = 0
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
                    span.a0 = a
                    span.b0 = b
                    span.above += risk
                    span.remaining -= events
        return np.asarray(out), unique

    cdef double envelope(self, const double* point, double step, double* dual) noexcept nogil:
        """Return the envelope that ``ProxLoss`` defines, by pooling each stratum's rows.

        The censored rows between two pools, and an event alone in its pool, are tied to no other.
        """
        cdef Py_ssize_t s, k, b
        cdef double total = 0
        cdef Span whole
        cdef Span* span
        self.sort(self.by_point, point)
        self.n_tied = 0
        for s in range(self.n_strata):
            whole = self.stratum(s)
            b = whole.b0
            for k in range(1, self.pool(whole, step) + 1):
                span = &self.pools[k].span
                total += self.settle_apart(b, span.b0, span.remaining, step, dual)
                if size(span) == 1:
                    total += self.settle_apart(
                        span.a0, span.a1,
                        self.event_risk * (span.remaining - self.pools[k].events) - span.above,
                        step, dual,
                    )
                else:
                    total += self.settle_tied(span, step, dual)
                b = span.b1
            self.settle_apart(b, whole.b1, 0, step, dual)
        return total

    cdef inline Py_ssize_t pool(self, Span whole, double step) noexcept nogil:
        """Fill ``pools`` from position 1 with a stratum's level sets, and return how many.

        A pool at level t holds the censored rows from t + step (event weight below it) to
        t + step (event weight in and below it). Each event starts at the level of the pool above,
        and slides to where it balances, taking in and letting go of censored rows on its way.
        """
        cdef const Entry* items = self.by_point
        cdef const double* weight = &self.sorted_weight[0]
        cdef Pool* last = self.pools
        cdef Py_ssize_t b1 = whole.b0
        cdef Py_ssize_t a, a0, b0
        # ``left`` is the event weight below the new pool, and ``risk`` the weight at risk down to
        # the end of the last. Until a pool is stored, ``level`` holds its level times its mass.
        cdef double own = self.event_risk
        cdef double left = whole.remaining
        cdef double risk = 0
        cdef double mass, events, total, above, remaining, level, upper, lower
        last.level = INFINITY
        last.span.b1 = b1
        for a in range(whole.a0, whole.a1):
            a0 = a
            b0 = b1
            above = risk
            remaining = left
            mass = events = weight[a]
            total = mass * items[a].key
            left = max(left - events, 0.0)
            while b1 < whole.b1 and items[b1].key - step * left > last.level:
                mass += weight[b1]
                total += weight[b1] * items[b1].key
                b1 += 1
            level = total - step * ((mass + (own - 1) * events) * left - above * events)
            if level <= mass * last.level:  # slide down
                while True:
                    lower = items[b1].key - step * left if b1 < whole.b1 else -INFINITY
                    upper = items[b0].key - step * remaining if b0 < b1 else -INFINITY
                    if not level < mass * max(lower, upper):
                        break
                    if lower > upper:
                        mass += weight[b1]
                        total += weight[b1] * items[b1].key
                        b1 += 1
                    else:
                        above += weight[b0]
                        mass -= weight[b0]
                        total -= weight[b0] * items[b0].key
                        b0 += 1
                        if b0 == b1:  # so that rounding does not build up
                            mass = events
                            total = events * items[a].key
                    level = total - step * ((mass + (own - 1) * events) * left - above * events)
            else:  # slide up, and merge with each pool that is reached
                while True:
                    lower = items[b1 - 1].key - step * left if b0 < b1 else INFINITY
                    upper = last.level
                    if b0 > last.span.b1:
                        upper = items[b0 - 1].key - step * remaining
                    if not level > mass * min(lower, upper):
                        break
                    if lower < upper:
                        b1 -= 1
                        mass -= weight[b1]
                        total -= weight[b1] * items[b1].key
                    elif b0 > last.span.b1:
                        b0 -= 1
                        above -= weight[b0]
                        mass += weight[b0]
                        total += weight[b0] * items[b0].key
                    else:
                        a0 = last.span.a0
                        b0 = last.span.b0
                        above = last.span.above
                        remaining = last.span.remaining
                        mass += last.mass
                        events += last.events
                        total += last.total
                        last -= 1
                    level = total - step * ((mass + (own - 1) * events) * left - above * events)
            last += 1
            last.span.a0 = a0
            last.span.a1 = a + 1
            last.span.b0 = b0
            last.span.b1 = b1
            last.span.above = above
            last.span.remaining = remaining
            last.mass = mass
            last.events = events
            last.total = total
            last.level = level / mass
            risk = above + mass + (own - 1) * events
        return last - self.pools

    cdef inline double settle_apart(
        self, Py_ssize_t first, Py_ssize_t last, double slope, double step, double* dual
    ) noexcept nogil:
        """Write the duals of untied rows with this slope, and return their part of the envelope."""
        cdef const Entry* items = self.by_point
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(first, last):
            dual[items[i].row] = self.sorted_weight[i] * slope
            total += self.sorted_weight[i] * slope * (items[i].key - step * slope / 2)
        return total

    cdef inline double settle_tied(self, Span* span, double step, double* dual) noexcept nogil:
        """Write the duals of a pool's rows, list their ties, and return their part of the envelope.

        The pool's level is summed afresh, as the duals magnify its error.
        """
        cdef const Entry* items = self.by_point
        cdef const double* weight = &self.sorted_weight[0]
        cdef Py_ssize_t n_events = span.a1 - span.a0
        cdef Py_ssize_t i, k
        cdef double slope, level, total = 0, mass = 0, events = 0, censored = 0
        cdef double origin = items[span.a0].key
        for i in range(span.a0, span.a1):
            events += weight[i]
            total += weight[i] * (items[i].key - origin)
        for i in range(span.b0, span.b1):
            censored += weight[i]
            total += weight[i] * (items[i].key - origin)
        slope = (self.event_risk * events + censored) * (span.remaining - events)
        level = (total - step * (slope - span.above * events)) / (events + censored)
        total = 0
        for k in range(size(span)):
            i = span.a0 + k if k < n_events else span.b0 + k - n_events
            slope = (items[i].key - origin - level) / step
            dual[items[i].row] = weight[i] * slope
            total += weight[i] * slope * (origin + level + step * slope / 2)
            mass += weight[i]
            self.tied_row[self.n_tied] = items[i].row
            self.tied_share[self.n_tied] = weight[i] / mass
            self.n_tied += 1
        return total


cdef inline Py_ssize_t size(const Span* span) noexcept nogil:
    """Return the number of rows in a span."""
    return span.a1 - span.a0 + span.b1 - span.b0
