"""Whether censoring depends on the covariates, which would bias Stute's weights.

The censorings are taken as the events. Their log-rank score U on all the columns, with its variance
V, gives the chi-squared U' V^-1 U. This is the score test of a Cox model for the censoring times.
"""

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
"""The level of the test, and so the share of sound fits that it flags."""
_MOST_COLUMNS = 50
"""With more, the test is skipped: its cost grows with their square, and its power falls."""
_CENSORINGS_A_COLUMN = 5
"""A rule of thumb for how many censorings each column needs if the chi-squared law is to hold."""
_NO_VARIANCE = 1e-9
"""The variances are of the order 1 / n. Under this share of that, one is zero up to rounding."""


def censoring_depends_on_columns(sample: Sample) -> bool:
    """Whether the test rejects. It is False with too many columns, or too few censorings."""
    censored = replace(sample, event=~sample.event)
    if sample.exog.shape[1] > min(censored.n_events / _CENSORINGS_A_COLUMN, _MOST_COLUMNS):
        return False
    sets = RiskSets(censored, sample.time_order.astype(float))
    x = scale_columns(sample.exog, *column_moments(sample.exog, sample.weights))[sets.order]
    score = rank_subgradient(sets, 0.0)[sets.order] @ x
    values, vectors = np.linalg.eigh(score_variance(censored, sets, x, 0.0))
    informed = values > _NO_VARIANCE / sample.size
    statistic = np.sum((score @ vectors[:, informed]) ** 2 / values[informed])
    return bool(informed.any() and chdtrc(informed.sum(), statistic) < _LEVEL)
