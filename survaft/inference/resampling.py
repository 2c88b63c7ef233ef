"""Bootstrap, perturbation and subsample covariances, for any way of refitting."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from survaft._limits import check_size, fit_operations
from survaft._runtime import checkpoint, parallel_map
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.inference.covariance import Covariance, CovarianceRequest
from survaft.solvers.point import Point

SUBSAMPLE_FRACTION = 0.632
_BATCH = 10

Outcome = TypeVar("Outcome")
Refit = Callable[[Sample], Point | None]
"""The fit on a resample, or None if it has no usable one."""


def resample(
    statistic: Callable[[Sample], Outcome | None], sample: Sample, request: CovarianceRequest
) -> list[Outcome]:
    """The statistic on each resample that has one. Own seeds make workers irrelevant."""
    n, p = sample.exog.shape
    check_size(
        f"{request.n_resamples:,} resamples of {n:,} rows and {p:,} columns",
        "Use fewer, or cov_type='sandwich'",
        operations=request.n_resamples * fit_operations(n, p),
    )
    seeds = np.random.default_rng(request.seed).integers(2**63, size=request.n_resamples)
    batches = [seeds[start : start + _BATCH] for start in range(0, len(seeds), _BATCH)]
    outcomes = parallel_map(
        partial(_run_batch, statistic, sample, request.kind),
        batches,
        n_jobs=request.n_jobs,
        label=f"resamples, in batches of {_BATCH}",
        progress=request.progress,
    )
    return [outcome for batch in outcomes for outcome in batch]


def resampled_covariance(
    refit: Refit, sample: Sample, estimate: Floats, positions: Ints, request: CovarianceRequest
) -> Covariance:
    draws = np.array([point.params[positions] for point in resample(refit, sample, request)])
    draws, estimate = draws.reshape(len(draws), len(positions)), estimate[positions]
    if request.kind == "subsample":
        # Subsamples share rows with the sample, so they vary only (n - m) / m as much.
        n = int(sample.units.max()) + 1
        m = _subsample_size(n)
        draws = estimate + np.sqrt(m / (n - m)) * (draws - estimate)
    matrix = np.full((len(estimate), len(estimate)), np.nan)
    if len(draws) >= max(request.n_resamples / 2, 2):
        centred = draws - draws.mean(axis=0)
        matrix = centred.T @ centred / (len(draws) - 1)
    return Covariance(request.kind, positions, matrix, draws, request.n_resamples - len(draws))


def draw(sample: Sample, kind: str, rng: np.random.Generator) -> Sample:
    """One resample. A cluster drawn twice gets twice the weight."""
    units = sample.units
    n = int(units.max()) + 1
    if kind == "perturbation":
        return replace(sample, weights=sample.weights * rng.exponential(size=n)[units])
    if kind == "bootstrap":
        chosen = rng.integers(n, size=n)
    else:
        chosen = rng.choice(n, _subsample_size(n), replace=False)
    counts = np.bincount(chosen, minlength=n)[units]
    return replace(sample, weights=sample.weights * counts).take(np.flatnonzero(counts))


def _subsample_size(n: int) -> int:
    return min(max(round(SUBSAMPLE_FRACTION * n), 1), n - 1)


def _run_batch(
    statistic: Callable[[Sample], Outcome | None], sample: Sample, kind: str, seeds: Ints
) -> list[Outcome]:
    outcomes = []
    for seed in seeds:
        checkpoint()
        drawn = draw(sample, kind, np.random.default_rng(seed))
        if drawn.n_events and (outcome := statistic(drawn)) is not None:
            outcomes.append(outcome)
    return outcomes
