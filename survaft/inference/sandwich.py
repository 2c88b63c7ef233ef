"""Sandwich covariances."""

from __future__ import annotations

import numpy as np

from survaft._runtime import row_blocks
from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.solvers.base import Estimator
from survaft.solvers.point import Point
from survaft.solvers.scaling import Whitening, column_moments, scale_columns
from survaft.solvers.working_set import times_sparse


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
    inverse, total = np.linalg.inv(slope).T, np.zeros((k, k))
    for rows in row_blocks(n_units, k * (4 + k / 50)):
        deviations = influence[rows] @ inverse
        total += deviations.T @ deviations
    return correction * total


def sandwich_at(
    estimator: Estimator,
    sample: Sample,
    point: Point,
    columns: Bools,
    curvature: Floats | None = None,
) -> Floats:
    """The covariance of any intercept and the coefficients of these columns.

    ``curvature`` is a penalty's local quadratic approximation. It adds to the slope (Fan and Li,
    2001; Cai, Huang and Tian, 2009).
    """
    first = int(estimator.has_intercept)
    # Shifted first, so that a column with a huge offset cannot blur ties among the residuals.
    resid = sample.log_time - times_sparse(sample.exog - sample.exog[0], point.coef)
    if first:
        resid -= point.predict(sample.exog[0])
    exog = sample.exog if columns.all() else sample.exog[:, columns]
    if curvature is None and columns.any():
        whitening = Whitening(exog, sample.weights, by_column=True)
        design, centre, matrix = whitening.design, whitening.centre, whitening.matrix
    else:
        centre, deviation = column_moments(exog, sample.weights)
        design = scale_columns(exog, centre, deviation, by_column=True)
        matrix = np.diag(1 / deviation)
    slope, influence = estimator.sandwich(sample, design, resid)
    if curvature is not None:
        slope[first:, first:] += (matrix.T * curvature) @ matrix
    if first:
        matrix = np.block([[1.0, -centre @ matrix], [np.zeros((len(matrix), 1)), matrix]])
    return matrix @ sandwich_covariance(sample, slope, influence) @ matrix.T
