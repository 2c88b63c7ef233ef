"""Sums of martingale residuals, and their null law (Lin, Wei and Ying, 1993; Choi et al., 2024).

W(z, t) is the sum of w_i M_i(t) over the rows in a set z, on the scale of the residuals. To first
order it is a sum of independent terms: the row's own, and its pull on the coefficients times the
slope of W. The null paths are normal with the covariance of those terms, so they cost nothing in n.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survaft._runtime import checkpoint, column_blocks
from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.data.scaling import eigh
from survaft.inference.rank_sandwich import event_terms, influence_terms
from survaft.losses.risk_sets import RiskSets

_STEP = 3.0
"""The difference step for the slope, in standard errors. Shorter ones add noise to the law."""
_ROUNDING = 1e-10
"""An eigenvalue of the pulls' correlation matrix below this is zero, up to rounding."""


def cumulative_hazard(sample: Sample, resid: Floats) -> Floats:
    """The Nelson-Aalen estimate of each row's stratum, at its own residual."""
    sets = RiskSets(sample, resid)
    return sets.unsort(sets.sum_until(sets.weights * sets.event / sets.at_risk))


@dataclass(frozen=True)
class Process:
    """Which W to compute: for each column of ``sets``, a mask of rows, up to each of ``times``.

    ``by_maximum`` judges it by its largest size, and not by its root mean square.
    """

    sets: Bools
    times: Floats
    by_maximum: bool = False


@dataclass(frozen=True)
class Paths:
    """The ``observed`` W, with a row for each time and a column for each set.

    ``null`` stacks many such arrays, drawn from the law that W has under a true model.
    """

    observed: Floats
    null: Floats
    by_maximum: bool

    def _size(self, paths: Floats) -> Floats:
        """A path's root mean square, which finds a smooth bend best. For a surface, its maximum."""
        if self.by_maximum:
            return np.asarray(np.abs(paths).max(axis=(-2, -1)))
        return np.asarray(np.sqrt(np.mean(paths**2, axis=(-2, -1))))

    @property
    def statistic(self) -> float:
        """The size of the observed path."""
        return float(self._size(self.observed))

    @property
    def pvalue(self) -> float:
        """The share of paths, the observed one included, that are at least as large as it."""
        return float((1 + np.sum(self._size(self.null) >= self.statistic)) / (1 + len(self.null)))


def null_paths(
    sample: Sample,
    resid: Floats,
    pulls: Floats,
    processes: list[Process],
    n_paths: int,
    rng: np.random.Generator,
) -> list[Paths]:
    """The observed path of each process, and ``n_paths`` draws from its null law.

    ``pulls`` has each row's influence on each coefficient, with all its copies.
    """
    moves, pulls = _principal_moves(sample, pulls)
    slopes = _slopes(sample, resid, moves, processes)
    sets = RiskSets(sample, resid)
    root_n = np.sqrt(sample.size)
    return [
        Paths(
            observed=_sums(_martingales(sets, each.times), each.sets) * root_n,
            null=_draws(sample, sets, each, pulls, slope, n_paths, rng) * root_n,
            by_maximum=each.by_maximum,
        )
        for each, slope in zip(processes, slopes, strict=True)
    ]


def _principal_moves(sample: Sample, pulls: Floats) -> tuple[Floats, Floats]:
    """Change to coefficients that are uncorrelated, and have standard errors of one.

    Return how the fitted values move with each of those, and the rows' pulls on them.
    """
    exog = sample.exog - sample.shares @ sample.exog
    scale = np.linalg.norm(sample.by_copy(pulls), axis=0)
    scale[scale == 0] = 1
    by_copy = sample.by_copy(pulls / scale)
    values, vectors = eigh(by_copy.T @ by_copy)
    kept = values > _ROUNDING
    lengths = np.sqrt(values[kept])
    vectors = vectors[:, kept]
    return exog @ (scale[:, None] * vectors * lengths), pulls / scale @ (vectors / lengths)


def _slopes(sample: Sample, resid: Floats, moves: Floats, processes: list[Process]) -> list[Floats]:
    """The slope of each process by move, time and set, from central differences."""
    n_moves = moves.shape[1]
    slopes = [np.empty((n_moves, len(each.times), each.sets.shape[1])) for each in processes]
    for k, move in enumerate(moves.T):
        up = RiskSets(sample, resid - _STEP * move)
        down = RiskSets(sample, resid + _STEP * move)
        for slope, each in zip(slopes, processes, strict=True):
            change = _martingales(up, each.times) - _martingales(down, each.times)
            slope[k] = _sums(change, each.sets) / (2 * _STEP)
    return slopes


def _martingales(sets: RiskSets, times: Floats) -> Floats:
    """w_i M_i(t), in the sample's order."""
    events = (sets.weights * sets.event)[:, None] * (sets.resid[:, None] <= times)
    expected = sets.weights[:, None] * sets.sum_until(events / sets.at_risk[:, None])
    return sets.unsort(events - expected)


def _sums(martingales: Floats, members: Bools) -> Floats:
    """The total of the ``martingales`` at each time, over the members of each set."""
    blocks = column_blocks(*members.shape)
    return np.hstack([martingales.T @ members[:, block].astype(float) for block in blocks])


def _draws(
    sample: Sample,
    sets: RiskSets,
    process: Process,
    pulls: Floats,
    slope: Floats,
    n_paths: int,
    rng: np.random.Generator,
) -> Floats:
    """Normal paths whose covariance is the scatter of the independent units' terms in W."""
    n_times, n_sets = slope.shape[1:]
    n_terms = len(sample) if sample.cluster is None else sample.n_units
    terms = np.empty((n_terms, n_times, n_sets))
    for k, time in enumerate(process.times):
        counted = event_terms(sets, 0.0) * (sets.resid <= time)
        for block in column_blocks(len(sample), n_sets):
            members = process.sets[sets.order, block].astype(float)
            own = sets.unsort(influence_terms(sets, counted, members, 0.0, n_terms=1))
            terms[:, k, block] = sample.by_unit(own + pulls @ slope[:, k, block])
    checkpoint()
    flat = terms.reshape(len(terms), -1)
    values, vectors = eigh(flat.T @ flat)
    # The symmetric root does not depend on the eigenvectors' signs, so a seed gives the same paths.
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return (rng.standard_normal((n_paths, len(values))) @ root).reshape(n_paths, n_times, n_sets)
