"""Bootstrap, perturbation and subsample covariances, for any way of refitting."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from survaft._runtime import checkpoint, parallel_map
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.inference.covariance import Covariance, CovarianceRequest

SUBSAMPLE_FRACTION = 0.632
_BATCH = 10

Refit = Callable[[Sample], Floats | None]
"""The parameters on a resample, or None if it has no usable fit."""


def resampled_covariance(
    refit: Refit, sample: Sample, estimate: Floats, positions: Ints, request: CovarianceRequest
) -> Covariance:
    """Refit on reweighted clusters. Each resample has its own seed, so workers do not matter."""
    seeds = np.random.default_rng(request.seed).integers(2**63, size=request.n_resamples)
    batches = [seeds[start : start + _BATCH] for start in range(0, len(seeds), _BATCH)]
    outcomes = parallel_map(
        partial(_refit_batch, refit, sample, request.kind),
        batches,
        n_jobs=request.n_jobs,
        label=f"resamples, in batches of {_BATCH}",
        progress=request.progress,
    )
    draws = np.array([params for batch in outcomes for params in batch])
    draws, estimate = draws.reshape(len(draws), len(estimate))[:, positions], estimate[positions]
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


def _refit_batch(refit: Refit, sample: Sample, kind: str, seeds: Ints) -> list[Floats]:
    fits = []
    for seed in seeds:
        checkpoint()
        resample = draw(sample, kind, np.random.default_rng(seed))
        params = refit(resample) if resample.n_events else None
        if params is not None and np.isfinite(params).all():
            fits.append(params)
    return fits
