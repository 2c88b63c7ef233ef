"""Fitting paths on folds and scoring them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from survaft._limits import check_size, fit_operations
from survaft._options import Options
from survaft._runtime import parallel_map
from survaft._typing import Floats
from survaft.data.implicit import LazyMatrix
from survaft.data.sample import Sample
from survaft.scoring.criteria import Criterion, HeldOut, pooled, without_exog
from survaft.selection.folds import Split
from survaft.selection.refit import refit_path
from survaft.solvers.path import PathSolver, PathSpec
from survaft.solvers.point import Point

_LEAST_RATIO = 1e-4

Memo = dict[tuple[str, bytes, bytes], object]
"""Pilot fits of one sample, shared by the penalties that are tuned together."""
Learn = Callable[[PathSpec, Sample, Memo], PathSpec]
"""Prepares a specification for a fold's training rows, with a memo shared within the fold."""


@dataclass(frozen=True)
class Candidate:
    """A penalty, and the one grid on which all its folds are fitted."""

    spec: PathSpec
    alphas: Floats
    refit: bool = False


@dataclass(frozen=True)
class Curve:
    """A candidate's path on all rows, and its held-out score at each alpha."""

    points: list[Point]
    mean: Floats
    error: Floats
    n_unconverged: int
    fault: str | None = None
    """Why a fold's fit did not converge, if one says."""
    held: HeldOut | None = None
    """All the folds' predictions, if they were asked for."""


@dataclass(frozen=True)
class _Fitted:
    """The path on all rows; or one fold's predictions, and its unconverged fits' faults."""

    points: list[Point]
    predicted: Floats
    faults: tuple[str | None, ...] = ()


def cross_validate(
    sample: Sample,
    candidates: list[Candidate],
    rounds: list[list[Split]],
    criterion: Criterion,
    *,
    learn: Learn,
    options: Options,
    keep_held: bool = False,
) -> list[Curve]:
    n_fits = sum(map(len, rounds)) * sum(len(each.alphas) for each in candidates)
    check_size(
        f"Cross-validation with {n_fits:,} fits",
        "Use fewer folds, repeats or alphas",
        operations=n_fits * fit_operations(*sample.exog.shape),
    )
    responses = without_exog(sample)
    tests = [[without_exog(split.held_out(responses)) for split in splits] for splits in rounds]
    for folds in tests:
        criterion.check_folds(folds)
    splits: list[Split | None] = [None, *(split for splits in rounds for split in splits)]
    task = partial(_fit_split, sample, candidates, learn)
    whole, *fitted = parallel_map(task, splits, "folds", options)
    held = []
    for k in range(len(candidates)):
        each = (fits[k].predicted for fits in fitted)
        held.append([[HeldOut(test, next(each)) for test in folds] for folds in tests])
    criterion = criterion.calibrated([folds for repeats in held for folds in repeats])
    curves = []
    for k, repeats in enumerate(held):
        # Repeats reuse the same rows, so they steady the standard error but do not shrink it.
        mean, error = np.mean([criterion.score(folds) for folds in repeats], axis=0)
        faults = [fault for fits in fitted for fault in fits[k].faults]
        kept = pooled([fold for folds in repeats for fold in folds]) if keep_held else None
        fault = next(filter(None, faults), None)
        curves.append(Curve(whole[k].points, mean, error, len(faults), fault, kept))
    return curves


def lengthened(
    candidates: list[Candidate], curves: list[Curve], criterion: Criterion, sample: Sample
) -> list[Candidate] | None:
    """Grids that reach ten times further, if the best score of all is at the end of its own."""
    sign = -1 if criterion.greater_is_better else 1
    scores = np.nan_to_num(sign * np.array([curve.mean for curve in curves]), nan=np.inf)
    winner, best = np.unravel_index(np.argmin(scores), scores.shape)
    alphas, sparse = candidates[winner].alphas, candidates[winner].spec.terms.sparse
    size = np.count_nonzero(curves[winner].points[-1].coef[sparse])
    if not 0 < best == len(alphas) - 1 or size >= sample.n_events:
        return None
    if alphas[-1] < 2 * (_LEAST_RATIO if sparse.any() else _LEAST_RATIO**2) * alphas[0]:
        return None
    factors = np.geomspace(1, 0.1, len(alphas))
    return [
        replace(each, alphas=each.alphas * factors) if row.argmin() == best else each
        for each, row in zip(candidates, scores, strict=True)
    ]


def _fit_split(
    sample: Sample, candidates: list[Candidate], learn: Learn, split: Split | None
) -> list[_Fitted]:
    if split is None:
        paths = [PathSolver(each.spec, sample).solve(each.alphas) for each in candidates]
        return [_Fitted(list(points), np.empty(0)) for points in paths]
    train, test = split.fitted(sample), split.held_out(sample)
    memo: Memo = {}
    return [
        _fit_fold(replace(each, spec=learn(each.spec, train, memo)), train, test)
        for each in candidates
    ]


def _fit_fold(candidate: Candidate, train: Sample, test: Sample) -> _Fitted:
    spec = candidate.spec
    solver = PathSolver(spec, train)
    points = list(solver.solve(candidate.alphas))
    faults = [point.fault for point in points if not point.converged]
    fits: list[Point | None] = list(points)
    if candidate.refit:
        fits = refit_path(spec.estimator, train, points, spec.tol)
        faults += [fit.fault for fit in fits if fit is not None and not fit.converged]
    centre = spec.estimator.prediction_origin(solver.centre)
    return _Fitted([], _predict(fits, test.exog, centre), tuple(faults))


def _predict(fits: list[Point | None], exog: Floats, centre: Floats) -> Floats:
    """A column a fit, or NaN for none. It is one product, since small ones hold the GIL."""
    coefs = np.array([np.zeros_like(centre) if fit is None else fit.coef for fit in fits])
    intercepts = [np.nan if fit is None else fit.intercept or 0.0 for fit in fits]
    used = np.flatnonzero(coefs.any(axis=0))
    if isinstance(exog, LazyMatrix):
        return exog.times(coefs.T) - coefs @ centre + intercepts
    return (exog[:, used] - centre[used]) @ coefs[:, used].T + intercepts
