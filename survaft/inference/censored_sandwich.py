"""Influence terms of estimating functions that contain a Kaplan-Meier estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.losses.risk_sets import RiskSets


def _martingale_integral(sets: RiskSets, integrand: Floats, at_risk: Floats) -> Floats:
    """Each row's integral of ``integrand``, given at the events, against its own martingale."""
    jumps = (sets.weights * sets.event)[:, None] * integrand
    return jumps - sets.weights[:, None] * sets.sum_until(jumps / at_risk[:, None])


def imputation_influence(
    sample: Sample, design: Floats, resid: Floats, psi: Floats, expected: Floats
) -> Floats:
    """Of sum_i w_i z_i E[psi | data], with the expectation taken under the residuals' own law.

    ``expected`` is that expectation for each row. A row counts directly, and through the
    Kaplan-Meier curve that fills in every censored row below it.
    """
    sets = RiskSets(sample, resid)
    z, w, psi = design[sets.order], sets.weights, psi[sets.order]
    before = sets.survival_before()
    mass = before * w * sets.event / sets.at_risk
    tied = sets.sum_until(mass) - sets.sum_until(mass, strict=True)
    after = before - tied
    open_ended = after > 1e-12
    after = np.where(open_ended, after, 1.0)
    above = (mass * psi).sum() - sets.sum_until(mass * psi) + (1 - mass.sum()) * psi[-1]
    surprise = np.where(open_ended, psi - above / after, 0.0)
    filled = sets.sum_until((w * ~sets.event / after)[:, None] * z, strict=True)
    integrand = (surprise * before / sets.at_risk)[:, None] * filled
    direct = (w * expected[sets.order])[:, None] * z
    return sets.unsort(direct + _martingale_integral(sets, integrand, sets.at_risk))


def reweighting_influence(sample: Sample, terms: Floats) -> Floats:
    """Of a sum of Kaplan-Meier weighted ``terms``, through the weights (Stute, 1996).

    A censored row hands its weight to the rows that outlive it.
    """
    # Censorings are the events here, and come just after any deaths at the same time.
    rank = 2.0 * np.unique(sample.log_time, return_inverse=True)[1] + ~sample.event
    sets = RiskSets(replace(sample, event=~sample.event), rank)
    terms = terms[sets.order]
    later = terms.sum(axis=0) - sets.sum_until(terms)
    leaving = sets.sum_until(sets.weights) - sets.sum_until(sets.weights, strict=True)
    staying = np.maximum(sets.at_risk - leaving, 1e-12)
    integrand = np.where((sets.tie_stop < len(rank))[:, None], later / staying[:, None], 0.0)
    return sets.unsort(terms + _martingale_integral(sets, integrand, sets.at_risk))
