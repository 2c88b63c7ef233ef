"""Whether a score is straight enough, near the estimate, for a Wald interval."""

from __future__ import annotations

import numpy as np

from survaft._kernels.score_scan import standard_scores
from survaft._runtime import column_blocks
from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.inference.groups import Cells
from survaft.inference.likelihood_ratio import LikelihoodRatio
from survaft.inference.rank_sandwich import rank_slope
from survaft.inference.rank_variance import martingale_variance, robust_variance
from survaft.inference.score import nuisance_inflation
from survaft.losses.error_law import ErrorLaw
from survaft.losses.rank_weights import rank_subgradient
from survaft.losses.risk_sets import RiskSets

_LIMIT = 1.96
_LEAST, _MOST = 1.35, 2.8
"""The score's z at a limit of Wald's interval. It would be 1.96 if the score were straight."""
_LEAST_AT_A_PLATEAU = 1.6
"""For a likelihood, whose law is then supple enough to follow chance bumps."""
_FEW_EVENTS = 50
_CONVINCING = 2.5
_RARE = 0.1
"""With a smaller share of events, the slope of the score is too rough for Wald's far tail."""
_FAR, _FAR_SHARE = 3.3, 0.85
"""Beyond this z, a score with under this share of it has a p-value at least five times Wald's."""
_DECISIVE = 5.5
"""A score's z beyond this passes even a genome-wide threshold, so Wald's excess does no harm."""


def score_is_nonlinear(
    sample: Sample,
    resid: Floats,
    coef: Floats,
    covariance: Floats,
    judged: Bools,
    rho: float | None,
) -> Bools:
    """The ``judged`` coefficients whose score contradicts a Wald limit, or Wald's test of zero.

    Few events, or small strata, make the score's steps large with no harm to Wald's interval. Only
    a plain contradiction counts with the first, and nothing with the second alone. Late entry
    is no such case: its slope is found by differences, which few events can ruin.
    """
    few = sample.n_events < _FEW_EVENTS
    if not few and sample.strata is not None and Cells(sample).in_small_stratum.mean() > 0.5:
        return np.zeros_like(judged)
    readings = _readings(sample, resid, coef, covariance, judged, rho)
    readings /= np.sqrt(nuisance_inflation(sample, len(coef) - 1))
    least, most = (-np.inf, np.inf) if few and sample.span is None else (_LEAST, _MOST)
    z = coef / np.sqrt(np.diag(covariance))
    bent = _contradicted(readings, z, judged, least, most)
    if sample.n_events < _RARE * sample.n_subjects:
        wald = np.abs(z[judged])
        bent[judged] |= (wald > _FAR) & (readings[2] < np.minimum(_FAR_SHARE * wald, _DECISIVE))
    return bent


def profile_is_nonquadratic(
    sample: Sample, coef: Floats, law: ErrorLaw, covariance: Floats, judged: Bools
) -> Bools:
    """The same, by the likelihood ratio.

    That takes three fits a coefficient, so it is done only where the likelihood can be far from
    quadratic: at a plateau, and with late entry if events are few or all in the law's far tail.
    """
    late = sample.span is not None and (sample.n_events < 2 * _FEW_EVENTS or law.in_far_tail)
    if not (late or law.has_plateau):
        return np.zeros_like(judged)
    test, errors = LikelihoodRatio(sample, coef, law), np.sqrt(np.diag(covariance))
    readings = [
        [np.sign(b - at) * test.z(contrast, at) for at in (b - reach, b + reach, 0.0)]
        for contrast, b, reach in zip(
            np.eye(len(coef))[judged], coef[judged], _LIMIT * errors[judged], strict=True
        )
    ]
    least = _LEAST_AT_A_PLATEAU if law.has_plateau else _LEAST
    return _contradicted(np.transpose(readings), coef / errors, judged, least, np.inf)


def _contradicted(readings: Floats, z: Floats, judged: Bools, least: float, most: float) -> Bools:
    nearer, score, wald = readings[:2].min(axis=0), readings[2], np.abs(z[judged])
    bent = judged.copy()
    bent[judged] = (
        (nearer < least)
        | (nearer > most)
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

    The other coefficients move as their covariance says, which leaves their own scores near zero.
    """
    errors = np.sqrt(np.diag(covariance))
    tested = moves = (sample.exog - sample.exog[0]) @ (covariance / errors)[:, judged]
    design_effect: Floats | float = 1.0
    if sample.span is not None:  # the slope is not shaped like the variance
        sets = RiskSets(sample, resid)
        exog = (sample.exog - sample.shares @ sample.exog) / sample.moments()[1]
        slope = rank_slope(sample, sets, exog[sets.order], rho)
        tested = exog @ np.linalg.pinv(slope).T[:, judged]
        if not sample.is_simple:
            x = tested[sets.order]
            design_effect = np.diag(robust_variance(sample, sets, x, rho))
            design_effect = design_effect / np.diag(martingale_variance(sets, x, rho))
    elif not sample.is_simple:  # the covariance no longer says how to partial the others out
        sets = RiskSets(sample, resid)
        exog = (sample.exog - sample.exog[0]) * errors
        inverse = np.linalg.pinv(martingale_variance(sets, exog[sets.order], rho), hermitian=True)
        tested = exog @ inverse[:, judged]
        design_effect = np.diag(robust_variance(sample, sets, tested[sets.order], rho))
        design_effect = design_effect / np.diag(inverse)[judged]
    limits = np.full(tested.shape[1], _LIMIT)
    # Stopping just short of zero breaks the ties between rows that differ.
    steps = np.array([-limits, limits, -0.999 * (coef / errors)[judged]])
    z = np.empty(steps.shape)
    for block in column_blocks(3 * len(resid), len(limits)):
        x = np.ascontiguousarray(tested[:, block].T)
        z[:, block] = standard_scores_at(
            sample, resid - steps[:, block, None] * moves.T[block], x, rho
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        return z * -np.sign(steps) / np.sqrt(design_effect)


def standard_scores_at(sample: Sample, resid: Floats, x: Floats, rho: float | None) -> Floats:
    """Many one-column score tests at once, along the last axis. Ties are taken in any order."""
    if sample.span is not None:
        z = np.zeros(resid.shape[:2])
        for k, j in np.ndindex(z.shape):
            sets = RiskSets(sample, resid[k, j])
            if (variance := martingale_variance(sets, x[j, sets.order, None], rho).item()) > 1e-30:
                z[k, j] = rank_subgradient(sets, rho) @ x[j] / np.sqrt(variance)
        return z
    if sample.strata is not None:
        resid = resid + 2 * np.ptp(resid) * sample.strata
    return standard_scores(
        np.ascontiguousarray(np.argsort(resid)), x, sample.shares * sample.size,
        np.ascontiguousarray(sample.event).view(np.uint8), sample.strata_or_zeros,
        -1 if rho is None else rho,
    )  # fmt: skip
