"""Sums over the risk sets of residuals."""

from __future__ import annotations

import numpy as np

from survaft._kernels.spans import covering_sums
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.losses.ordering import ordered

_THIN = 0.05
"""Of its stratum's largest risk set."""


class RiskSets:
    """A sample's rows in order of stratum and residual. All arrays here are in that order.

    An exact fit ties some residuals up to rounding. They are made equal, so that results do not
    depend on which way the rounding fell.

    Start-stop rows are put on their subjects' clocks. Each is then at risk from the position
    ``enter``, which is None without them. ``given`` keeps the residuals as they came.
    """

    def __init__(self, sample: Sample, resid: Floats, tie_width: float = 1e-10) -> None:
        n, self._stratified = len(resid), sample.strata is not None
        self.given, low = resid, None
        if sample.span is not None:
            low, resid = sample.clock.read(resid)
        self.order, resid = ordered(resid, sample.strata)
        self.stratum = np.zeros(n, np.intp) if sample.strata is None else sample.strata[self.order]
        self.event, self.weights = sample.event[self.order], sample.shares[self.order]
        self.size, self.counts = (
            sample.size,
            None if sample.counts is None else sample.counts[self.order],
        )
        self.own_weights = self.weights if self.counts is None else self.weights / self.counts
        new_value = np.ones(n, dtype=bool)
        new_value[1:] = resid[1:] - resid[:-1] > (width := tie_width * (resid.max() - resid.min()))
        if sample.strata is None:
            self.stratum_start, self.stratum_stop = self.stratum, np.full(n, n, dtype=np.intp)
        else:
            new_stratum = np.concatenate([[True], np.diff(self.stratum) != 0])
            new_value |= new_stratum
            self.stratum_start, self.stratum_stop = _runs(new_stratum)
        self.tie_start, self.tie_stop = _runs(new_value)
        self.resid = resid[self.tie_start]
        self.enter = None if low is None else self._entries(sample, low + width)
        self.at_risk = np.maximum(self.sum_from(self.weights), self.weights)

    def _entries(self, sample: Sample, low: Floats) -> Ints:
        """The first position of its stratum that lies above each row's start."""
        clock, enter = sample.clock, self.stratum_start.copy()
        follows, previous = clock.follows, clock.previous
        if sample.strata is not None:
            follows = follows & (sample.strata == sample.strata[previous])
        follows, low = follows[self.order], low[self.order]
        enter[follows] = self.unsort(self.tie_stop)[previous[self.order[follows]]]
        late = np.flatnonzero(~follows & (low > -np.inf))
        keys, wanted = self.resid, low[late]
        if self._stratified:  # complex numbers sort by their real part first
            keys, wanted = self.stratum + 1j * keys, self.stratum[late] + 1j * wanted
        turns = wanted.argsort() if self._stratified else ordered(wanted)[0]
        enter[late[turns]] = keys.searchsorted(wanted[turns], "right")
        return np.minimum(enter, self.tie_start)

    def sum_from(self, values: Floats) -> Floats:
        """For each row, the sum over those at risk at its residual."""
        if self.enter is not None:
            columns = np.ascontiguousarray(values.reshape(len(values), -1), float)
            return covering_sums(columns, self.enter, self.tie_stop).reshape(values.shape)
        totals = np.zeros((len(values) + 1, *values.shape[1:]))
        np.add.accumulate(values[::-1], 0, float, totals[-2::-1])
        sums = totals.take(self.tie_start, axis=0)
        return sums - totals.take(self.stratum_stop, axis=0) if self._stratified else sums

    def sum_until(self, values: Floats, *, strict: bool = False) -> Floats:
        """For each row, the sum over those at whose residuals it is at risk."""
        return self._sum_below(values, strict, self.enter)

    def _sum_below(self, values: Floats, strict: bool, start: Ints | None) -> Floats:
        totals = np.zeros((len(values) + 1, *values.shape[1:]))
        np.add.accumulate(values, 0, float, totals[1:])
        sums = totals.take(self.tie_start if strict else self.tie_stop, axis=0)
        start = self.stratum_start if start is None and self._stratified else start
        return sums if start is None else sums - totals.take(start, axis=0)

    @property
    def n_at_risk(self) -> np.ndarray:
        if self.counts is None and self.enter is None:
            return self.stratum_stop - self.tie_start
        return self.sum_from(np.ones(len(self.resid)) if self.counts is None else self.counts)

    @property
    def n_events(self) -> np.ndarray:
        """Those of each row's copies."""
        return self.event if self.counts is None else self.event * self.counts

    def by_copy(self, terms: Floats) -> Floats:
        """As the sample's, for a matrix in sorted order."""
        return terms if self.counts is None else terms / np.sqrt(self.counts)[:, None]

    def survival_before(self) -> Floats:
        """The Kaplan-Meier estimate just below each residual. Events precede tied censorings."""
        deaths = np.bincount(self.tie_start, self.weights * self.event, len(self.resid))
        # Only a stratum's last step can reach zero, and no row lies after that one.
        steps = np.where(self.tie_stop < self.stratum_stop, deaths / self.at_risk, 0)
        if self.enter is not None:  # as weights, which a thin early risk set must not take to zero
            starts, sizes = np.unique(self.stratum_start, return_counts=True)
            floor = _THIN * np.maximum.reduceat(self.at_risk, starts).repeat(sizes)
            steps = np.minimum(deaths / np.maximum(self.at_risk, floor), 0.5)
        return np.exp(self._sum_below(np.log1p(-np.minimum(steps, 1 - 1e-16)), True, None))

    def unsort(self, values: np.ndarray) -> np.ndarray:
        out = np.empty_like(values)
        out[self.order] = values
        return out


def _runs(is_start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each position, where its run starts and stops."""
    edges = np.concatenate([is_start, [True]]).nonzero()[0]
    sizes = edges[1:] - edges[:-1]
    return edges[:-1].repeat(sizes), edges[1:].repeat(sizes)
