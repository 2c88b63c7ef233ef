"""Weighted log-rank scores, as Gehan scores with a weight on each event."""

from __future__ import annotations

import numpy as np

from survaft._runtime import column_blocks
from survaft._typing import Floats
from survaft.data.scaling import weighted_gram, weighted_std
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
