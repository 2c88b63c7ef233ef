"""Checks that unpenalized columns have a unique, finite estimate."""

from __future__ import annotations

import numpy as np

from survaft._checks import listing
from survaft._typing import Bools, Floats, Ints
from survaft.data.sample import Sample
from survaft.solvers.scaling import (
    DependentColumnError,
    cholesky_of_independent,
    column_moments,
    scale_columns,
    weighted_gram,
)


def check_identified(sample: Sample, names: list[str], use_censored: bool) -> Bools:
    """Refuse too many, constant or collinear columns, and return those that are unbounded."""
    if len(names) >= sample.n_events:
        raise ValueError(
            f"A fit without a penalty needs more events than columns, and there are "
            f"{sample.n_events} events for {len(names)} unpenalized columns. Use fewer columns, "
            "or penalize them with fit_cv() or fit_regularized()."
        )
    centre, deviation = column_moments(sample.exog, np.ones(len(sample)))
    if not deviation.all():
        constant = listing(names[j] for j in np.flatnonzero(deviation == 0))
        raise ValueError(
            f"{constant} is constant in the rows used, so it has no coefficient. Leave it out; "
            "an intercept column is never needed."
        )
    design = scale_columns(sample.exog, centre, deviation)
    strata = sample.strata_or_zeros
    where = "" if sample.strata is None else " within strata"
    if sample.strata is not None:
        design -= _means(design, strata, np.ones(len(sample)))[strata]
    try:
        cholesky_of_independent(weighted_gram(design, np.full(len(design), 1 / len(design))))
    except DependentColumnError as error:
        partners = listing(names[j] for j in np.flatnonzero(error.partners))
        fault = f"collinear with {partners}" if partners else "constant"
        raise ValueError(
            f"{names[error.column]!r} is {fault}{where}, so its coefficient is not identified. "
            "Leave it out, or use a penalty."
        ) from None
    return _unbounded(design, sample.event, strata, use_censored)


def is_identified(sample: Sample, use_censored: bool = True) -> bool:
    """Whether a plain fit on all the columns has a unique, finite answer."""
    p = sample.exog.shape[1]
    try:
        return p == 0 or not check_identified(sample, [""] * p, use_censored).any()
    except ValueError:
        return False


def _means(design: Floats, strata: Ints, weights: Floats) -> Floats:
    totals = np.maximum(np.bincount(strata, weights), 1)
    if len(totals) == 1:
        return (weights @ design / totals)[None, :]
    return np.column_stack([np.bincount(strata, weights * x) / totals for x in design.T])


def _unbounded(design: Floats, event: Bools, strata: Ints, use_censored: bool) -> Bools:
    """The columns in any direction d along which the fit never gets worse.

    Along it x'd is the same for all events of a stratum, and no smaller for its censored rows:
    their predicted survival can grow without limit, and no event contradicts it. ``design`` is
    overwritten.
    """
    weights = event.astype(float)
    means = _means(design, strata, weights)
    design -= means[0] if len(means) == 1 else means[strata]
    values, vectors = np.linalg.eigh(weighted_gram(design, weights))
    flat = vectors[:, values < 1e-12 * event.sum()]
    unbounded = np.zeros(design.shape[1], dtype=bool)
    if not flat.size or not use_censored:
        return np.abs(flat).max(axis=1, initial=0) > 1e-6
    from scipy.optimize import linprog

    heights = design @ flat
    heights = heights[~event & (np.bincount(strata, weights) > 0)[strata]]
    heights = np.unique(np.round(heights, 9), axis=0)
    for column in np.flatnonzero(np.abs(flat).max(axis=1) > 1e-6):
        for sign in (1, -1):
            best = linprog(sign * flat[column], -heights, np.zeros(len(heights)), bounds=(-1, 1))
            unbounded[column] |= best.status == 0 and best.fun < -1e-5
    return unbounded
