"""Sums over the risk sets of residuals.

Row j is at risk at the residual e_i if it is in the same stratum and e_j >= e_i. A start-stop row
must also have started below e_i. Rank scores and their variances are made of two kinds of sum:

    sum_from(v)_i  = the sum of v_j over the rows j that are at risk at e_i,
    sum_until(v)_j = the sum of v_i over the rows i at whose residuals j is at risk.

Each is the transpose of the other. Once the rows are sorted, both are differences of running sums.
"""

from __future__ import annotations

import numpy as np

from survaft._kernels.spans import covering_sums
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.losses.ordering import ordered

TIE_WIDTH = 1e-10
"""Residuals this close, as a share of their range, differ by numerical error only."""
_THIN = 0.05
"""With late entry, a risk set counts as at least this share of the largest in its stratum.

An event in a tiny early risk set would otherwise take the Kaplan-Meier curve to nearly zero, and
with it the rank weight of every later event. This and ``_LARGEST_HAZARD`` are our own empirical
choices. Stronger limits give steadier weights, which are further from the true curve.
"""
_LARGEST_HAZARD = 0.5
"""With late entry, one step of the Kaplan-Meier curve takes at most this share of its height."""
_BELOW_ONE = 1 - 1e-16
"""The largest float below 1. A hazard is held to it, so that log(1 - hazard) is finite."""


class RiskSets:
    """A sample's rows in order of stratum and residual.

    An exact fit ties some residuals up to rounding. They are made equal, so that results do not
    depend on which way the rounding fell. Start-stop rows are put on their subjects' clocks.

    Every array but ``given`` is in sorted order, as are the arguments and results of the sums.

    Attributes
    ----------
    given : the residuals as they came, in the sample's order
    order : the row of the sample at each sorted position
    resid : the sorted residuals, with ties made exact
    weights, own_weights : the share of the total weight in each row, and in one of its copies
    stratum_start, stratum_stop : the slice of positions that each row's stratum takes
    tie_start, tie_stop : the slice of positions that are tied with each row
    enter : the first position at which each row is at risk, or None without start-stop rows
    at_risk : the weight at risk at each row's residual
    """

    def __init__(self, sample: Sample, resid: Floats, tie_width: float = TIE_WIDTH) -> None:
        n = len(resid)
        self._stratified = sample.strata is not None
        self.given = resid
        low = None
        if sample.span is not None:
            low, resid = sample.clock.read(resid)
        self.order, resid = ordered(resid, sample.strata)
        self.stratum = np.zeros(n, np.intp) if sample.strata is None else sample.strata[self.order]
        self.event = sample.event[self.order]
        self.weights = sample.shares[self.order]
        self.size = sample.size
        self.counts = None if sample.counts is None else sample.counts[self.order]
        self.own_weights = self.weights if self.counts is None else self.weights / self.counts

        width = tie_width * (resid.max() - resid.min())
        new_value = np.ones(n, dtype=bool)
        new_value[1:] = resid[1:] - resid[:-1] > width
        if sample.strata is None:
            self.stratum_start = self.stratum  # all zeros
            self.stratum_stop = np.full(n, n, dtype=np.intp)
        else:
            new_stratum = np.concatenate([[True], np.diff(self.stratum) != 0])
            new_value |= new_stratum
            self.stratum_start, self.stratum_stop = _runs(new_stratum)
        self.tie_start, self.tie_stop = _runs(new_value)
        self.resid = resid[self.tie_start]
        self.enter = None if low is None else self._entries(sample, low + width)
        self.at_risk = np.maximum(self.sum_from(self.weights), self.weights)

    def _entries(self, sample: Sample, low: Floats) -> Ints:
        """Return the first position of its stratum that lies above each row's start, ``low``."""
        enter = self.stratum_start.copy()
        low = low[self.order]

        # A row that continues its subject's last row enters just where that one leaves.
        follows = sample.clock.follows
        previous = sample.clock.previous
        if sample.strata is not None:
            follows = follows & (sample.strata == sample.strata[previous])
        follows = follows[self.order]
        enter[follows] = self.unsort(self.tie_stop)[previous[self.order[follows]]]

        # Other late starts are found by binary search, which is faster with sorted queries.
        late = np.flatnonzero(~follows & (low > -np.inf))
        keys = self.resid
        starts = low[late]
        if self._stratified:  # complex numbers sort by their real part first
            keys = self.stratum + 1j * keys
            starts = self.stratum[late] + 1j * starts
        by_start = starts.argsort() if self._stratified else ordered(starts)[0]
        enter[late[by_start]] = keys.searchsorted(starts[by_start], "right")
        # However short a row is, it is at risk at its own residual.
        return np.minimum(enter, self.tie_start)

    def sum_from(self, values: Floats) -> Floats:
        """For each row, sum the values of the rows that are at risk at its residual."""
        if self.enter is not None:
            columns = np.ascontiguousarray(values.reshape(len(values), -1), float)
            return covering_sums(columns, self.enter, self.tie_stop).reshape(values.shape)
        totals = np.zeros((len(values) + 1, *values.shape[1:]))
        np.add.accumulate(values[::-1], axis=0, dtype=float, out=totals[-2::-1])
        sums = totals.take(self.tie_start, axis=0)
        return sums - totals.take(self.stratum_stop, axis=0) if self._stratified else sums

    def sum_until(self, values: Floats, *, strict: bool = False) -> Floats:
        """For each row, sum the values of the rows at whose residuals it is at risk.

        With ``strict``, the row itself and those tied with it are left out.
        """
        return self._sum_below(values, strict, self.enter)

    def _sum_below(self, values: Floats, strict: bool, start: Ints | None) -> Floats:
        """Sum the values up to each row, from ``start`` or else from the start of its stratum."""
        totals = np.zeros((len(values) + 1, *values.shape[1:]))
        np.add.accumulate(values, axis=0, dtype=float, out=totals[1:])
        sums = totals.take(self.tie_start if strict else self.tie_stop, axis=0)
        if start is None and self._stratified:
            start = self.stratum_start
        return sums if start is None else sums - totals.take(start, axis=0)

    @property
    def n_at_risk(self) -> np.ndarray:
        """The number at risk at each row's residual, with every copy counted and no weights."""
        if self.counts is None and self.enter is None:
            return self.stratum_stop - self.tie_start
        return self.sum_from(np.ones(len(self.resid)) if self.counts is None else self.counts)

    @property
    def n_events(self) -> np.ndarray:
        """The number of events in each row, with every copy counted."""
        return self.event if self.counts is None else self.event * self.counts

    def by_copy(self, terms: Floats) -> Floats:
        """Scale the rows' totals, so that their squares add up to those of all the copies."""
        return terms if self.counts is None else terms / np.sqrt(self.counts)[:, None]

    def survival_before(self) -> Floats:
        """Return the Kaplan-Meier estimate just below each residual, for use in rank weights.

        Events precede tied censorings. With late entry, the steps are limited: see ``_THIN``.
        """
        deaths = np.bincount(self.tie_start, self.weights * self.event, len(self.resid))
        # Only a stratum's last step can reach zero, and no row lies after that one.
        hazard = np.where(self.tie_stop < self.stratum_stop, deaths / self.at_risk, 0)
        if self.enter is not None:
            starts, sizes = np.unique(self.stratum_start, return_counts=True)
            floor = _THIN * np.maximum.reduceat(self.at_risk, starts).repeat(sizes)
            hazard = np.minimum(deaths / np.maximum(self.at_risk, floor), _LARGEST_HAZARD)
        log_factors = np.log1p(-np.minimum(hazard, _BELOW_ONE))
        return np.exp(self._sum_below(log_factors, strict=True, start=None))

    def unsort(self, values: np.ndarray) -> np.ndarray:
        """Put values that are in sorted order back in the sample's order."""
        out = np.empty_like(values)
        out[self.order] = values
        return out


def _runs(is_start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and stop of the run that each position is in, given where runs start."""
    edges = np.concatenate([is_start, [True]]).nonzero()[0]
    sizes = edges[1:] - edges[:-1]
    return edges[:-1].repeat(sizes), edges[1:].repeat(sizes)
