"""Influence terms of estimating functions that contain a Kaplan-Meier estimate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from survaft._runtime import column_blocks
from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.losses.risk_sets import RiskSets


def _martingale_integral(sets: RiskSets, integrand: Floats) -> Floats:
    """Each row's integral of ``integrand``, given at the events, against its own martingale."""
    jumps = (sets.weights * sets.event)[:, None] * integrand
    return jumps - sets.weights[:, None] * sets.sum_until(jumps / sets.at_risk[:, None])


def imputation_influence(
    sample: Sample, design: Floats, resid: Floats, psi: Floats, expected: Floats
) -> Floats:
    """Of sum_i w_i z_i E[psi | data], with the expectation taken under the residuals' own law.

    ``expected`` is that expectation for each row. A row counts directly, and through the
    Kaplan-Meier curve that fills in every censored row below it.
    """
    sets = RiskSets(sample, resid)
    w, psi = sets.weights, psi[sets.order]
    before = sets.survival_before()
    mass = before * w * sets.event / sets.at_risk
    tied = sets.sum_until(mass) - sets.sum_until(mass, strict=True)
    after = before - tied
    open_ended = after > 1e-12
    after = np.where(open_ended, after, 1.0)
    above = (mass * psi).sum() - sets.sum_until(mass * psi) + (1 - mass.sum()) * psi[-1]
    surprise = np.where(open_ended, psi - above / after, 0.0)
    open_weight = (w * ~sets.event / after)[:, None]
    hazard, direct = (
        (surprise * before / sets.at_risk)[:, None],
        (w * expected[sets.order])[:, None],
    )

    def terms(z: Floats) -> Floats:
        filled = sets.sum_until(open_weight * z, strict=True)
        return direct * z + _martingale_integral(sets, hazard * filled)

    return _by_columns(sets, design, terms)


def reweighting_influence(sample: Sample, weighted: Floats, design: Floats) -> Floats:
    """Of sum_i weighted_i z_i, through the Kaplan-Meier weights in ``weighted`` (Stute, 1996).

    A censored row hands its weight to the rows that outlive it.
    """
    # Censorings are the events here, and come just after any deaths at the same time.
    rank = sample.time_order.astype(float)
    sets = RiskSets(replace(sample, event=~sample.event), rank)
    leaving = sets.sum_until(sets.weights) - sets.sum_until(sets.weights, strict=True)
    staying = np.maximum(sets.at_risk - leaving, 1e-12)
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
