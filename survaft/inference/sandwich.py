"""Sandwich covariances."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from survaft._runtime import cached_blocks
from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.data.scaling import Whitening, column_moments, scale_columns
from survaft.inference.identification import Unbounded
from survaft.solvers.point import Point

if TYPE_CHECKING:
    from survaft.estimators.base import Estimator


def sandwich_covariance(sample: Sample, slope: Floats, variance: Floats) -> Floats:
    """slope^-1 variance slope^-T with the usual factor for degrees of freedom; NaN if singular."""
    n, k, n_units = sample.size, len(slope), sample.n_units
    if n_units < 2 or not np.isfinite(slope).all():
        return np.full((k, k), np.nan)
    left, values, right = np.linalg.svd(slope)
    if not values[-1] > 1e-12 * values[0]:
        return np.full((k, k), np.nan)
    correction = n_units / (n_units - 1) * (n - 1) / max(n - k, 1)
    inverse = (right.T / values) @ left.T
    return correction * inverse @ variance @ inverse.T


def sandwich_at(
    estimator: Estimator,
    sample: Sample,
    point: Point,
    columns: Bools,
    curvature: Floats | None = None,
    corrected: bool = False,
) -> Floats:
    """The covariance of any intercept and the coefficients of these columns.

    ``curvature`` is a penalty's local quadratic approximation. It adds to the slope (Fan and Li,
    2001; Cai, Huang and Tian, 2009).
    """
    is_whole = columns.all() and curvature is None
    if is_whole and (pilot_whitening := estimator.pilot_whitening(sample)) is not None:
        design, matrix = pilot_whitening.design(sample.exog), pilot_whitening.matrix
    else:
        design, matrix = _coordinates(estimator, sample, columns, curvature is None)
    resid = residuals(sample, point)
    slope, variance = estimator.at(sample, point).slope_and_variance(
        sample, design, resid, corrected
    )
    if curvature is not None:
        to_slopes = matrix[len(matrix) - len(curvature) :]
        slope += (to_slopes.T * curvature) @ to_slopes
    covariance = matrix @ sandwich_covariance(sample, slope, variance) @ matrix.T
    return (covariance + covariance.T) / 2


def pulls_at(estimator: Estimator, sample: Sample, point: Point, columns: Bools) -> Floats:
    """To first order, those parameters less what they would be without a copy of each row."""
    design, matrix = _coordinates(estimator, sample, columns, True)
    slope, influence = estimator.at(sample, point).sandwich(
        sample, design, residuals(sample, point)
    )
    return influence / sample.copies[:, None] @ (matrix @ np.linalg.pinv(slope)).T


def bounded_pulls(
    estimator: Estimator, sample: Sample, point: Point, columns: Bools, unbounded: Unbounded | None
) -> tuple[Floats, Bools]:
    """The pulls on all the parameters, with NaN for those held fixed; and which mean something."""
    moving = columns & (np.arange(len(columns)) != estimator.fixed_column)
    known = point.among_params(moving)
    if unbounded is not None:
        point, kept = unbounded.limit(sample, point)
        moving = moving & kept
        known = known & ~point.among_params(unbounded.columns, unbounded.level.any())
    pulls = np.full((len(sample), len(known)), np.nan)
    pulls[:, point.among_params(moving)] = pulls_at(estimator, sample, point, moving)
    return pulls, known


def residuals(sample: Sample, point: Point) -> Floats:
    """Shifted first, so that a column with a huge offset cannot blur ties among the residuals."""
    used = np.flatnonzero(point.coef)
    exog, coef = sample.exog, point.coef
    if 4 * len(used) < len(coef):
        exog, coef = exog[:, used], coef[used]
    resid, origin = sample.log_time.copy(), exog[0]
    for rows in cached_blocks(*exog.shape):
        resid[rows] -= (exog[rows] - origin) @ coef
    return resid if point.intercept is None else resid - point.predict(sample.exog[0])


def _coordinates(
    estimator: Estimator, sample: Sample, columns: Bools, whiten: bool
) -> tuple[Floats, Floats]:
    """A well-scaled design, and the matrix that takes its parameters to the user's."""
    exog = sample.exog if columns.all() else sample.exog[:, columns]
    if whiten and columns.any():
        whitening = Whitening(exog, sample.weights, by_column=True)
        design, centre, matrix = whitening.design, whitening.centre, whitening.matrix
    else:
        centre, deviation = column_moments(exog, sample.weights)
        design = scale_columns(exog, centre, deviation, by_column=True)
        matrix = np.diag(1 / deviation)
    return design, estimator.uncentring(centre, matrix)
