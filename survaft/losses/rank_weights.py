"""Weighted log-rank scores, as Gehan scores with a weight on each event."""

from __future__ import annotations

import numpy as np

from survaft._typing import Floats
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
