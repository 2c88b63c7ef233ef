"""Sandwich covariances."""

from __future__ import annotations

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample


def sandwich_covariance(sample: Sample, slope: Floats, influence: Floats) -> Floats:
    """slope^-1 V slope^-T, where V is the scatter of the influence terms summed by cluster.

    All NaN if the slope is singular.
    """
    n, k = len(sample), len(slope)
    if sample.cluster is not None:
        units = sample.units
        influence = np.column_stack([np.bincount(units, column) for column in influence.T])
    n_units = len(influence)
    if n_units < 2 or not np.isfinite(slope).all() or np.linalg.cond(slope) > 1e12:
        return np.full((k, k), np.nan)
    correction = n_units / (n_units - 1) * (n - 1) / max(n - k, 1)
    inverse = np.linalg.inv(slope)
    return correction * inverse @ (influence.T @ influence) @ inverse.T
