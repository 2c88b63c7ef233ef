"""What can be wrong with a fit that has margins or a working correlation."""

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

_NO_TERM = (
    "The margins' residuals have different means, where the model takes each as zero. Give the "
    "formula a term for the margin."
)


def examined(
    estimator: GeeEstimator, estimate: Estimate, sample: Sample, names: list[str]
) -> Estimate:
    """With the working correlation that it found, and its cautions."""
    point = estimate.point
    resid, errors = sample.log_time - point.predict(sample.exog), np.full(len(names), np.nan)
    if estimate.covariance is not None:
        errors = np.sqrt(estimate.covariance.matrix.diagonal()[1:])
    estimate = replace(estimate, working_correlation=estimator.working_correlation(sample, resid))
    messages = []
    if sample.margin is not None:
        off_centre, missed = _margins(sample, resid)
        between = _between_margins(sample)
        biased = between & ~(missed / np.ptp(sample.exog, axis=0) <= 0.4 * errors) & (missed > 0.01)
        messages += [_NO_TERM] * off_centre
        if biased.any():
            messages.append(
                f"{named(names, biased)} compares the margins' means, which follow-up ends too "
                "early to show. It is biased, and has no test. The other coefficients hold."
            )
        untestable, wald_fails = (
            point.among_params(new, False) | (False if old is None else old)
            for new, old in [(between, estimate.untestable), (biased, estimate.wald_fails)]
        )
        estimate = replace(estimate, untestable=untestable, wald_fails=wald_fails)
    if (moved := _moved(estimator, estimate, sample, errors)).any():
        messages.append(
            f"The working correlation moves {named(names, moved)} by more than chance would. Its "
            "effect may differ between margins, or within and between clusters. Compare with "
            "correlation='independence'."
        )
    notes = tuple(text for message in messages for text in caution(message, ModelWarning))
    return replace(estimate, notes=estimate.notes + notes)


def _margins(sample: Sample, resid: Floats) -> tuple[bool, float]:
    """Whether some margin's mean is plainly not zero; and roughly how much of one is unseen."""
    expected, off_centre, missed = expected_by_law(sample, resid, resid), False, 0.0
    for rows in law_rows(sample):
        own, e = sample.take(rows), expected[rows]
        spread = weighted_std(e, own.shares)
        off_centre |= bool(abs(own.shares @ e) > max(4 / own.n_events**0.5, 0.1) * spread)
        missed = max(missed, spread * tail_mass(LawMaker(own)(resid[rows]), own))
    return off_centre, missed


def _between_margins(sample: Sample) -> Bools:
    """The columns that hardly vary within a margin."""
    within = sum(len(rows) * sample.exog[rows].var(axis=0) for rows in law_rows(sample))
    return np.asarray(within < 0.1 * len(sample) * sample.exog.var(axis=0))


def _moved(estimator: GeeEstimator, estimate: Estimate, sample: Sample, errors: Floats) -> Bools:
    """Hausman's test against independence, for differences that would matter."""
    point = estimate.point
    if estimator.correlation == "independence" or np.isnan(errors).any() or not point.converged:
        return np.zeros(len(errors), dtype=bool)
    plain = replace(estimator, correlation="independence")
    other = fit_plain(plain, sample, point.coef, 1e-3)
    gap, everything = np.abs(other.coef - point.coef), np.ones(len(errors), dtype=bool)
    if not (gap > 1.5 * errors).any():
        return ~everything
    pulls = pulls_at(estimator, sample, point, everything) - pulls_at(
        plain, sample, other, everything
    )
    return np.asarray(
        gap > np.maximum(1.5 * errors, 3.5 * np.linalg.norm(sample.by_unit(pulls), axis=0)[1:])
    )
