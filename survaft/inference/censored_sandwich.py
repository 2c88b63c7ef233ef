"""Influence terms of estimating functions that contain a Kaplan-Meier estimate.

Buckley-James fills in censored rows from a Kaplan-Meier curve, and Stute weighs the events by one.
So a row moves the estimating function twice: by its own term, and through the curve. To first order
the second part is an integral against the row's martingale,

    w_i (event_i q(e_i) - sum over the events k at which i is at risk of w_k q(e_k) / R_k),

where R_k is the weight at risk, and q(e) is how far the function moves for each unit of weight that
fails at e. The two public functions each derive their own q. Below, z is a row of the design.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from survaft._runtime import column_blocks
from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.losses.risk_sets import RiskSets

_NO_MASS = 1e-12
"""A survival chance, or a share of the weight, that is below this is zero up to rounding."""


def _martingale_integral(sets: RiskSets, integrand: Floats) -> Floats:
    """Each row's integral of ``integrand``, given at the events, against its own martingale."""
    jumps = (sets.weights * sets.event)[:, None] * integrand
    return jumps - sets.weights[:, None] * sets.sum_until(jumps / sets.at_risk[:, None])


def imputation_influence(
    sample: Sample, design: Floats, resid: Floats, psi: Floats, expected: Floats
) -> Floats:
    """The influence terms of sum_i w_i z_i E[psi | data], under the residuals' Kaplan-Meier curve.

    ``psi`` is the loss's derivative at each residual, and ``expected`` its expectation for each
    row. An event at e moves mass from beyond e to e, for every row censored below it. With S for
    the curve and R for the weight at risk,

        q(e) = (psi(e) - E[psi | beyond e]) S(e-) / R(e) * sum of w_j z_j / S(e_j),

    where the sum is over the censored rows with e_j < e.
    """
    sets = RiskSets(sample, resid)
    w = sets.weights
    psi = psi[sets.order]
    before = sets.survival_before()
    mass = before * w * sets.event / sets.at_risk
    tied = sets.sum_until(mass) - sets.sum_until(mass, strict=True)
    after = before - tied
    has_tail = after > _NO_MASS
    after = np.where(has_tail, after, 1.0)
    # The integral of psi beyond each residual. Any mass that the curve leaves goes to the last row.
    beyond = (mass * psi).sum() - sets.sum_until(mass * psi) + (1 - mass.sum()) * psi[-1]
    excess = np.where(has_tail, psi - beyond / after, 0.0)
    censored_weight = (w * ~sets.event / after)[:, None]
    event_effect = (excess * before / sets.at_risk)[:, None]
    direct = (w * expected[sets.order])[:, None]

    def terms(z: Floats) -> Floats:
        censored_below = sets.sum_until(censored_weight * z, strict=True)
        return direct * z + _martingale_integral(sets, event_effect * censored_below)

    return _by_columns(sets, design, terms)


def reweighting_influence(sample: Sample, weighted: Floats, design: Floats) -> Floats:
    """The influence terms of sum_i weighted_i z_i, where ``weighted`` has Kaplan-Meier weights.

    A censored row hands its weight to the rows that outlive it (Stute, 1996). So the martingale is
    that of censoring, and q(t) is the sum of the terms beyond t over the weight that outlives t.
    """
    # Censorings are the events here, and come just after any deaths at the same time.
    rank = sample.time_order.astype(float)
    sets = RiskSets(replace(sample, event=~sample.event), rank)
    leaving = sets.sum_until(sets.weights) - sets.sum_until(sets.weights, strict=True)
    staying = np.maximum(sets.at_risk - leaving, _NO_MASS)
    share = np.where(sets.tie_stop < len(rank), 1 / staying, 0.0)[:, None]
    factor = weighted[sets.order, None]

    def terms(z: Floats) -> Floats:
        own = factor * z
        return own + _martingale_integral(sets, share * (own.sum(axis=0) - sets.sum_until(own)))

    return _by_columns(sets, design, terms)


def _by_columns(sets: RiskSets, design: Floats, terms: Callable[[Floats], Floats]) -> Floats:
    """Apply a function of sorted columns, a few at a time, and put the rows back in order."""
    out = np.empty(design.shape, order="F")
    for block in column_blocks(*design.shape):
        out[sets.order, block] = terms(design[sets.order, block])
    return out
