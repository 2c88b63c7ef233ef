"""Bootstrap, perturbation and subsample covariances, for any way of refitting."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from survaft._limits import check_size, fit_operations
from survaft._options import Options
from survaft._runtime import checkpoint, parallel_map, with_progress
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.inference.covariance import Covariance
from survaft.inference.groups import whole_strata
from survaft.inference.pair_inflation import PairInflation
from survaft.solvers.point import Point

SUBSAMPLE_FRACTION = 0.632
_BATCH = 10
_NOTABLE_FAILURES = 0.05

Outcome = TypeVar("Outcome")
Refit = Callable[[Sample], Point | None]
"""The fit on a resample, or None if it has no usable one."""


class Scheme:
    """One way of drawing resamples of one sample.

    Its units are clusters, or blocks of whole strata where those are small. A unit drawn twice gets
    twice the weight. So does a whole stratum's part of the loss, whose weights have the power
    ``degree``: two copies of a stratum are not compared with each other.
    """

    def __init__(self, sample: Sample, kind: str, degree: int = 1) -> None:
        blocks = whole_strata(sample)
        self.sample, self.kind, self.whole_strata = sample, kind, blocks is not None
        self._units = sample.units if blocks is None else blocks
        self._power = 1 if blocks is None else 1 / degree
        self._by_copy = sample.copies_are_units and blocks is None
        self._n = n = sample.size if self._by_copy else int(self._units.max()) + 1
        self._size = min(max(round(SUBSAMPLE_FRACTION * n), 1), n - 1)

    @property
    def stretch(self) -> float:
        """Subsamples share rows with the sample, so their variance is (n - m) / m of the right."""
        return np.sqrt(self._size / (self._n - self._size)) if self.kind == "subsample" else 1.0

    def plain_weights(self, drawn: Sample) -> Floats:
        """A perturbed sample's weights for a sum over rows, and not over pairs."""
        return self.sample.weights * (drawn.weights / self.sample.weights) ** (1 / self._power)

    def perturbed_weights(self, rng: np.random.Generator) -> Floats:
        return self.sample.weights * (rng.exponential(size=self._n) ** self._power)[self._units]

    def draw(self, rng: np.random.Generator) -> Sample:
        sample, n = self.sample, self._n
        if self._by_copy:
            if self.kind == "perturbation":
                return perturbed(sample, rng)
            if self.kind == "bootstrap":
                return sample.recounted(rng.multinomial(n, sample.copies / n))
            return sample.recounted(draw_copies(sample.copies, self._size, rng))
        if self.kind == "perturbation":
            return replace(sample, weights=self.perturbed_weights(rng))
        if self.kind == "bootstrap":
            counts = np.bincount(rng.integers(n, size=n), minlength=n)
        else:
            counts = np.bincount(rng.choice(n, self._size, replace=False), minlength=n)
        drawn = replace(sample, weights=sample.weights * counts[self._units] ** self._power)
        return drawn if counts.all() else drawn.take(np.flatnonzero(drawn.weights))


def perturbed(sample: Sample, rng: np.random.Generator) -> Sample:
    """With an exponential weight on every copy of every row."""
    draws = rng.exponential(size=len(sample)) if sample.counts is None else rng.gamma(sample.counts)
    return replace(sample, weights=sample.own_weights * draws)


def draw_copies(counts: Floats, size: int, rng: np.random.Generator) -> Floats:
    """How many of each row's copies are among so many drawn without replacement."""
    if (total := counts.sum()) < 1e9:  # NumPy's limit
        return rng.multivariate_hypergeometric(counts.astype(np.int64), size).astype(float)
    return rng.binomial(counts.astype(np.int64), size / total).astype(float)


def _check_affordable(scheme: Scheme, count: int) -> None:
    n, p = scheme.sample.exog.shape
    check_size(
        f"{count:,} resamples of {n:,} rows and {p:,} columns",
        "Use fewer, or cov_type='sandwich'",
        operations=count * fit_operations(n, p),
    )


def resample(
    statistic: Callable[[Sample, np.random.Generator], Outcome | None],
    scheme: Scheme,
    options: Options,
) -> list[Outcome]:
    """The statistic on each resample that has one. Own seeds make workers irrelevant."""
    _check_affordable(scheme, options.n_resamples)
    seeds = np.random.default_rng(options.seed).integers(2**63, size=options.n_resamples)
    batches = [seeds[start : start + _BATCH] for start in range(0, len(seeds), _BATCH)]
    outcomes = parallel_map(
        partial(_run_batch, statistic, scheme),
        batches,
        f"resamples, in batches of {_BATCH}",
        options,
    )
    return [outcome for batch in outcomes for outcome in batch]


def too_many_failed(n_failed: int, n_resamples: int) -> bool:
    return n_failed > _NOTABLE_FAILURES * n_resamples


def resampled_covariance(
    refit: Refit,
    sample: Sample,
    estimate: Floats,
    positions: Ints,
    options: Options,
    degree: int = 1,
    rho: float | None = None,
    reweigher: Callable[[], Callable[[Floats], Floats | None] | None] | None = None,
) -> Covariance:
    """``degree`` and ``rho`` describe the rank score, for a sample with strata."""
    scheme, gauge = Scheme(sample, str(options.cov_type), degree), None
    if sample.strata is not None and not scheme.whole_strata:
        gauge = PairInflation.if_needed(sample, estimate, positions, rho)
    quick = reweigher() if reweigher and scheme.kind == "perturbation" and not gauge else None
    if quick is None or sample.counts is not None:
        outcomes = resample(partial(_fit_and_gauge, refit, gauge), scheme, options)
    else:
        outcomes = [(params, np.empty(0)) for params in _reweighted(quick, refit, scheme, options)]
    draws = np.array([params[positions] for params, _ in outcomes])
    draws, estimate = draws.reshape(len(draws), len(positions)), estimate[positions]
    matrix = np.full((len(estimate), len(estimate)), np.nan)
    if len(draws) >= max(options.n_resamples / 2, 2):
        stretch = gauge.stretch([each for _, each in outcomes]) if gauge else scheme.stretch
        draws = draws + (stretch - 1) * (draws - estimate)
        centred = draws - draws.mean(axis=0)
        matrix = centred.T @ centred / (len(draws) - 1)
    return Covariance(scheme.kind, positions, matrix, draws, options.n_resamples - len(draws))


def _reweighted(
    quick: Callable[[Floats], Floats | None], refit: Refit, scheme: Scheme, options: Options
) -> Iterator[Floats]:
    """On one thread, since each of these fits takes less time than handing it to another."""
    rng, count = np.random.default_rng(options.seed), options.n_resamples
    _check_affordable(scheme, count)
    for _ in with_progress(range(count), count, "resamples", options.progress):
        weights = scheme.perturbed_weights(rng)
        if (params := quick(weights)) is not None:
            yield params
        elif (point := refit(replace(scheme.sample, weights=weights))) is not None:
            yield point.params


def _fit_and_gauge(
    refit: Refit, gauge: PairInflation | None, drawn: Sample, rng: np.random.Generator
) -> tuple[Floats, Floats] | None:
    if (point := refit(drawn)) is None:
        return None
    return point.params, gauge.read(drawn) if gauge else np.empty(0)


def _run_batch(
    statistic: Callable[[Sample, np.random.Generator], Outcome | None], scheme: Scheme, seeds: Ints
) -> list[Outcome]:
    outcomes = []
    for rng in map(np.random.default_rng, seeds):
        checkpoint()
        drawn = scheme.draw(rng)
        if drawn.n_events and (outcome := statistic(drawn, rng)) is not None:
            outcomes.append(outcome)
    return outcomes
