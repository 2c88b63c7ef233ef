"""From a solver's point to an estimate: its covariance, and every caution that goes with it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from survaft._checks import listing
from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.exceptions import (
    ConvergenceWarning,
    InferenceWarning,
    SurvaftWarning,
    UnboundedEstimateWarning,
    warn,
)
from survaft.inference.covariance import Covariance, CovarianceRequest
from survaft.inference.identification import check_identified
from survaft.inference.resampling import Refit, resampled_covariance
from survaft.inference.sandwich import sandwich_at
from survaft.models.refitter import PenalizedRefitter, PlainRefitter
from survaft.results.estimate import Estimate
from survaft.selection.pilots import learn_plain
from survaft.selection.refit import widen
from survaft.solvers.base import Estimator
from survaft.solvers.path import PathSpec
from survaft.solvers.plain import fit_plain
from survaft.solvers.point import Point
from survaft.solvers.scaling import column_moments

_FEW_CLUSTERS = 15
_SELECTION = (
    "These standard errors, tests and intervals ignore selection: they treat the chosen columns "
    "and alpha as fixed in advance, and so overstate the evidence."
)


def caution(message: str, category: type[SurvaftWarning]) -> tuple[str, ...]:
    """Warn, and return the text for the summary's notes."""
    warn(message, category)
    return (message,)


def caution_unconverged(
    failed: bool, what: str, faults: Iterable[str | None] = ()
) -> tuple[str, ...]:
    """The warning gives the first of the ``faults`` that is known."""
    what += next((f": {fault}" for fault in faults if fault), "")
    message = f"The solver did not converge in {what}. The coefficients may be off the solution."
    return caution(message, ConvergenceWarning) if failed else ()


def find_unbounded(estimator: Estimator, sample: Sample, names: list[str], free: Bools) -> Bools:
    """Check that the ``free`` columns are identified, and mark those with no finite estimate."""
    unbounded = np.zeros(len(names), dtype=bool)
    if free.any():
        narrow = sample if free.all() else sample.with_columns(free)
        chosen = [names[j] for j in np.flatnonzero(free)]
        unbounded[free] = check_identified(narrow, chosen, estimator.uses_censored_rows)
    return unbounded


def free_columns(spec: PathSpec, sample: Sample) -> Bools:
    """The unpenalized columns. A constant one is left out, and gets zero."""
    free = spec.terms.unpenalized
    free[free] = column_moments(sample.exog[:, free], sample.weights)[1] > 0
    return free


def caution_unbounded(names: list[str], unbounded: Bools) -> tuple[str, ...]:
    if not unbounded.any():
        return ()
    return caution(
        f"The data put no limit on {listing((names[j] for j in np.flatnonzero(unbounded)), 10)}, "
        "as when a level has no events. The value shown is one of many that fit equally well, and "
        "has no standard error. Merge the level with another, or penalize it.",
        UnboundedEstimateWarning,
    )


def plain_estimate(
    estimator: Estimator,
    sample: Sample,
    names: list[str],
    request: CovarianceRequest,
    learnt: bool = False,
) -> Estimate:
    everything = np.ones(len(names), dtype=bool)
    unbounded = find_unbounded(estimator, sample, names, everything)
    estimator = estimator if learnt else learn_plain(estimator, sample)
    point = fit_plain(estimator, sample)
    refit = PlainRefitter(estimator, point, 0 if unbounded.any() else len(sample))
    covariance = _covariance(estimator, sample, point, everything, None, refit, request)
    return _with_cautions(
        Estimate(point, covariance, estimator=estimator, refit=refit), sample, names, unbounded
    )


def refitted_estimate(
    spec: PathSpec, sample: Sample, names: list[str], point: Point, request: CovarianceRequest
) -> Estimate:
    chosen = point.coef != 0
    narrow = [names[j] for j in np.flatnonzero(chosen)]
    estimate = plain_estimate(
        spec.estimator.on_columns(chosen), sample.with_columns(chosen), narrow, request, True
    )
    point = widen(estimate.point, chosen, point.alpha)
    notes = (*estimate.notes, "The selected columns were refitted with no penalty.")
    covariance, refit = estimate.covariance, replace(estimate.refit, chosen=chosen)
    if covariance is not None:
        positions = np.flatnonzero(_mask(point, chosen))[covariance.positions]
        covariance, notes = replace(covariance, positions=positions), (*notes, _SELECTION)
    return Estimate(point, covariance, notes, estimator=spec.estimator, refit=refit)


def penalized_estimate(
    spec: PathSpec, sample: Sample, names: list[str], point: Point, request: CovarianceRequest
) -> Estimate:
    chosen, curvature = point.coef != 0, None
    if request.kind == "sandwich":
        if spec.estimator.least_squares and spec.penalty.inflation(point.alpha) != 1:
            raise ValueError("Rescaled coefficients have no sandwich. Use cov_type='subsample'.")
        deviation = column_moments(sample.exog, sample.weights)[1]
        unit = deviation / spec.estimator.unit_of(sample) if spec.standardize else 1.0
        scaled = point.coef * unit
        terms = spec.penalty.tangent(spec.penalty.at(spec.terms, point.alpha), scaled)
        curvature = terms.local_quadratic(scaled) * unit**2
    refit = PenalizedRefitter(spec, point)
    covariance = _covariance(spec.estimator, sample, point, chosen, curvature, refit, request)
    estimate = Estimate(
        point,
        covariance,
        () if covariance is None else (_SELECTION,),
        estimator=spec.estimator,
        refit=refit,
    )
    unbounded = find_unbounded(spec.estimator, sample, names, free_columns(spec, sample))
    return _with_cautions(estimate, sample, names, unbounded)


def _mask(point: Point, columns: Bools, intercept: bool = True) -> Bools:
    """A choice of columns, as a choice of parameters."""
    return columns if point.intercept is None else np.append(intercept, columns)


def _covariance(
    estimator: Estimator,
    sample: Sample,
    point: Point,
    chosen: Bools,
    curvature: Floats | None,
    refit: Refit,
    request: CovarianceRequest,
) -> Covariance | None:
    chosen = chosen & (np.arange(len(chosen)) != estimator.fixed_column)
    positions = np.flatnonzero(_mask(point, chosen))
    if request.kind == "none":
        return None
    if not len(positions):
        return Covariance(request.kind, positions, np.empty((0, 0)))
    if request.kind != "sandwich":
        return resampled_covariance(refit, sample, point.params, positions, request)
    matrix = sandwich_at(
        estimator, sample, point, chosen, None if curvature is None else curvature[chosen]
    )
    return Covariance("sandwich", positions, matrix)


def _with_cautions(
    estimate: Estimate, sample: Sample, names: list[str], unbounded: Bools
) -> Estimate:
    point, covariance = estimate.point, estimate.covariance
    what = "the fit" if np.isnan(point.gap) else f"the fit (gap {point.gap:.1e})"
    notes = caution_unbounded(names, unbounded)
    notes += caution_unconverged(not point.converged, what, [point.fault])
    if covariance is not None and len(covariance.positions):
        lost = _mask(point, unbounded, bool(unbounded.any()))[covariance.positions]
        errors = np.sqrt(np.maximum(np.diag(covariance.matrix), 0))
        # An error that is zero up to rounding comes from ties or a perfect fit, not from precision.
        reach = np.ptp(sample.exog, axis=0)
        reach = (reach if point.intercept is None else np.append(1.0, reach))[covariance.positions]
        useless = ~(errors * reach > 1e-7 * np.ptp(point.predict(sample.exog)))
        notes += _inference_cautions(point, covariance, sample, bool((useless & ~lost).any()))
        covariance.matrix[lost | useless, :] = covariance.matrix[:, lost | useless] = np.nan
    return replace(estimate, notes=notes + estimate.notes)


def _inference_cautions(
    point: Point, covariance: Covariance, sample: Sample, degenerate: bool
) -> tuple[str, ...]:
    messages = []
    if covariance.n_failed and covariance.draws is not None:
        messages.append(
            f"{covariance.n_failed} of {covariance.n_failed + len(covariance.draws)} resamples had "
            "no usable fit and were left out, so the errors may be too small."
            + (" Perturbation keeps every row." if covariance.kind != "perturbation" else "")
        )
    if degenerate:
        messages.append(f"The data are too sparse or too tied for {covariance.kind} errors.")
    if sample.cluster is not None and sample.units.max() + 1 < _FEW_CLUSTERS:
        messages.append(f"With only {sample.units.max() + 1} clusters, the errors are unreliable.")
    notes = tuple(text for message in messages for text in caution(message, InferenceWarning))
    if point.converged and point.cycle_width is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            widths = point.cycle_width[covariance.positions] / np.sqrt(np.diag(covariance.matrix))
        if not degenerate and (widths > 0.5).any():
            notes += caution(
                f"The iteration circles over {np.nanmax(widths):.2g} standard errors. Other points "
                "of the cycle have as good a claim to be the estimate: see cycle_width.",
                ConvergenceWarning,
            )
    return notes
