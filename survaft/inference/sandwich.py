"""Sandwich covariances."""

from __future__ import annotations

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.solvers.base import Estimator
from survaft.solvers.point import Point
from survaft.solvers.scaling import Whitening, centre_columns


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


def sandwich_at(
    estimator: Estimator, sample: Sample, point: Point, curvature: Floats | None = None
) -> Floats:
    """The covariance of ``point.params``, for a point with a coefficient for each column.

    ``curvature`` is a penalty's local quadratic approximation. It adds to the slope (Fan and Li,
    2001; Cai, Huang and Tian, 2009).
    """
    first = int(estimator.has_intercept)
    if curvature is None and len(point.coef):
        whitening = Whitening(sample.exog, sample.weights)
        design, centre, matrix = whitening.design, whitening.centre, whitening.matrix
    else:
        design, centre, deviation = centre_columns(sample.exog, sample.weights, "C")
        design /= deviation
        matrix = np.diag(1 / deviation)
    # Centred first, so that a column with a huge offset cannot blur ties among the residuals.
    resid = sample.log_time - design @ np.linalg.solve(matrix, point.coef)
    if point.intercept is not None:
        resid -= point.intercept + centre @ point.coef
    slope, influence = estimator.sandwich(sample, design, resid)
    if curvature is not None:
        slope[first:, first:] += (matrix.T * curvature) @ matrix
    if first:
        matrix = np.block([[1.0, -centre @ matrix], [np.zeros((len(matrix), 1)), matrix]])
    return matrix @ sandwich_covariance(sample, slope, influence) @ matrix.T
