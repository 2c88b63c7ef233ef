"""A weighted rank score's n-vector in two passes, and sums over bins of residuals."""

from libc.math cimport fabs, pow

import numpy as np


def packed(const double[::1] values, double low, double factor, int bits):
    """Integers that sort nearly as the values do, with each one's position in the last bits."""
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
    """u, with U(b) = -X'u. ``resid`` is in ``order``, and is used up.

    ``signed`` has the weights, negated for events. Strata end at the ``stops``. Neighbours within
    ``width`` are tied. A negative ``rho`` stands for Gehan's weights.
    """
    cdef Py_ssize_t n = order.shape[0], s, i, k, first, start = 0
    cdef double[::1] out = np.empty(n), weight = np.empty(n)
    cdef double at_risk, above, total, survival, deaths, factor, previous, here
    with nogil:
        for i in range(n):
            weight[i] = signed[order[i]]
        for s in range(stops.shape[0]):
            at_risk = previous = 0
            for i in range(stops[s] - 1, start - 1, -1):  # negated, where a row ties with the last
                here, at_risk = resid[i], at_risk + fabs(weight[i])
                resid[i] = at_risk
                if i + 1 < stops[s] and previous - here <= width:
                    resid[i + 1] = -resid[i + 1]
                previous = here
            total, survival, i = 0, 1, start
            while i < stops[s]:
                first, at_risk, deaths = i, resid[i], max(-weight[i], 0.0)
                i += 1
                while i < stops[s] and resid[i] < 0:
                    deaths += max(-weight[i], 0.0)
                    i += 1
                factor = 1 if rho < 0 else survival / at_risk
                total += deaths * factor
                above = factor * at_risk
                for k in range(first, i):
                    out[order[k]] = fabs(weight[k]) * total + min(weight[k], 0.0) * above
                if rho > 0 and deaths > 0:
                    here = max(1 - deaths / at_risk, 1e-16)
                    survival *= here if rho == 1 else pow(here, rho)
            start = stops[s]
    return np.asarray(out)


def blurred_dual(
    const double[::1] resid, const double[::1] signed, const Py_ssize_t[::1] strata,
    Py_ssize_t n_strata, double scale, Py_ssize_t cells,
):
    """Gehan's u with no sort, from an order that is blurred within a cell of a grid.

    Each row is shared between two neighbouring nodes, which are closest within ``scale`` of zero.
    Every pair still counts between 0 and 1 times, so u'r is never above the loss at any r.
    """
    cdef Py_ssize_t n = resid.shape[0], i, s, at, stride = cells + 2
    cdef double[::1] out = np.empty(n)
    cdef double[:, ::1] nodes = np.zeros((n_strata * stride, 2))
    cdef double half = cells / 2.0, share, total, here, weight, event
    with nogil:
        for i in range(n):
            out[i] = half + half * resid[i] / (scale + fabs(resid[i]))
        for i in range(n):
            if not out[i] >= 0:
                out[i] = 0
            if strata is not None:
                out[i] += strata[i] * stride
            at = <Py_ssize_t> out[i]
            share, weight = out[i] - at, fabs(signed[i])
            event = (weight - signed[i]) / 2
            nodes[at, 0] += (1 - share) * event
            nodes[at, 1] += (1 - share) * weight
            nodes[at + 1, 0] += share * event
            nodes[at + 1, 1] += share * weight
        for s in range(n_strata):  # the events below each node, and the rows above it
            total = 0
            for at in range(s * stride, (s + 1) * stride):
                here = nodes[at, 0]
                nodes[at, 0] = total + here / 2
                total += here
            total = 0
            for at in range((s + 1) * stride - 1, s * stride - 1, -1):
                here = nodes[at, 1]
                nodes[at, 1] = total + here / 2
                total += here
        for i in range(n):
            at = <Py_ssize_t> out[i]
            share, weight = out[i] - at, fabs(signed[i])
            event = (weight - signed[i]) / 2
            out[i] = weight * (nodes[at, 0] + share * (nodes[at + 1, 0] - nodes[at, 0]))
            out[i] -= event * (nodes[at, 1] + share * (nodes[at + 1, 1] - nodes[at, 1]))
    return np.asarray(out)


def binned_sums(
    const double[:, ::1] x, const Py_ssize_t[::1] bins, const double[::1] signed,
    double[:, :, ::1] out,
):
    """Add each row, after a 1, times its weight: to out[1] for an event, and else to out[0]."""
    cdef Py_ssize_t i, j
    cdef double* sums
    cdef double w
    with nogil:
        for i in range(x.shape[0]):
            sums, w = &out[<int> (signed[i] < 0), bins[i], 0], fabs(signed[i])
            sums[0] += w
            for j in range(x.shape[1]):
                sums[j + 1] += w * x[i, j]
