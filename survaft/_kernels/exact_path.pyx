"""The exact lasso path of the Gehan loss: a parametric simplex method on ordered ties.

    minimize over b:  f(y - Xb) + alpha sum_j l1_j |b_j|,  for every alpha

The path is that of Cai, Huang and Tian (2009). Following it on clusters of tied rows, with no
variable for a pair, is our own method. The loss f and its set function
F(S) = (weight in S) (event weight outside S) are those of ``gehan.pyx``. A b is optimal if some
multiplier u, with an entry for each row, meets two conditions:

- u is a subgradient of f. That is, u(S) <= F(S) for each set S of rows with the highest residuals,
  however ties are broken, with equality where S splits no tie.
- x_j'u = alpha l1_j sign(b_j) for the active columns, and |x_j'u| <= alpha l1_j for the others.

A vertex is an ordering of the residuals into tied clusters, with as many ties as active columns.
There the multiplier u is linear in alpha. Alpha falls until an inactive column reaches its bound,
or the top of some cluster reaches its share F of the loss. The column enters or the cluster
splits, and b moves until two clusters meet or a coefficient reaches zero.

The caller jitters the response, so every pivot moves b a positive distance and no basis can
recur. Each basis is solved afresh, on the true response too, so errors do not pile up.
"""

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dgetrf, dgetrs

from .blas cimport add_scaled, dot
from .sorting cimport Entry, sort_descending

import numpy as np

# A bound on x'u counts as broken only by more than this, and less is put down to rounding. The
# entries of u are of order 1 / n, so a bound on a cluster's part of u allows this over n.
cdef double FEASIBILITY_TOL = 1e-11
# In the ratio test, a rate below this share of the fastest coefficient's counts as zero. A pivot on
# such a rate would leave the basis nearly singular.
cdef double PIVOT_TOL = 1e-10

cdef enum:
    # The candidates number about twice the active columns, plus this. It is an empirical choice:
    # more of them cost more at each pivot, and fewer mean that all columns are priced more often.
    EXTRA_CANDIDATES = 50
    # Halvings in the search for the slack that admits that many. The count need not be exact.
    BISECTIONS = 25

# NumPy's name for the struct Entry.
ENTRY = np.dtype([("key", np.float64), ("row", np.intp)], align=True)


cdef class Vertex:
    """One vertex of the path, which ``descend`` and ``pivot`` move along it by turns.

    ``columns`` is the design transposed. ``order`` lists rows by stratum, then falling response.
    ``alpha`` is how far down the basis is known to be optimal.
    """

    cdef const double[:, ::1] columns
    cdef const double[::1] response, jittered, weight, event_weight, l1
    cdef const Py_ssize_t[::1] stratum
    cdef Py_ssize_t n, p
    cdef double tolerance
    # The basis. joined[i] ties position i of the order to the one before it. Tie t holds the row
    # tie_row[t] to tie_root[t], the first of its cluster. ``lu`` and ``pivots`` factor the square
    # matrix B, whose row t is the difference between those two rows in the ``size`` active columns.
    cdef Py_ssize_t[::1] order, active, tie_row, tie_root
    cdef char[::1] joined, is_active
    cdef double[::1] sign, lu
    cdef int[::1] pivots
    cdef readonly int size
    # Its solution: b for the jittered and the true response, and u = base + alpha slope.
    cdef double[::1] coef, true_coef, resid, base, slope, rhs
    # By position, within a stratum: the weight before it, and the event weight from it on.
    cdef double[::1] above, remaining
    # The rates at which b and the residuals change along the edge to the next vertex.
    cdef double[::1] move, rate
    # Columns that may be near their bound, and the point at which the others were last priced.
    # A column's slack is (alpha l1 - |x'u|) / ||x||. ``margin`` is the least slack of the others,
    # and ``margin_rate`` the fastest that any of theirs shrinks as alpha falls with u fixed.
    cdef Py_ssize_t[::1] candidates
    cdef Py_ssize_t n_candidates
    cdef double[::1] norm, slack, priced_dual
    cdef double priced_alpha, margin, margin_rate
    # The next pivot: a column, or the cluster [split_start, split_stop) and its top rows.
    cdef Py_ssize_t entering, split_start, split_stop
    cdef double entering_sign
    cdef char[::1] on_top
    cdef Entry[::1] items, spare
    cdef readonly double alpha

    def __init__(self, columns, response, jittered, weight, event_weight, stratum, order, l1):
        self.columns = columns
        self.response = response
        self.jittered = jittered
        self.weight = weight
        self.event_weight = event_weight
        self.stratum = stratum
        self.p, self.n = columns.shape
        cdef Py_ssize_t most = min(self.n, self.p) + 1
        self.order = order.copy()
        self.size = 0
        self.tolerance = FEASIBILITY_TOL / self.n
        self.active, self.tie_row, self.tie_root = np.empty((3, most), dtype=np.intp)
        self.joined, self.on_top = np.zeros((2, self.n + 1), dtype=np.byte)
        self.is_active = np.zeros(self.p, dtype=np.byte)
        self.sign, self.coef, self.true_coef, self.move = np.empty((4, most))
        self.lu = np.empty(most * most)
        self.rhs = np.empty(2 * most)
        self.pivots = np.empty(most, dtype=np.intc)
        self.resid, self.base, self.slope, self.rate = np.empty((4, self.n))
        self.above, self.remaining, self.priced_dual = np.zeros((3, self.n))
        self.candidates = np.empty(self.p, dtype=np.intp)
        self.slack = np.empty(self.p)
        self.norm = np.sqrt(np.einsum("ij,ij->i", columns, columns))
        self.items, self.spare = np.empty((2, self.n), dtype=ENTRY)
        self.restart(l1)

    def restart(self, l1):
        """Begin a path at an infinite alpha with these penalties, for which the basis is optimal.

        The next ``descend`` prices every column.
        """
        self.l1 = l1
        self.alpha = INFINITY
        self.n_candidates = 0
        self.margin = -INFINITY

    def rewind(self, double alpha):
        """Undo a ``descend`` that began at ``alpha``, before any pivot has followed it."""
        self.alpha = alpha

    def descend(self, double floor):
        """Lower ``alpha`` as far as this vertex is optimal, and choose the next pivot.

        Return false if it is optimal down to ``floor``, so that there is none.
        """
        cdef double best = floor
        with nogil:
            self.solve_basis()
            self.entering = self.split_start = -1
            best = self.price(best, self.n_candidates, &self.candidates[0])
            best = self.check_clusters(best)
            if not self.others_are_safe(best):
                best = self.price(best, self.p, NULL)
                self.choose_candidates(best)
        self.alpha = best
        return self.entering >= 0 or self.split_start >= 0

    def solution(self):
        """Return the active columns, their coefficients, the residuals and the dual bound u'y.

        All are for the true response, at the present alpha.
        """
        cdef Py_ssize_t a
        cdef double[::1] resid = np.array(self.response)
        for a in range(self.size):
            add_scaled(self.n, -self.true_coef[a], &self.columns[self.active[a], 0], &resid[0])
        cdef double bound = dot(self.n, &self.base[0], &self.response[0])
        bound += self.alpha * dot(self.n, &self.slope[0], &self.response[0])
        return (
            np.array(self.active[:self.size]), np.array(self.true_coef[:self.size]),
            np.asarray(resid), bound,
        )

    def pivot(self):
        """Move to the next vertex."""
        with nogil:
            self.set_direction()
            self.move_to_next()

    cdef void solve(self, char* transpose, int count, double* rhs) noexcept nogil:
        """Solve B x = rhs ("N") or B'x = rhs ("T") in place, for ``count`` right-hand sides."""
        cdef int info
        if self.size:
            dgetrs(
                transpose, &self.size, &count, &self.lu[0], &self.size, &self.pivots[0], rhs,
                &self.size, &info,
            )

    cdef void list_ties(self) noexcept nogil:
        """List the ties, and start u with each cluster's whole share of F on its first row."""
        cdef Py_ssize_t i, t = 0, row, root = 0, stop = 0
        cdef double above = 0, remaining = 0, own
        for i in range(self.n):
            row = self.order[i]
            if i == stop:  # a new stratum begins
                above = remaining = 0
                while stop < self.n and self.stratum[self.order[stop]] == self.stratum[row]:
                    remaining += self.event_weight[self.order[stop]]
                    stop += 1
            self.above[i] = above
            self.remaining[i] = remaining
            self.base[row] = self.slope[row] = 0
            if self.joined[i]:
                self.tie_row[t], self.tie_root[t] = row, root
                t += 1
            else:
                root = row
            own = self.event_weight[row]
            remaining -= own
            self.base[root] += self.weight[row] * remaining - own * above
            above += self.weight[row]

    cdef int solve_basis(self) except -1 nogil:
        """Factor B, and find this vertex's multiplier, coefficients and residuals."""
        cdef Py_ssize_t k = self.size
        cdef Py_ssize_t t, a, row, root
        cdef const double* column
        cdef int info = 0
        self.list_ties()
        for a in range(k):
            column = &self.columns[self.active[a], 0]
            for t in range(k):
                self.lu[a * k + t] = column[self.tie_row[t]] - column[self.tie_root[t]]
            self.rhs[a] = -dot(self.n, column, &self.base[0])
            self.rhs[k + a] = self.sign[a] * self.l1[self.active[a]]
        if k:
            dgetrf(&self.size, &self.size, &self.lu[0], &self.size, &self.pivots[0], &info)
        if info:
            raise ArithmeticError("The basis is singular.")
        # Each tie moves a part of u from its root to its row, so that x'u = alpha l1 sign(b) in the
        # active columns. The two right-hand sides give the constant and the slope in alpha.
        self.solve("T", 2, &self.rhs[0])
        for t in range(k):
            row, root = self.tie_row[t], self.tie_root[t]
            self.base[row] = self.rhs[t]
            self.slope[row] = self.rhs[k + t]
            self.base[root] -= self.rhs[t]
            self.slope[root] -= self.rhs[k + t]
            self.coef[t] = self.jittered[row] - self.jittered[root]
            self.true_coef[t] = self.response[row] - self.response[root]
        # The coefficients are those that make the tied residuals equal.
        self.solve("N", 1, &self.coef[0])
        self.solve("N", 1, &self.true_coef[0])
        memcpy(&self.resid[0], &self.jittered[0], self.n * sizeof(double))
        for a in range(k):
            add_scaled(self.n, -self.coef[a], &self.columns[self.active[a], 0], &self.resid[0])
        return 0

    cdef double price(self, double best, Py_ssize_t count, const Py_ssize_t* among) noexcept nogil:
        """Return the largest alpha above ``best`` at which a column reaches its bound, or ``best``.

        That column becomes the next pivot. The ``count`` columns in ``among`` are tried, or the
        first ``count`` if it is NULL.
        """
        cdef Py_ssize_t i, j
        cdef double base, slope, side
        for i in range(count):
            j = i if among == NULL else among[i]
            if self.is_active[j] or self.l1[j] == INFINITY:
                continue
            base = dot(self.n, &self.columns[j, 0], &self.base[0])
            slope = dot(self.n, &self.columns[j, 0], &self.slope[0])
            side = 1 if base + best * slope > 0 else -1
            # From here on, the column exceeds its bound by base - alpha slope.
            base = side * base
            slope = self.l1[j] - side * slope
            if base - best * slope > self.tolerance * self.n and slope > 0 and best < self.alpha:
                best = min(base / slope, self.alpha)
                self.entering = j
                self.entering_sign = side
                self.split_start = -1
        return best

    cdef bint others_are_safe(self, double alpha) noexcept nogil:
        """Return whether every column but the candidates is sure to be within its bound at alpha.

        Since it was priced, |x'u| has moved by at most ||x|| ||u - priced u|| (Cauchy-Schwarz).
        """
        cdef Py_ssize_t i
        cdef double total = 0, gap
        for i in range(self.n):
            gap = self.base[i] + alpha * self.slope[i] - self.priced_dual[i]
            total += gap * gap
        return sqrt(total) + (self.priced_alpha - alpha) * self.margin_rate < self.margin

    cdef void choose_candidates(self, double alpha) noexcept nogil:
        """Make the active columns and those of least slack at alpha the candidates."""
        cdef Py_ssize_t wanted = 2 * self.size + EXTRA_CANDIDATES
        cdef Py_ssize_t i, j, admitted
        cdef double low = 0, high = 0, middle
        self.priced_alpha = alpha
        for i in range(self.n):
            self.priced_dual[i] = self.base[i] + alpha * self.slope[i]
        for j in range(self.p):
            self.slack[j] = INFINITY
            if self.l1[j] < INFINITY:
                self.slack[j] = alpha * self.l1[j]
                self.slack[j] -= fabs(dot(self.n, &self.columns[j, 0], &self.priced_dual[0]))
                self.slack[j] /= self.norm[j]
                high = max(high, self.slack[j])
        for _ in range(BISECTIONS):  # bisect for the slack that admits the wanted number
            middle = (low + high) / 2
            admitted = 0
            for j in range(self.p):
                admitted += self.slack[j] <= middle
            if admitted < wanted:
                low = middle
            else:
                high = middle
        self.n_candidates = 0
        self.margin = INFINITY
        self.margin_rate = 0
        for j in range(self.p):
            if self.slack[j] <= high or self.is_active[j]:
                self.candidates[self.n_candidates] = j
                self.n_candidates += 1
            elif self.l1[j] < INFINITY:
                self.margin = min(self.margin, self.slack[j])
                self.margin_rate = max(self.margin_rate, self.l1[j] / self.norm[j])

    cdef double check_clusters(self, double best) noexcept nogil:
        """Return the largest alpha above ``best`` at which a cluster splits, or ``best``.

        This is Dinkelbach's iteration: find the subset that most breaks its bound, raise alpha
        until it no longer does, and repeat.
        """
        cdef Py_ssize_t start = 0, stop
        cdef double root
        while start < self.n:
            stop = start + 1
            while self.joined[stop]:
                stop += 1
            while stop - start > 1 and best < self.alpha:
                root = self.worst_top(start, stop, best)
                if root <= best:
                    break
                best = min(root, self.alpha)
            start = stop
        return best

    cdef double worst_top(self, Py_ssize_t start, Py_ssize_t stop, double alpha) noexcept nogil:
        """Find the subset of a cluster whose u most exceeds its share of F at ``alpha``.

        Return the higher alpha at which the two are equal, and make that split the next pivot, with
        the subset marked in ``on_top``. Return ``alpha`` itself if no subset breaks its bound.
        The cluster is at the positions [start, stop).
        """
        cdef Entry* items = &self.items[0]
        cdef Py_ssize_t m = stop - start
        cdef Py_ssize_t i, row, a = 0, b, n_events, best_a = 0, best_b = 0
        cdef double best = self.tolerance
        cdef double excess = 0, w, slope = 0
        cdef double above = self.above[start]
        cdef double left = self.remaining[start]
        # The worst subset has the events of highest u / w and the censored rows of highest u / w.
        # So sort each kind, and for each number a of events take the censored rows that add to it.
        b = m
        for i in range(start, stop):
            row = self.order[i]
            w = (self.base[row] + alpha * self.slope[row]) / self.weight[row]
            if self.event_weight[row] > 0:
                items[a] = Entry(w, row)
                a += 1
            else:
                b -= 1
                items[b] = Entry(w, row)
        n_events = a
        sort_descending(items, n_events, &self.spare[0])
        sort_descending(items + n_events, m - n_events, &self.spare[0])
        b = n_events
        for a in range(n_events + 1):
            while b < m and items[b].key > left:
                excess += self.weight[items[b].row] * (items[b].key - left)
                above += self.weight[items[b].row]
                b += 1
            if excess > best and (a < n_events or b < m):
                best = excess
                best_a = a
                best_b = b
            if a < n_events:
                w = self.weight[items[a].row]
                left -= w
                excess += w * (items[a].key - left + above)
                above += w
        if best_b == 0:
            return alpha
        # Censored rows do not hold each other, so they leave one at a time: the worst first.
        if best_a == 0:
            best_b = n_events + 1
            row = items[n_events].row
            best = self.weight[row] * (items[n_events].key - self.remaining[start])
        elif best_a == n_events:
            best_b = m - 1
            row = items[m - 1].row
            best = self.weight[row] * (left - items[m - 1].key)
        for i in range(m):
            if i < best_a or n_events <= i < best_b:
                slope += self.slope[items[i].row]
        if slope >= 0 or alpha - best / slope <= alpha:
            return alpha
        for i in range(m):
            self.on_top[items[i].row] = i < best_a or n_events <= i < best_b
        self.split_start = start
        self.split_stop = stop
        self.entering = -1
        return alpha - best / slope

    cdef void set_direction(self) noexcept nogil:
        """Let the chosen column enter or cluster split, and find ``move`` and ``rate``.

        The ties that remain hold along the edge. An entering coefficient grows at a rate of 1, or
        the top of a split cluster rises from the rest at that rate.
        """
        cdef Py_ssize_t k = self.size
        cdef Py_ssize_t i, t, a, row, top, bottom = 0
        cdef const double* column
        if self.entering >= 0:
            column = &self.columns[self.entering, 0]
            for t in range(k):
                self.move[t] = column[self.tie_root[t]] - column[self.tie_row[t]]
                self.move[t] *= self.entering_sign
            self.solve("N", 1, &self.move[0])
            self.active[k] = self.entering
            self.is_active[self.entering] = True
            self.sign[k] = self.move[k] = self.entering_sign
            self.coef[k] = 0
            self.size += 1
        else:
            row = self.order[self.split_start]
            for t in range(k):
                self.move[t] = 0
                if self.tie_root[t] == row:
                    self.move[t] = self.on_top[row] - self.on_top[self.tie_row[t]]
            self.solve("N", 1, &self.move[0])
            # Reorder the cluster with its top rows first, and cut it after them.
            top = self.split_start
            for i in range(self.split_start, self.split_stop):
                row = self.order[i]
                if self.on_top[row]:
                    self.order[top] = row
                    top += 1
                else:
                    self.items[bottom].row = row
                    bottom += 1
            for i in range(bottom):
                self.order[top + i] = self.items[i].row
            self.joined[top] = False
        for i in range(self.n):
            self.rate[i] = 0
        for a in range(self.size):
            add_scaled(self.n, -self.move[a], &self.columns[self.active[a], 0], &self.rate[0])

    cdef int move_to_next(self) except -1 nogil:
        """Change the basis by whatever happens first along the edge: the simplex's ratio test.

        Either a coefficient reaches zero and its column leaves, or two clusters meet and are tied.
        Only neighbours can meet, and one must hold an event: censored rows pass each other freely.
        """
        # ``upper`` is a row of the last cluster with an event. The lone censored rows below that
        # start at ``free_from``. A meeting swaps the positions ``mover`` and ``target`` of the
        # order, and joins the position ``tie`` to the one before it.
        cdef Py_ssize_t a, i, row, start = 0, stop, upper = -1, free_from = 0
        cdef Py_ssize_t leaving = -1, mover = -1, target = -1, tie = -1
        cdef double best = INFINITY, tiny = 0
        cdef bint has_event
        for a in range(self.size):
            tiny = max(tiny, PIVOT_TOL * fabs(self.move[a]))
        while start < self.n:
            row = self.order[start]
            if start and self.stratum[row] != self.stratum[self.order[start - 1]]:
                upper = -1
                free_from = start
            stop = start + 1
            has_event = self.event_weight[row] > 0
            while self.joined[stop]:
                has_event = has_event or self.event_weight[self.order[stop]] > 0
                stop += 1
            if not has_event:  # a censored row may rise to the cluster above
                if upper >= 0 and self.meets_sooner(upper, row, tiny, &best):
                    mover = start
                    target = free_from
                    tie = free_from
            else:  # the cluster above, or a censored row between the two, may fall to this one
                if upper >= 0 and free_from == start and self.meets_sooner(upper, row, tiny, &best):
                    mover = start
                    target = start
                    tie = start
                for i in range(free_from, start):
                    if self.meets_sooner(self.order[i], row, tiny, &best):
                        mover = i
                        target = start - 1
                        tie = start
                upper = row
                free_from = stop
            start = stop
        for a in range(self.size):
            if self.l1[self.active[a]] > 0 and self.sign[a] * self.move[a] < -tiny:
                if -self.coef[a] / self.move[a] < best:
                    best = -self.coef[a] / self.move[a]
                    leaving = a
        if leaving >= 0:
            self.is_active[self.active[leaving]] = False
            self.size -= 1
            self.active[leaving] = self.active[self.size]
            self.sign[leaving] = self.sign[self.size]
        elif mover >= 0:
            self.order[mover], self.order[target] = self.order[target], self.order[mover]
            self.joined[tie] = True
        else:
            raise ArithmeticError("Nothing stops the edge.")
        return 0

    cdef inline bint meets_sooner(
        self, Py_ssize_t upper, Py_ssize_t lower, double tiny, double* best
    ) noexcept nogil:
        """Return whether two rows' residuals meet within the length ``best``, and if so lower it.
        """
        cdef double closing = self.rate[lower] - self.rate[upper]
        cdef double distance = self.resid[upper] - self.resid[lower]
        if closing > tiny and distance < best[0] * closing:
            best[0] = distance / closing
            return True
        return False
