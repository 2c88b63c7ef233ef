"""Whether a plain fit's errors can be trusted, coefficient by coefficient."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import stdtrit

from survaft._checks import listing
from survaft._typing import Bools, Floats
from survaft.data.dataset import Labels
from survaft.data.sample import Sample
from survaft.exceptions import InferenceWarning, warn
from survaft.fitting.cautions import caution, named
from survaft.fitting.record import Estimate, RowNote
from survaft.inference.leverage import Leverage, leverage_at
from survaft.inference.linearity import profile_is_nonquadratic, score_is_nonlinear
from survaft.inference.sandwich import residuals
from survaft.solvers.anchoring import fixed_column

_FEW_CLUSTERS = 15
"""With fewer effective clusters than this, Wald's intervals miss in over 8% of samples."""
_EXTREME_WEIGHT = 10
"""A row with so many times the median weight owes its say to that, whatever its values."""
_TRUNCATE = "Check the largest weights, or cap them, as with weights.clip(upper=...)."
_SHARE_OF_DF = 0.4
"""Heavy rows tend to have large residuals too, which leaves fewer degrees of freedom.

This share keeps the misses of benchmarks/awkward_grid.py with propensity weights near 5%.
"""
_FEWEST_DF = 3
"""A coefficient with so little support gets a warning, and its error is not used."""
_FEW_EVENTS = 10
_FEW_OWN_EVENTS = 2.3
"""The effective events of its own that a coefficient needs, even with the martingale variance."""
_ALONE = 0.8
"""A row with this share of a coefficient's variance decides it alone."""
_ALONE_IN_A_BASIS = 0.95
_FITTED_EXACTLY = 1 - 1e-3
_MANY_EVENTS = 1000
"""With this many effective events, an interval is too short for the score to bend within it."""
_MOST_ROWS_NAMED = 3
_HIDDEN = 0.25
"""Residuals that can show less than this share of a variance do not measure it."""


def with_wald_diagnostics(estimate: Estimate, sample: Sample, labels: Labels) -> Estimate:
    """With default errors corrected for leverage, and those that still fail marked as doubted."""
    covariance, point, estimator = estimate.covariance, estimate.point, estimate.estimator
    if covariance is None or not len(point.coef) or not len(covariance.positions):
        return estimate
    first, at = int(point.intercept is not None), covariance.positions
    has_error = np.zeros(first + len(point.coef), dtype=bool)
    has_error[at] = ~np.isnan(covariance.matrix.diagonal())
    judged = has_error[first:]
    doubted = ~judged & (np.arange(len(judged)) != fixed_column(estimator))
    if not judged.any():
        return replace(estimate, doubted=point.among_params(doubted, False))
    if not doubted.any() and _is_ample(estimate, sample):
        return replace(estimate, doubted=point.among_params(doubted, False))
    leverage = leverage_at(estimator, sample, point, estimate.unbounded)
    events = Leverage(sample, sample.weights * sample.event)
    floored = covariance.corrected and estimator.has_martingale_variance and sample.is_simple
    names = labels.names
    messages, hidden = [], np.zeros(len(names), dtype=bool)
    if sample.is_clustered:
        hidden = judged & (leverage.visible < _HIDDEN) & ~_is_outlier(leverage)
    if hidden.any():
        messages.append(
            f"There is no error or test for {named(names, hidden)}: it compares single clusters, "
            "so its effect cannot be told from theirs. To adjust for the clusters, use strata; to "
            "compare them, leave cluster out."
        )
    judged = judged & ~hidden
    # The outer columns of a spline rest on few rows by design.
    alone = judged & (leverage.top_share > _ALONE)
    alone &= ~labels.basis | (leverage.rows[leverage.top_row] > _ALONE_IN_A_BASIS)
    deciding = np.unique(leverage.top_row[alone])
    row_notes: list[RowNote] = []
    for row in deciding[:_MOST_ROWS_NAMED]:
        remedy = "Check its values, transform the column, or merge its level with another."
        if sample.own_weights[row] > _EXTREME_WEIGHT * np.median(sample.own_weights):
            remedy = f"Its weight is over {_EXTREME_WEIGHT} times the median. {_TRUNCATE}"
        decided = named(names, alone & (leverage.top_row == row))
        label = listing(labels.index[labels.rows[[row]]])
        row_notes.append(RowNote(label, f"decides {decided} almost alone. {remedy}"))
        warn(row_notes[-1].text, InferenceWarning)
    least = estimator.least_support(not floored)
    thin = leverage.effective < least
    thin |= events.effective < (_FEW_OWN_EVENTS if floored else least)
    thin = judged & (thin & ~labels.basis | (sample.n_events < max(_FEW_EVENTS, 3 * least)))
    tests = f"{estimator.test_name.removeprefix('rank ')}s" if estimator.uses_times else "rank_aft"
    if sample.is_clustered and round(sample.effective_units) < _FEW_CLUSTERS:
        messages.append(f"With {_clusters_text(sample)}, the errors are unreliable. Use {tests}.")
        thin = judged
    elif (unsaid := thin & (leverage.top_row != deciding[:_MOST_ROWS_NAMED, None]).all(0)).any():
        messages += _why_thin(sample, unsaid, least, names, tests)
    if covariance.corrected:
        outlying = deciding[leverage.rows[deciding] < _FITTED_EXACTLY]
        if estimator.has_martingale_variance and len(outlying):
            estimate = _widened(estimate, leverage.without(outlying), leverage.centre, has_error)
        elif power := estimator.leverage_power(sample):
            estimate = _widened(estimate, leverage.correction(power), leverage.centre, has_error)
        if (factors := _for_unequal_weights(estimate, sample, leverage)) is not None:
            estimate = _widened(estimate, np.diag(factors), leverage.centre, has_error)
    if hidden.any():
        estimate = _without_errors(estimate, point.among_params(hidden))
        estimate = replace(estimate, hidden=point.among_params(hidden, False))
    unsure = judged & ~alone & ~thin & ~labels.basis & (events.effective < _MANY_EVENTS)
    bent = _bent(estimate, sample, unsure)
    if bent.any():
        what = "likelihood's score" if estimator.has_likelihood else "rank score"
        messages.append(
            f"The {what} bends within the error of {named(names, bent)}, as where survival has "
            f"a plateau or events are few, so a standard error does not hold. Use {tests}."
        )
    notes = tuple(text for message in messages for text in caution(message, InferenceWarning))
    doubted = point.among_params(doubted | alone | thin | bent, False)
    return replace(
        estimate, doubted=doubted, notes=estimate.notes + notes, row_notes=tuple(row_notes)
    )


def _for_unequal_weights(estimate: Estimate, sample: Sample, leverage: Leverage) -> Floats | None:
    """The factor on each error that allows for the degrees of freedom that the weights cost.

    A sandwich that rests on a few heavy rows is itself noisy. Satterthwaite's approximation gives
    it as many degrees of freedom as there are effective rows. The factor is the ratio of Student's
    95% quantiles, with these weights and with equal ones. None if the weights are equal.
    """
    if not np.ptp(sample.own_weights) > 0:
        return None
    equal = replace(sample, weights=sample.copies)
    if (own := estimate.estimator.information(sample)) is not None:
        # Stute's weights multiply the user's, and their product is what is unequal.
        leverage = Leverage(replace(sample, weights=own + 1e-300), own)
        unweighted = Leverage(equal, equal.weights * (own > 0))
    else:
        unweighted = leverage_at(estimate.estimator, equal, estimate.point, estimate.unbounded)
    ours, theirs = (
        stdtrit(np.maximum(_SHARE_OF_DF * each.effective, _FEWEST_DF), 0.975)
        for each in (leverage, unweighted)
    )
    return np.maximum(ours / theirs, 1)


def _clusters_text(sample: Sample) -> str:
    if (worth := round(sample.effective_units)) == sample.n_units:
        return f"only {worth} clusters"
    return f"{sample.n_units} clusters so unequal in size that they are worth only {worth}"


def _why_thin(sample: Sample, thin: Bools, least: float, names: list[str], tests: str) -> list[str]:
    """Why these coefficients have too little support: extreme weights, or too few events."""
    messages = []
    if np.ptp(sample.own_weights) > 0:
        equal = replace(sample, weights=sample.copies)
        by_weights = thin & (Leverage(equal, equal.weights * equal.event).effective > 2 * least)
        if by_weights.any():
            messages.append(
                f"A few extreme weights carry {named(names, by_weights)}, so a standard error does "
                f"not hold. {_TRUNCATE}"
            )
        thin = thin & ~by_weights
    if thin.any():
        what = "clusters with events" if sample.is_clustered else "subjects or events"
        messages.append(
            f"Too few {what} bear on {named(names, thin)} for a standard error to hold. Use "
            f"{tests}, merge rare levels, or transform skewed columns."
        )
    return messages


def _is_ample(estimate: Estimate, sample: Sample) -> bool:
    """Whether a part of many independent rows already bears every coefficient with ease."""
    if (
        sample.pilot_whitening is None
        or sample.cluster is not None
        or estimate.unbounded is not None
    ):
        return False
    part = sample.take(sample.pilot_whitening.rows)
    if (
        sample.weights.max() > 2 * part.weights.max()
        or not estimate.estimator.has_martingale_variance
    ):
        return False
    known = leverage_at(estimate.estimator, part, estimate.point, None).effective
    least = np.minimum(known, Leverage(part, part.weights * part.event).effective).min()
    return bool(least > max(50, 2 * _MANY_EVENTS * len(part) / len(sample)))


def _is_outlier(leverage: Leverage) -> Bools:
    """The coefficients that an extreme value decides, and not a level of one row."""
    return (leverage.top_share > _ALONE) & (leverage.rows[leverage.top_row] < _FITTED_EXACTLY)


def _bent(estimate: Estimate, sample: Sample, judged: Bools) -> Bools:
    point, covariance, estimator = estimate.point, estimate.covariance, estimate.estimator
    assert covariance is not None
    sound = point.converged and not estimate.coarse and np.isfinite(covariance.matrix).all()
    if not (sound and judged.any()):
        return np.zeros_like(judged)
    if point.law is not None:
        return profile_is_nonquadratic(sample, point.coef, point.law, covariance.matrix, judged)
    if not estimator.has_martingale_variance:
        return np.zeros_like(judged)
    resid = residuals(sample, point)
    return score_is_nonlinear(
        sample, resid, point.coef, covariance.matrix, judged, estimator.score_rho
    )


def _widened(estimate: Estimate, change: Floats, centre: Floats, has_error: Bools) -> Estimate:
    """Map the slopes' deviations. The fitted value at the ``centre`` keeps its own."""
    covariance, point = estimate.covariance, estimate.point
    assert covariance is not None
    if point.intercept is not None:
        change = np.block([[1.0, centre - centre @ change], [np.zeros((len(centre), 1)), change]])
    at = covariance.positions
    change = np.where(np.outer(has_error, has_error), change, np.eye(len(change)))[np.ix_(at, at)]
    known = replace(covariance, matrix=np.nan_to_num(covariance.matrix))
    widened = known.mapped(change, point.params[at])
    return _without_errors(replace(estimate, covariance=widened), ~has_error)


def _without_errors(estimate: Estimate, lost: Bools) -> Estimate:
    covariance = estimate.covariance
    assert covariance is not None
    lost = lost[covariance.positions]
    matrix = np.where(lost | lost[:, None], np.nan, covariance.matrix)
    return replace(estimate, covariance=replace(covariance, matrix=matrix))
