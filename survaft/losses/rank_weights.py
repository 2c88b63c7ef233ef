"""Weighted log-rank scores, as Gehan scores with a weight on each event."""

from __future__ import annotations

import numpy as np

from survaft._kernels.rank_dual import blurred_dual, rank_dual
from survaft._runtime import column_blocks
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.data.scaling import weighted_gram, weighted_std
from survaft.losses.ordering import ordered
from survaft.losses.risk_sets import RiskSets


def event_factors(sets: RiskSets, rho: float | None) -> Floats:
    """psi_i in U(b) = sum_i sum_j w_i event_i psi_i w_j (x_i - x_j) 1(e_j >= e_i).

    It is 1 for Gehan (``rho`` None). For G-rho it is S(e_i-)^rho over the weight at risk, where S
    is the Kaplan-Meier estimate from the residuals: rho is 0 for log-rank and 1 for Prentice.
    """
    if rho is None:
        return np.ones(len(sets.resid))
    return (sets.survival_before() ** rho if rho else 1.0) / sets.at_risk


def rank_subgradient(sets: RiskSets, rho: float | None) -> Floats:
    """The n-vector u, in the sample's order, with U(b) = -X'u."""
    a = sets.weights * sets.event * event_factors(sets, rho)
    return sets.unsort(sets.weights * sets.sum_until(a) - a * sets.at_risk)


class RankDual:
    """``rank_subgradient`` as a function of the residuals, for a loop that needs nothing else."""

    def __init__(self, sample: Sample, rho: float | None, tie_width: float = 1e-10) -> None:
        self._sample, self._rho, self._tie_width = sample, rho, tie_width
        self._stops = np.array([len(sample)], dtype=np.intp)
        if sample.strata is not None:
            self._stops = np.cumsum(np.bincount(sample.strata))

    def __call__(self, resid: Floats) -> Floats:
        if self._sample.span is not None:
            return rank_subgradient(RiskSets(self._sample, resid, self._tie_width), self._rho)
        return self.of_sorted(*ordered(resid, self._sample.strata))

    def of_sorted(self, order: Ints, resid: Floats) -> Floats:
        """It uses up the residuals."""
        span = resid[-1] - resid[0] if len(self._stops) == 1 else np.ptp(resid)
        rho, width = -1 if self._rho is None else self._rho, self._tie_width * span
        return rank_dual(order, resid, self._sample.signed_shares, self._stops, rho, width)


class BlurredDual:
    """Gehan's, made continuous in centred residuals, for about (3 / cells)^2 of the loss."""

    def __init__(self, sample: Sample, spread: float, cells: int) -> None:
        self._sample, self._scale, self._cells = sample, 4 * spread, cells
        self._n_strata = 1 if sample.strata is None else int(sample.strata.max()) + 1
        self.is_cheap = self._n_strata * cells <= max(8 * len(sample), 200_000)

    def __call__(self, resid: Floats) -> Floats:
        signed, strata = self._sample.signed_shares, self._sample.strata
        return blurred_dual(resid, signed, strata, self._n_strata, self._scale, self._cells)


def risk_scatter(sets: RiskSets, x: Floats, rho: float | None) -> tuple[Floats, float]:
    """A and v, for ``x`` in sorted order. U has about the variance v A, and a slope shaped like A.

    A is the sum over events of their weight times the covariance of x in their risk sets.
    """
    a, events = sets.weights * sets.event * event_factors(sets, rho), np.flatnonzero(sets.event)
    totals = np.empty((len(events), x.shape[1]))
    for block in column_blocks(*x.shape):
        totals[:, block] = sets.sum_from(sets.weights[:, None] * x[:, block])[events]
    second = weighted_gram(x, sets.weights * np.maximum(sets.sum_until(a), 0))
    each = a * sets.at_risk
    size = each @ (each * sets.own_weights / sets.weights) / each.sum()
    return second - weighted_gram(totals, (a / sets.at_risk)[events]), float(size)


def event_spread(sets: RiskSets) -> float:
    """The scale of the events' residuals, or of all if those are nearly one value."""
    spread, whole = (weighted_std(sets.resid, sets.weights * k) for k in (sets.event, 1))
    return max(spread, 0.1 * whole) or 1.0
