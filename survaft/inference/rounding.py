"""Whether the rounding of times changes a fit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.data.scaling import column_moments, scale_columns
from survaft.inference.rank_variance import martingale_variance
from survaft.inference.sandwich import sandwich_at
from survaft.losses.rank_weights import rank_subgradient
from survaft.losses.risk_sets import RiskSets
from survaft.solvers.plain import fit_plain
from survaft.solvers.point import Point

if TYPE_CHECKING:
    from survaft.estimators.base import Estimator

_PULLED = "The times are rounded so coarsely that the estimates are pulled towards no effect"
_REMEDY = (
    "Use finer times, or read them as intervals with flexible_aft(formula, data, resolution={}, "
    "rounding='up'), or 'down' or 'nearest'."
)
COARSE_PATH = f"{_PULLED}, and columns enter late or never. {_REMEDY.format('...')}"
GOLDEN = (np.sqrt(5) - 1) / 2
_SHIFT = 0.4
"""A move of this many standard errors takes the misses of a 95% interval to 7%."""
_CORNER = 0.8
"""A jump of the score, in standard deviations, that holds a third of all estimates."""
_REACH = 4
"""Standard errors from zero, within which a corner there shapes the estimate's law."""
_FEW_TIES = 3
"""Events for each distinct time. Drawing continuous times with replacement gives about 1.6."""
_MANY_VALUES = 20
"""So many rounded values cannot each belong to one pattern of covariates by chance."""
_SHRINKAGE = 1.2
_MOST_COLUMNS, _MOST_PIECES = 10, 5000


def coarse_fit(sample: Sample | None, by_likelihood: bool) -> str:
    step = "..."
    if sample is not None and len(
        gaps := np.diff(np.exp(np.unique(sample.observed[sample.event])))
    ):
        on_lattice = np.allclose(gaps / gaps.min(), np.round(gaps / gaps.min()), 0, 1e-4)
        usual = np.quantile(gaps, 0.25, method="lower")
        step = f"{gaps.min() if on_lattice and usual < 5 * gaps.min() else usual:.6g}"
    tests = "No test holds as it is." if by_likelihood else "Score tests of no effect still hold."
    return f"{_PULLED}. {_REMEDY.format(step)} {tests}"


def unrounded(sample: Sample) -> Sample | None:
    """The sample with tied events spread over the interval that their time stands for.

    Times are taken as rounded up, unless some are shorter than the usual step. Rows take evenly
    spread places in the order of their covariates, which adds far less noise than random places.
    None if the moves are too small to matter to any fit.
    """
    if sample.bounds is None:
        return _spread_out(sample)
    exact = np.equal(*sample.bounds.T)
    if not exact.any() or (spread := _spread_out(replace(sample, event=exact))) is None:
        return None
    assert spread.bounds is not None
    bounds = np.where(spread.event[:, None], np.exp(spread.observed)[:, None], spread.bounds)
    return replace(spread, bounds=bounds, event=bounds[:, 1] < np.inf)


def _spread_out(sample: Sample) -> Sample | None:
    ordered = np.sort(sample.observed[sample.event])
    starts = np.flatnonzero(np.append(True, ordered[1:] > ordered[:-1]))
    if len(starts) == sample.n_events:
        return None
    values, counts = ordered[starts], np.append(starts[1:], len(ordered)) - starts
    if sample.counts is not None:
        sample = in_pieces(sample)
        which = np.searchsorted(values, sample.observed[sample.event])
        counts = np.bincount(which, sample.copies[sample.event])
    events, log_time = np.flatnonzero(sample.event), sample.observed
    times = np.exp(values - values[-1])
    gaps = times - np.append(0, times[:-1])
    width = np.minimum(gaps, np.append(gaps[1:], np.inf)) * (counts > 1)
    if counts.mean() < _FEW_TIES or _are_repeated_rows(sample, values):
        # Such ties may be repeated rows, and the gap to the next time is then no unit of rounding.
        width = np.minimum(width, gaps.min())
    size = np.sqrt(counts @ (width / np.maximum(times, 1e-300)) ** 2)
    if not size > 0.5 * np.std(log_time[events]):
        return None
    which = np.searchsorted(values, log_time[events])
    shortest = np.exp(log_time.min() - values[-1])
    below = 1.0 if shortest > 0.9 * np.median(width[counts > 1]) else 0.5
    exog = sample.exog[events, :_MOST_COLUMNS]
    exog = scale_columns(exog, *column_moments(exog, np.ones(len(exog))))
    key = np.round(exog @ GOLDEN ** np.arange(exog.shape[1]), 9)
    order = np.lexsort((sample.own_weights[events], key, which))
    # Ranking the golden sequence within each tie gives every one of its equal parts one row.
    order = order[np.lexsort((np.arange(1, len(order) + 1) * GOLDEN % 1, which[order]))]
    which, counts = which[order], np.bincount(which)
    place = (np.arange(len(order)) - (np.cumsum(counts) - counts)[which] + 0.5) / counts[which]
    log_time = log_time.copy()
    log_time[events[order]] += np.log1p((place - below) * width[which] / times[which])
    spread = replace(sample, log_time=log_time, recorded=None)
    if sample.span is not None:
        start, stop = sample.span.T
        moved = np.maximum(stop * np.exp(log_time - sample.observed), start + 1e-3 * (stop - start))
        spread = replace(spread, log_time=np.log(moved), span=np.column_stack([start, moved]))
    return spread if sample.offset is None else spread.less(sample.offset)


def _are_repeated_rows(sample: Sample, log_times: Floats) -> bool:
    """Whether the events at each of these times are copies of one row. Rounding joins others."""
    if len(log_times) < _MANY_VALUES:
        return False
    events = np.flatnonzero(sample.event)
    which = np.searchsorted(log_times, sample.observed[events])
    one_of_each = np.empty(len(log_times), dtype=np.intp)
    one_of_each[which] = np.arange(len(events))
    exog = sample.exog[events, :_MOST_COLUMNS]
    return bool((exog == exog[one_of_each[which]]).all() and np.ptp(exog, axis=0).any())


def in_pieces(sample: Sample) -> Sample:
    """Each event's copies shared among several rows, which can then take different times."""
    most = max(_MOST_PIECES // int(sample.event.sum()), 3)
    pieces = np.where(sample.event, np.minimum(sample.copies, most), 1).astype(np.intp)
    return sample.recounted(sample.copies / pieces).take(np.arange(len(sample)).repeat(pieces))


def rounding_matters(
    estimator: Estimator, sample: Sample, point: Point | None = None, bounded: Bools | bool = True
) -> bool:
    """Whether undoing the rounding moves the plain fit, or a corner of the loss holds it.

    With no plain fit at hand, that of the strongest columns stands for a penalized one. A
    coefficient that is not ``bounded`` is free to move anyway.
    """
    sample = sample.merged
    if not estimator.uses_times:
        return False
    if (spread := unrounded(sample)) is None:
        return False
    if point is None:
        columns = _strongest(sample, estimator)
        sample, spread = sample.with_columns(columns), spread.with_columns(columns)
        point = fit_plain(estimator, sample)
    if not len(point.coef):
        return False
    sample, spread = replace(sample, cluster=None), replace(spread, cluster=None)
    other = fit_plain(estimator, spread, point.coef, 1e-5)
    everything, move = np.ones(len(point.coef), dtype=bool), (other.coef - point.coef) * bounded
    variances = np.diag(sandwich_at(estimator, spread, other, everything))[-len(move) :]
    if (move**2 > _SHIFT**2 * variances).any():
        return True
    if estimator.ties_shrink_errors:
        recorded = np.diag(sandwich_at(estimator, sample, point, everything))[-len(move) :]
        return bool((variances > _SHRINKAGE**2 * recorded).any())
    if _jump(sample, point.coef, move) > _CORNER:
        return True
    # A wide corner at zero counts though this fit escaped it: else quiet fits would be too large.
    size = np.abs(point.coef) / np.sqrt(np.where(variances > 0, variances, np.nan))
    near = [j for j in np.argsort(size)[:_MOST_COLUMNS] if size[j] < _REACH]
    axes = (np.arange(len(size)) == j for j in near)
    return any(_jump(sample, point.coef * ~axis, 1.0 * axis) > 2 * _CORNER for axis in axes)


def _jump(sample: Sample, coef: Floats, move: Floats) -> float:
    """The step of Gehan's score at ``coef`` along ``move``, over its standard deviation."""
    exog = sample.exog - sample.exog[0]
    resid, along = sample.log_time - exog @ coef, exog @ move
    if not along.any():
        return 0.0
    along *= 1e-6 * np.ptp(resid) / np.ptp(along)
    before, after = (RiskSets(sample, resid + side * along) for side in (1, -1))
    jump = (rank_subgradient(before, None) - rank_subgradient(after, None)) @ along
    variance = martingale_variance(after, along[after.order, None], None).item()
    return float(jump / np.sqrt(variance)) if variance > 0 else 0.0


def _strongest(sample: Sample, estimator: Estimator) -> np.ndarray:
    """Columns that have a plain fit together, by their Gehan score at zero."""
    deviation = column_moments(sample.exog, sample.weights)[1]
    score = rank_subgradient(RiskSets(sample, sample.log_time), None) @ sample.exog
    strength = np.abs(score) / np.where(deviation > 0, deviation, np.inf)
    chosen: list[int] = []
    for column in np.argsort(-strength)[: min(_MOST_COLUMNS, 1 + sample.n_events // 10)]:
        trial = sample.with_columns(np.array([*chosen, column]))
        if estimator.is_identified(trial):
            chosen.append(column)
    return np.array(chosen, dtype=np.intp)
