"""Whether censoring depends on the covariates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from survaft.data.sample import Sample
from survaft.data.scaling import column_moments, scale_columns
from survaft.inference.rank_variance import score_variance
from survaft.losses.rank_weights import rank_subgradient
from survaft.losses.risk_sets import RiskSets

_LEVEL = 0.01
_MOST_COLUMNS = 50


def censoring_depends_on_columns(sample: Sample) -> bool:
    """By the log-rank score test of the censoring times. False if they are too few to test."""
    censored, n_columns = replace(sample, event=~sample.event), sample.exog.shape[1]
    if n_columns > min(censored.n_events / 5, _MOST_COLUMNS):
        return False
    sets = RiskSets(censored, sample.time_order.astype(float))
    x = scale_columns(sample.exog, *column_moments(sample.exog, sample.weights))[sets.order]
    score = rank_subgradient(sets, 0.0)[sets.order] @ x
    values, vectors = np.linalg.eigh(score_variance(censored, sets, x, 0.0))
    informed = values > 1e-9 / sample.size
    statistic = np.sum((score @ vectors[:, informed]) ** 2 / values[informed])
    return bool(informed.any() and chdtrc(informed.sum(), statistic) < _LEVEL)
