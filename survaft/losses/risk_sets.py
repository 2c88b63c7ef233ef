"""Sums over the risk sets of residuals."""

from __future__ import annotations

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample


class RiskSets:
    """A sample's rows in order of stratum and residual. All arrays here are in that order.

    An exact fit ties some residuals up to rounding. They are made equal, so that results do not
    depend on which way the rounding fell.
    """

    def __init__(self, sample: Sample, resid: Floats, tie_width: float = 1e-10) -> None:
        n, self._stratified = len(resid), sample.strata is not None
        if sample.strata is None:
            self.order, self.stratum = resid.argsort(), np.zeros(n, dtype=np.intp)
        else:
            self.order = np.lexsort((resid, sample.strata))
            self.stratum = sample.strata[self.order]
        resid = resid[self.order]
        self.event, self.weights = sample.event[self.order], sample.shares[self.order]
        self.size, self.counts = (
            sample.size,
            None if sample.counts is None else sample.counts[self.order],
        )
        self.own_weights = self.weights if self.counts is None else self.weights / self.counts
        new_value = np.ones(n, dtype=bool)
        new_value[1:] = resid[1:] - resid[:-1] > tie_width * (resid.max() - resid.min())
        if sample.strata is None:
            self.stratum_start, self.stratum_stop = self.stratum, np.full(n, n, dtype=np.intp)
        else:
            new_stratum = np.concatenate([[True], np.diff(self.stratum) != 0])
            new_value |= new_stratum
            self.stratum_start, self.stratum_stop = _runs(new_stratum)
        self.tie_start, self.tie_stop = _runs(new_value)
        self.resid = resid[self.tie_start]
        self.at_risk = np.maximum(self.sum_from(self.weights), self.weights)

    def sum_from(self, values: Floats) -> Floats:
        """For each row, the sum over its stratum's rows with a residual at least as large."""
        totals = np.zeros((len(values) + 1, *values.shape[1:]))
        np.add.accumulate(values[::-1], 0, float, totals[-2::-1])
        sums = totals.take(self.tie_start, axis=0)
        return sums - totals.take(self.stratum_stop, axis=0) if self._stratified else sums

    def sum_until(self, values: Floats, *, strict: bool = False) -> Floats:
        """For each row, the sum over its stratum's rows with a smaller, or equal, residual."""
        totals = np.zeros((len(values) + 1, *values.shape[1:]))
        np.add.accumulate(values, 0, float, totals[1:])
        sums = totals.take(self.tie_start if strict else self.tie_stop, axis=0)
        return sums - totals.take(self.stratum_start, axis=0) if self._stratified else sums

    @property
    def n_at_risk(self) -> np.ndarray:
        if self.counts is None:
            return self.stratum_stop - self.tie_start
        return self.sum_from(self.counts)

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
        return np.exp(self.sum_until(np.log1p(-np.minimum(steps, 1 - 1e-16)), strict=True))

    def unsort(self, values: Floats) -> Floats:
        out = np.empty_like(values)
        out[self.order] = values
        return out


def _runs(is_start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each position, where its run starts and stops."""
    edges = np.concatenate([is_start, [True]]).nonzero()[0]
    sizes = edges[1:] - edges[:-1]
    return edges[:-1].repeat(sizes), edges[1:].repeat(sizes)
