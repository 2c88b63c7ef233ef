"""A fit's covariance: the kind that was asked for, and what is wrong with it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from survaft._options import RESAMPLED, Options
from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.exceptions import ConvergenceWarning, InferenceWarning
from survaft.fitting.cautions import caution
from survaft.fitting.record import Estimate
from survaft.inference.covariance import Covariance
from survaft.inference.resampling import resampled_covariance, too_many_failed
from survaft.inference.sandwich import sandwich_at


def with_covariance(
    estimate: Estimate,
    sample: Sample,
    chosen: Bools,
    options: Options,
    curvature: Floats | None = None,
) -> Estimate:
    """With the covariance of any intercept and the ``chosen`` columns."""
    if (kind := options.cov_type or "none") == "none":
        return estimate
    point, estimator, unbounded = estimate.point, estimate.estimator, estimate.unbounded
    if kind == "information":
        estimator = estimator.with_information_errors(sample)
    chosen = chosen & (np.arange(len(chosen)) != estimator.fixed_column)
    positions = np.flatnonzero(point.among_params(chosen))
    if not len(positions):
        return replace(estimate, covariance=Covariance(kind, positions, np.empty((0, 0))))
    if kind in RESAMPLED:
        assert estimate.refit is not None
        covariance = resampled_covariance(
            estimate.refit, sample, point.params, positions, options,
            estimator.weight_degree, estimator.inference.rank_weights,
            partial(estimator.reweigher, sample, point),
        )  # fmt: skip
    else:
        at, kept = (point, chosen) if unbounded is None else unbounded.limit(sample, point)
        kept = kept & chosen
        known = point.among_params(kept)[positions]
        matrix = np.full((len(positions),) * 2, np.nan)
        covariance = Covariance(kind, positions, matrix)
        if known.any():
            bend = None if curvature is None else curvature[kept]
            found = sandwich_at(estimator, sample, at, kept, bend, options.by_default)
            matrix[np.ix_(known, known)] = found
    covariance = replace(covariance, corrected=options.by_default)
    notes = _blank_useless(covariance, estimate, sample)
    return replace(estimate, covariance=covariance, notes=estimate.notes + notes)


def _blank_useless(covariance: Covariance, estimate: Estimate, sample: Sample) -> tuple[str, ...]:
    """Set the errors that mean nothing to NaN, and return the cautions."""
    point, at = estimate.point, covariance.positions
    lost = np.zeros(len(at), dtype=bool)
    if estimate.unbounded is not None:
        lost = point.among_params(estimate.unbounded.columns, estimate.unbounded.level.any())[at]
    errors = np.sqrt(np.maximum(np.diag(covariance.matrix), 0))
    # An error that is zero up to rounding comes from ties or a perfect fit, not from precision.
    reach = 4 * sample.moments()[1]
    reach = (reach if point.intercept is None else np.append(1.0, reach))[at]
    least = 1e-2 * np.ptp(sample.log_time) * estimate.estimator.uses_times
    spread = max(np.ptp(point.predict(sample.exog)), least)
    useless = ~(errors * reach > 1e-7 * spread) & ~lost
    covariance.matrix[lost | useless, :] = covariance.matrix[:, lost | useless] = np.nan
    notes: tuple[str, ...] = ()
    if covariance.draws is not None:
        total = covariance.n_failed + len(covariance.draws)
        if too_many_failed(covariance.n_failed, total):
            notes += caution(
                f"{covariance.n_failed} of {total} resamples had no usable fit and were left out, "
                "so the errors may be too small. "
                + (
                    "Use fewer columns."
                    if covariance.kind == "perturbation"
                    else "Use perturbation."
                ),
                InferenceWarning,
            )
    if useless.any():
        return notes + caution(
            f"The data are too sparse or too tied for {covariance.kind} errors. Use fewer columns, "
            "or score tests.",
            InferenceWarning,
        )
    if point.converged and point.cycle_width is not None:
        widths = point.cycle_width[at] / np.sqrt(np.diag(covariance.matrix))
        if (widths > 0.5).any():
            notes += caution(
                f"The iteration circles over {np.nanmax(widths):.2g} standard errors. Other points "
                "of the cycle have as good a claim to be the estimate: see cycle_width.",
                ConvergenceWarning,
            )
    return notes
