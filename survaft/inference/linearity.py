"""Whether the rank score is straight enough, near the estimate, for a Wald interval."""

from __future__ import annotations

import numpy as np

from survaft._runtime import column_blocks
from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.inference.groups import Cells
from survaft.inference.rank_variance import martingale_variance, robust_variance
from survaft.losses.risk_sets import RiskSets

_LIMIT = 1.96
_LEAST, _MOST = 1.35, 2.8
"""The score's z at a limit of Wald's interval. It would be 1.96 if the score were straight."""
_FEW_EVENTS = 50
_CONVINCING = 2.5


def is_bent(
    sample: Sample,
    resid: Floats,
    coef: Floats,
    covariance: Floats,
    judged: Bools,
    rho: float | None,
) -> Bools:
    """The ``judged`` coefficients whose score contradicts a Wald limit, or Wald's test of zero.

    Few events, or small strata, make the score's steps large with no harm to Wald's interval. Only
    a plain contradiction counts with the first, and nothing with the second alone.
    """
    few = sample.n_events < _FEW_EVENTS
    if not few and sample.strata is not None and Cells(sample).in_small_stratum.mean() > 0.5:
        return np.zeros_like(judged)
    *limits, score = _readings(sample, resid, coef, covariance, judged, rho)
    wald, nearer = np.abs(coef / np.sqrt(np.diag(covariance)))[judged], np.minimum(*limits)
    bent = judged.copy()
    bent[judged] = (
        ((nearer < _LEAST) | (nearer > _MOST)) & (not few)
        | (wald > _CONVINCING) & (score < np.minimum(wald / 2, _CONVINCING))
        | (wald < _LIMIT) & (score > np.maximum(1.5 * wald, _LIMIT))
    )
    return bent


def _readings(
    sample: Sample,
    resid: Floats,
    coef: Floats,
    covariance: Floats,
    judged: Bools,
    rho: float | None,
) -> Floats:
    """The score's z at each ``judged`` coefficient's two limits and at zero, in three rows.

    The other coefficients move as their covariance says, and are partialled out of the score.
    """
    exog = sample.exog - sample.exog[0]
    errors = np.sqrt(np.diag(covariance))
    exog *= errors
    sets = RiskSets(sample, resid)
    x = exog[sets.order]
    information = martingale_variance(sets, x, rho)
    directions = np.linalg.pinv(information, hermitian=True)[:, judged]
    design_effect = 1.0
    if not sample.is_simple:
        robust = np.diag(robust_variance(sample, sets, x @ directions, rho))
        design_effect = robust / np.einsum("ij,ij->j", directions, information @ directions)
    moves = (covariance / np.outer(errors, errors))[:, judged]
    limits = np.full(moves.shape[1], _LIMIT)
    # Stopping just short of zero breaks the ties between rows that differ.
    steps = np.array([-limits, limits, -0.999 * (coef / errors)[judged]])
    z = np.empty(steps.shape)
    for block in column_blocks(3 * len(x), len(limits)):
        moved = resid - steps[:, block, None] * (exog @ moves[:, block]).T
        tested = np.broadcast_to((exog @ directions[:, block]).T, moved.shape)
        z[:, block] = _standard_scores(sample, sets, moved, tested, rho)
    with np.errstate(divide="ignore", invalid="ignore"):
        return z * -np.sign(steps) / np.sqrt(design_effect)


def _standard_scores(
    sample: Sample, sets: RiskSets, resid: Floats, x: Floats, rho: float | None
) -> Floats:
    """Many one-column score tests at once, along the last axis. Ties are taken in any order."""
    if sample.strata is not None:
        resid = resid + 2 * np.ptp(resid) * sample.strata
    order = np.argsort(resid)
    x, w, event = np.take_along_axis(x, order, -1), sample.shares[order], sample.event[order]

    def sum_from(values: Floats) -> Floats:
        totals = np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]
        if sample.strata is None:
            return totals
        return totals - np.append(totals, 0 * totals[..., :1], -1)[..., sets.stratum_stop]

    at_risk = np.maximum(sum_from(w), w)
    mean = sum_from(w * x) / at_risk
    factor = at_risk if rho is None else 1.0
    if rho:
        steps = np.log1p(-np.minimum(w * event / at_risk, 1 - 1e-12))
        before = sum_from(steps)
        factor = np.exp(rho * (before[..., sets.stratum_start] - before))
    terms = w * event * factor
    variance = np.sum(terms * factor * (sum_from(w * x * x) / at_risk - mean**2), -1) / len(sample)
    return np.sum(terms * (mean - x), axis=-1) / np.sqrt(np.maximum(variance, 1e-300))
