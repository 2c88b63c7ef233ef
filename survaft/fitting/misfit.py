"""Whether each term's time ratio is constant, and what to tell the user when one is not."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from survaft._checks import listing
from survaft._typing import Bools, Floats, Ints
from survaft.data.dataset import Dataset
from survaft.data.sample import Sample
from survaft.estimators.rank import RankEstimator
from survaft.exceptions import ModelWarning, warn
from survaft.fitting.cautions import caution
from survaft.fitting.record import Estimate
from survaft.fitting.refitter import PlainRefitter
from survaft.inference.constancy import Constancy, constancy_test
from survaft.inference.identification import check_identified
from survaft.inference.imputation import placed_by_law
from survaft.inference.rounding import unrounded
from survaft.inference.sandwich import residuals
from survaft.solvers.plain import fit_plain

_ROUGH = 1e-4
"""The gap of the rank fit at which the test is read. The test hardly moves with the estimate."""
_FEW_VALUES = 12
"""A variable with no more values than this can have a curve, or a stratum, for each."""
_MOST_NAMED = 5


def has_constancy_test(estimate: Estimate) -> bool:
    """Whether this is a fit with no penalty, or a refit, whose coefficients are log time ratios."""
    return isinstance(estimate.refit, PlainRefitter) and estimate.estimator.uses_times


def with_constancy(estimate: Estimate, data: Dataset) -> Estimate:
    """With the test of a constant time ratio, and the warning if a term fails it."""
    if not has_constancy_test(estimate):
        return estimate
    constancy = constancy_of(estimate, data)
    notes = estimate.notes
    if constancy.misfits:
        notes += caution(_message(constancy, estimate, data), ModelWarning)
    return replace(estimate, constancy=constancy, notes=notes)


def constancy_of(estimate: Estimate, data: Dataset) -> Constancy:
    """The test of each term that the fit has. A fit that did not converge has no tests."""
    point, fitted = estimate.point, estimate.refitted
    fitted = np.ones(len(point.coef), dtype=bool) if fitted is None else fitted
    terms = {n: at for n, at in data.schema.design.columns.terms.items() if fitted[at].any()}
    untested = Constancy.untested(tuple(terms))
    if not point.converged:
        return untested

    sample = data.sample.by_law.merged
    if estimate.coarse:  # tied residuals would be taken for a feature of the errors' law
        sample = unrounded(sample) or sample
    if point.law is not None:
        sample = placed_by_law(sample, sample.exog @ point.coef, point.law)
    columns = fitted if sample.margin is None else fitted & _varies_within_strata(sample)
    if not columns.any():
        return untested
    if not columns.all():
        sample = sample.with_columns(columns)

    if (found := _rank_residuals(estimate, sample, columns)) is None:
        return untested
    resid, rho, bounded = found
    position = np.cumsum(columns) - 1
    tested: dict[str, Ints] = {}
    for name, at in terms.items():
        own = position[at][columns[at]]
        tested[name] = own[bounded[own]]
    return constancy_test(sample, resid, rho, tested)


def _varies_within_strata(sample: Sample) -> Bools:
    first_rows = np.unique(sample.strata_or_zeros, return_index=True, return_inverse=True)[1:]
    return np.asarray((sample.exog != sample.exog[first_rows[0][first_rows[1]]]).any(axis=0))


def _rank_residuals(
    estimate: Estimate, sample: Sample, columns: Bools
) -> tuple[Floats, float | None, Bools] | None:
    """The residuals of a rank fit, its weights, and which columns have a finite estimate.

    A rank model's own fit serves. Any other model is tested through a rank fit, since its own
    estimate may be the very thing that a misfit has ruined. None if there is no such fit.
    """
    estimator = estimate.estimator
    point = replace(estimate.point, coef=estimate.point.coef[columns], intercept=None, law=None)
    rho = estimator.score_rho
    is_own = isinstance(estimator, RankEstimator)
    if not is_own and sample.span is not None:
        rho = 0.0  # after late entry Gehan's weights vanish early, where few are at risk
    unbounded = None
    if estimate.unbounded is not None or sample.margin is not None:
        try:
            unbounded = check_identified(sample, [""] * len(point.coef), use_censored=True)
        except ValueError:  # the columns are collinear within the margins
            return None
    if not is_own or estimate.coarse:
        point = fit_plain(RankEstimator(rho), sample, point.coef, _ROUGH)
    if not np.isfinite(point.coef).all():
        return None
    bounded = np.ones(len(point.coef), dtype=bool)
    if unbounded is not None:
        point = unbounded.limit(sample, point)[0]
        bounded = ~unbounded.columns
    return residuals(sample, point), rho, bounded


def _message(constancy: Constancy, estimate: Estimate, data: Dataset) -> str:
    misfits = constancy.misfits
    at = [constancy.terms.index(term) for term in misfits[:_MOST_NAMED]]
    found = [f"{constancy.terms[k]!r} ({_p_text(constancy.p[k])})" for k in at]
    if len(misfits) > len(at):
        found.append(f"{len(misfits) - len(at)} more")
    return (
        f"The time ratio is not constant for {', '.join(found)}: it differs between early and "
        "late events, as when a term changes the spread of times, or the share who never fail. "
        "The estimate is then an average that depends on the model and the follow-up, and its "
        f"interval and the predicted curves may be wrong. {_remedy(misfits[0], estimate, data)}"
    )


def _p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def _remedy(term: str, estimate: Estimate, data: Dataset) -> str:
    """Calls that work for this term, in this model and with this kind of follow-up."""
    design, sample, estimator = data.schema.design, data.sample, estimate.estimator
    variables = design.variables_of(term)
    if len(variables) > 1:
        return f"Fit the groups that {listing(variables)} make one at a time."
    (variable,) = variables
    column = data.variables[variable]
    # Least squares has no strata, and with no other term there would be nothing to estimate.
    where = " in rank_aft" if estimator.has_intercept else ""
    has_others = any(variable not in design.variables_of(each) for each in design.columns.terms)
    if len(np.unique(sample.exog[:, design.columns.terms[term]], axis=0)) > _FEW_VALUES:
        strata = f", or make groups of it the strata{where}" if has_others else ""
        return f"Try a spline or another scale for {variable!r}{strata}."

    remedies = []
    has_curves = sample.span is None and sample.bounds is None
    if has_curves and column.nunique() <= _FEW_VALUES:
        of_model = " of a rank_aft fit" if estimator.has_likelihood else ""
        remedies.append(
            f"To compare its levels, use adjusted_survival({variable!r}, own_curves=True){of_model}."
        )
    if has_others:
        remedies.append(f"To adjust for it, make it the strata{where} in place of a term.")
    return " ".join(remedies) or "Compare the levels' own survival curves, and not one ratio."


def caution_resting_on(estimate: Estimate, what: str, terms: Iterable[str] | None = None) -> None:
    """Warn if any of these terms, or of all, has a time ratio that is not constant.

    ``what`` opens the warning, as in "These curves rest".
    """
    if estimate.constancy is None:
        return
    used = set(estimate.constancy.terms if terms is None else terms)
    if misfits := [term for term in estimate.constancy.misfits if term in used]:
        warn(
            f"{what} on a constant time ratio for {listing(misfits)}, which the data contradict. "
            "The fit's summary has the test and a remedy.",
            ModelWarning,
        )
