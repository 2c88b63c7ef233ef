"""Fitting paths on folds and scoring them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from survaft._runtime import parallel_map
from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.selection.criteria import Criterion, HeldOut, without_exog
from survaft.selection.folds import Split
from survaft.selection.pilots import learn
from survaft.selection.refit import refit_path
from survaft.solvers.path import PathSolver, PathSpec
from survaft.solvers.point import Point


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


def cross_validate(
    sample: Sample,
    candidates: list[Candidate],
    rounds: list[list[Split]],
    criterion: Criterion,
    *,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Curve]:
    responses = without_exog(sample)
    held = [[without_exog(split.held_out(responses)) for split in splits] for splits in rounds]
    for folds in held:
        criterion.check_folds(folds)
    splits: list[Split | None] = [None, *(split for splits in rounds for split in splits)]
    tasks = [(candidate, split) for candidate in candidates for split in splits]
    outcomes = iter(
        parallel_map(partial(_fit, sample), tasks, n_jobs=n_jobs, label="folds", progress=progress)
    )
    curves = []
    for _ in candidates:
        points = next(outcomes)[0]
        scores, n_unconverged = [], 0
        for folds in held:
            fitted = [next(outcomes) for _ in folds]
            n_unconverged += sum(failures for _, _, failures in fitted)
            scores.append(
                criterion.score([HeldOut(f, o[1]) for f, o in zip(folds, fitted, strict=True)])
            )
        # Repeats reuse the same rows, so they steady the standard error but do not shrink it.
        mean, error = np.mean(scores, axis=0)
        curves.append(Curve(points, mean, error, n_unconverged))
    return curves


def _fit(sample: Sample, task: tuple[Candidate, Split | None]) -> tuple[list[Point], Floats, int]:
    """The path on all rows, or one fold's predictions and its count of unconverged fits."""
    candidate, split = task
    if split is None:
        return list(PathSolver(candidate.spec, sample).solve(candidate.alphas)), np.empty(0), 0
    train, test = sample.take(split.train), split.held_out(sample)
    spec = learn(candidate.spec, train)
    solver = PathSolver(spec, train)
    points = list(solver.solve(candidate.alphas))
    failures = sum(not point.converged for point in points)
    fits = refit_path(spec.estimator, train, points, spec.tol) if candidate.refit else points
    if candidate.refit:
        failures += sum(fit is not None and not fit.converged for fit in fits)
    # Centring makes the folds' predictors comparable, wherever the columns have their zero.
    exog = test.exog if spec.estimator.has_intercept else test.exog - solver.centre
    predicted = [np.full(len(test), np.nan) if fit is None else fit.predict(exog) for fit in fits]
    return [], np.column_stack(predicted), failures
