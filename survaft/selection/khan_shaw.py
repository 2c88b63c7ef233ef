"""Khan and Shaw's score for the censoring penalty (their section 3.5)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft.data.sample import Sample
from survaft.selection.folds import Split
from survaft.solvers.path import PathSolver, PathSpec
from survaft.solvers.point import Point


def averaged_aicc(spec: PathSpec, sample: Sample, point: Point, splits: list[Split]) -> float:
    """D log(CV-S) + 2 k D / (D - k - 1), for D events and the k columns that ``point`` selects.

    Those columns are fitted again without each fold. CV-S is the weighted squared error of the
    average of these fits.
    """
    k = np.count_nonzero(point.coef)
    n_events = sample.n_events
    if k >= n_events - 1:
        return np.inf
    l1 = np.where(point.coef, spec.terms.l1, np.inf)  # an infinite weight excludes a column
    spec = replace(spec, terms=replace(spec.terms, l1=l1))
    fits = [next(PathSolver(spec, split.fitted(sample)).solve([point.alpha])) for split in splits]
    predicted = np.mean([fit.predict(sample.exog) for fit in fits], axis=0)
    error = spec.estimator.criteria()["squared_error"].measure(sample, predicted)[0]
    return float(n_events * np.log(error) + 2 * k * n_events / (n_events - k - 1))
