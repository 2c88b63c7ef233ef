"""A weighted rank score's n-vector in two passes, and sums over bins of residuals.

A weighted log-rank score is linear in the design, U(b) = -X'u, where

    u_i = w_i [sum_{k event, e_k <= e_i} w_k phi_k / R_k - event_i phi_i].

R_k is the weight at risk at the residual e_k, and the sums stay within strata. The rank weight
phi_k is R_k for Gehan's score, and otherwise the Kaplan-Meier survival just before e_k, to the
power rho. So u_i is minus row i's weighted martingale residual, and for Gehan's weights u is a
subgradient of the loss in ``gehan.pyx``.

Throughout, ``signed`` has the weights w, negated for events.
"""

from libc.math cimport fabs, pow

import numpy as np

# The floor on a Kaplan-Meier factor 1 - deaths / at risk. Where all who are at risk die, rounding
# can make it negative, and its power would be NaN.
cdef double LEAST_SURVIVAL = 1e-16

cdef enum:
    # The columns of the nodes in ``blurred_dual``.
    EVENTS = 0
    ALL_ROWS = 1


def packed(const double[::1] values, double low, double factor, int bits):
    """Return integers that sort nearly as the values do, with each one's position in the last bits.

    The bits above those last ``bits`` hold (value - low) factor, rounded down. So a plain sort of
    the integers gives the order too, except among values that round alike.
    """
    cdef unsigned long long[::1] keys = np.empty(values.shape[0], dtype=np.uint64)
    cdef Py_ssize_t i
    with nogil:
        for i in range(values.shape[0]):
            keys[i] = (<unsigned long long> <long long> ((values[i] - low) * factor)) << bits | i
    return np.asarray(keys)


def rank_dual(
    const Py_ssize_t[::1] order, double[::1] resid, const double[::1] signed,
    const Py_ssize_t[::1] stops, double rho, double width,
):
    """Return u, in the rows' own order.

    ``resid`` is sorted as ``order`` is, by stratum and then rising, and is overwritten. Strata end
    at the ``stops``. Neighbours within ``width`` are tied. A negative ``rho`` stands for Gehan's
    weights.
    """
    cdef Py_ssize_t n = order.shape[0]
    cdef Py_ssize_t s, i, k, first, start = 0
    cdef double[::1] out = np.empty(n)
    cdef double[::1] weight = np.empty(n)
    cdef double at_risk, phi, hazard_sum, survival, deaths, factor, previous, here
    with nogil:
        for i in range(n):
            weight[i] = signed[order[i]]
        for s in range(stops.shape[0]):
            at_risk = previous = 0
            # Going down, replace each residual by the weight at risk. That is negated for a row
            # that ties with the one below it.
            for i in range(stops[s] - 1, start - 1, -1):
                here = resid[i]
                at_risk = at_risk + fabs(weight[i])
                resid[i] = at_risk
                if i + 1 < stops[s] and previous - here <= width:
                    resid[i + 1] = -resid[i + 1]
                previous = here
            # Going up, take the tied rows [first, i) together. ``hazard_sum`` is the sum in u_i.
            hazard_sum = 0
            survival = 1
            i = start
            while i < stops[s]:
                first = i
                at_risk = resid[i]
                deaths = max(-weight[i], 0.0)
                i += 1
                while i < stops[s] and resid[i] < 0:
                    deaths += max(-weight[i], 0.0)
                    i += 1
                factor = 1 if rho < 0 else survival / at_risk
                hazard_sum += deaths * factor
                phi = factor * at_risk
                for k in range(first, i):
                    out[order[k]] = fabs(weight[k]) * hazard_sum + min(weight[k], 0.0) * phi
                if rho > 0 and deaths > 0:
                    here = max(1 - deaths / at_risk, LEAST_SURVIVAL)
                    survival *= here if rho == 1 else pow(here, rho)
            start = stops[s]
    return np.asarray(out)


def blurred_dual(
    const double[::1] resid, const double[::1] signed, const Py_ssize_t[::1] strata,
    Py_ssize_t n_strata, double scale, Py_ssize_t cells,
):
    """Return Gehan's u with no sort, from an order that is blurred within a cell of a grid.

    A residual r lies at (1 + r / (scale + |r|)) cells / 2, so the nodes are closest within
    ``scale`` of zero. Each row is shared between its two neighbouring nodes, and pairs at one node
    count half. Every pair still counts between 0 and 1 times, so u'r is never above the loss at any
    r. This approximation is our own.
    """
    cdef Py_ssize_t n = resid.shape[0]
    cdef Py_ssize_t stride = cells + 2
    cdef Py_ssize_t i, s, at
    cdef double[::1] out = np.empty(n)
    cdef double[:, ::1] nodes = np.zeros((n_strata * stride, 2))
    cdef double half = cells / 2.0
    cdef double share, total, here, weight, event, below, above
    with nogil:
        for i in range(n):
            # ``out`` first holds each row's place on the grid. Each stratum has its own stretch.
            out[i] = half + half * resid[i] / (scale + fabs(resid[i]))
        for i in range(n):
            if not out[i] >= 0:  # NaN too
                out[i] = 0
            if strata is not None:
                out[i] += strata[i] * stride
            at = <Py_ssize_t> out[i]
            share = out[i] - at
            weight = fabs(signed[i])
            event = (weight - signed[i]) / 2
            nodes[at, EVENTS] += (1 - share) * event
            nodes[at, ALL_ROWS] += (1 - share) * weight
            nodes[at + 1, EVENTS] += share * event
            nodes[at + 1, ALL_ROWS] += share * weight
        for s in range(n_strata):  # the events below each node, and the rows above it
            total = 0
            for at in range(s * stride, (s + 1) * stride):
                here = nodes[at, EVENTS]
                nodes[at, EVENTS] = total + here / 2
                total += here
            total = 0
            for at in range((s + 1) * stride - 1, s * stride - 1, -1):
                here = nodes[at, ALL_ROWS]
                nodes[at, ALL_ROWS] = total + here / 2
                total += here
        for i in range(n):
            at = <Py_ssize_t> out[i]
            share = out[i] - at
            weight = fabs(signed[i])
            event = (weight - signed[i]) / 2
            below = nodes[at, EVENTS] + share * (nodes[at + 1, EVENTS] - nodes[at, EVENTS])
            above = nodes[at, ALL_ROWS] + share * (nodes[at + 1, ALL_ROWS] - nodes[at, ALL_ROWS])
            out[i] = weight * below - event * above
    return np.asarray(out)


def binned_sums(
    const double[:, ::1] x, const Py_ssize_t[::1] bins, const double[::1] signed,
    double[:, :, ::1] out,
):
    """Add each w_i (1, x_i) to out[1, bins[i]] for an event, and to out[0, bins[i]] otherwise."""
    cdef Py_ssize_t i, j
    cdef double* sums
    cdef double w
    with nogil:
        for i in range(x.shape[0]):
            sums, w = &out[<int> (signed[i] < 0), bins[i], 0], fabs(signed[i])
            sums[0] += w
            for j in range(x.shape[1]):
                sums[j + 1] += w * x[i, j]
