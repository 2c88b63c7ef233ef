"""What can be wrong with a Buckley-James fit that has margins or a working correlation.

There are three checks, with thresholds of our own:

- The model takes each margin's errors to have mean zero. If their imputed residuals do not, the
  formula lacks a term for the margin.
- A column that varies only between margins compares their means. Censoring hides the tail of a
  margin's law, and so biases that comparison.
- If the model holds, every working correlation estimates the same coefficients. Hausman's test
  compares the fit with the one under independence.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.data.scaling import weighted_std
from survaft.estimators.gee import GeeEstimator
from survaft.exceptions import ModelWarning
from survaft.fitting.cautions import caution, named
from survaft.fitting.record import Estimate
from survaft.inference.sandwich import pulls_at
from survaft.losses.kaplan_meier import LawMaker, expected_by_law, law_rows, tail_mass
from survaft.solvers.plain import fit_plain

# These thresholds are empirical. Each trades false alarms on sound models for missed faults.
_OFF_CENTRE_Z = 4
"""A margin's mean residual must be so many rough errors from zero: its spread over sqrt(events)."""
_OFF_CENTRE_SHARE = 0.1
"""That mean must also be this share of the spread, so that a trifle in a large sample passes."""
_WITHIN_SHARE = 0.1
"""A column with less than this share of its variance within margins compares their means."""
_TOLERABLE_BIAS = 0.4
"""In standard errors. A bias of this size takes a 95% interval's coverage to about 93%."""
_LEAST_UNSEEN = 0.01
"""In log time. A smaller bias moves a time ratio by under 1%, and is ignored."""
_NOTABLE_MOVE = 1.5
"""The standard errors by which a working correlation must move a coefficient for it to matter."""
_HAUSMAN_Z = 3.5
"""The move must also be so many of its own errors, which has a chance of about 1 in 2,000."""
_INDEPENDENCE_TOL = 1e-3
"""The fit under independence is compared in standard errors, so it needs few digits."""

_NO_TERM = (
    "The margins' residuals have different means, where the model takes each as zero. Give the "
    "formula a term for the margin."
)


def examined(
    estimator: GeeEstimator, estimate: Estimate, sample: Sample, names: list[str]
) -> Estimate:
    """Add the working correlation that the fit found, and give the warnings of the three checks."""
    point = estimate.point
    resid = sample.log_time - point.predict(sample.exog)
    errors = np.full(len(names), np.nan)
    if estimate.covariance is not None:
        errors = np.sqrt(estimate.covariance.matrix.diagonal()[1:])
    estimate = replace(estimate, working_correlation=estimator.working_correlation(sample, resid))
    messages = []
    if sample.margin is not None:
        off_centre, unseen = _margin_means(sample, resid)
        between = _between_margins(sample)
        bias = unseen / np.ptp(sample.exog, axis=0)
        # The comparison is negated so that a bias with no known error counts as too large.
        biased = between & ~(bias <= _TOLERABLE_BIAS * errors) & (unseen > _LEAST_UNSEEN)
        if off_centre:
            messages.append(_NO_TERM)
        if biased.any():
            messages.append(
                f"{named(names, biased)} compares the margins' means, which follow-up ends too "
                "early to show. It is biased, and has no test. The other coefficients hold."
            )
        estimate = replace(
            estimate,
            untestable=_union(point.among_params(between, False), estimate.untestable),
            wald_fails=_union(point.among_params(biased, False), estimate.wald_fails),
        )
    moved = _moved_by_correlation(estimator, estimate, sample, errors)
    if moved.any():
        messages.append(
            f"The working correlation moves {named(names, moved)} by more than chance would. Its "
            "effect may differ between margins, or within and between clusters. Compare with "
            "correlation='independence'."
        )
    notes = tuple(text for message in messages for text in caution(message, ModelWarning))
    return replace(estimate, notes=estimate.notes + notes)


def _union(new: Bools, old: Bools | None) -> Bools:
    return new if old is None else new | old


def _margin_means(sample: Sample, resid: Floats) -> tuple[bool, float]:
    """Return whether some margin's mean is plainly not zero, and the most of one that is unseen.

    The unseen part is put roughly, as the mass that censoring leaves in the tail times the spread.
    """
    imputed = expected_by_law(sample, resid, resid)
    off_centre = False
    unseen = 0.0
    for rows in law_rows(sample):
        margin = sample.take(rows)
        spread = weighted_std(imputed[rows], margin.shares)
        limit = max(_OFF_CENTRE_Z / margin.n_events**0.5, _OFF_CENTRE_SHARE) * spread
        off_centre |= bool(abs(margin.shares @ imputed[rows]) > limit)
        unseen = max(unseen, spread * tail_mass(LawMaker(margin)(resid[rows]), margin))
    return off_centre, unseen


def _between_margins(sample: Sample) -> Bools:
    """The columns that hardly vary within a margin."""
    within = sum(len(rows) * sample.exog[rows].var(axis=0) for rows in law_rows(sample))
    return np.asarray(within < _WITHIN_SHARE * len(sample) * sample.exog.var(axis=0))


def _moved_by_correlation(
    estimator: GeeEstimator, estimate: Estimate, sample: Sample, errors: Floats
) -> Bools:
    """Mark the slopes that differ from those under independence, both notably and beyond chance."""
    point = estimate.point
    nothing = np.zeros(len(errors), dtype=bool)
    if estimator.correlation == "independence" or np.isnan(errors).any() or not point.converged:
        return nothing
    independent = replace(estimator, correlation="independence")
    other = fit_plain(independent, sample, start=point.coef, tol=_INDEPENDENCE_TOL)
    gap = np.abs(other.coef - point.coef)
    if not (gap > _NOTABLE_MOVE * errors).any():
        return nothing
    # The variance of the gap is the scatter of the differences in each cluster's influence.
    everything = ~nothing
    own_pulls = pulls_at(estimator, sample, point, everything)
    other_pulls = pulls_at(independent, sample, other, everything)
    gap_errors = np.linalg.norm(sample.by_unit(own_pulls - other_pulls), axis=0)[1:]
    return np.asarray(gap > np.maximum(_NOTABLE_MOVE * errors, _HAUSMAN_Z * gap_errors))
