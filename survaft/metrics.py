"""Measures of how well predictions match censored survival times.

In all of them, a larger ``predicted`` means longer survival, as ``predict`` returns it. That is the
opposite of the risk scores of Cox models and scikit-survival: negate those. Where a measure weights
by the censoring curve, ``train=(time, event)`` estimates that curve from other rows.
``weights`` are sampling weights or counts, and may be a third item of ``train``.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from survaft._checks import listing
from survaft._typing import Floats, Matrix, Times, Vector
from survaft.data.outcomes import read_outcomes
from survaft.data.sample import Sample
from survaft.estimators.buckley_james import validation_error
from survaft.losses.robust import Absolute
from survaft.prediction.question import check_time, check_times
from survaft.scoring import accuracy
from survaft.scoring import concordance as _pairs
from survaft.scoring import criteria as _criteria
from survaft.scoring.kaplan_meier import CensoringCurve, survival_at

__all__ = [
    "brier_score",
    "concordance",
    "gehan_loss",
    "integrated_auc",
    "integrated_brier_score",
    "prediction_error",
    "time_dependent_auc",
    "uno_concordance",
]

Training: TypeAlias = Sequence[Vector]
"""The rows that give the censoring curve: ``(time, event)`` or ``(time, event, weights)``."""


def concordance(
    time: Vector, event: Vector, predicted: Vector, *, weights: Vector | None = None
) -> float:
    """Harrell's C: the share of comparable pairs whose longer survivor has the larger prediction.

    Tied predictions count half. A censoring tied with an event counts as the later.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.metrics.concordance([1, 2, 3, 4], [1, 1, 0, 1], [0.1, 0.5, 0.3, 0.9])
    0.8
    """
    sample = read_outcomes(time, event, predicted, weights)
    return _pairs.defined(_pairs.concordance(sample, _column(sample), linear=False)[0])


def uno_concordance(
    time: Vector,
    event: Vector,
    predicted: Vector,
    *,
    tau: Times | None = None,
    train: Training | None = None,
    weights: Vector | None = None,
) -> float:
    """Uno's C, over pairs whose event comes before ``tau``. It does not depend on the censoring.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.metrics.uno_concordance([1, 2, 3, 4], [1, 1, 0, 1], [0.1, 0.5, 0.3, 0.9], tau=2)
    1.0
    """
    sample = read_outcomes(time, event, predicted, weights)
    limit = np.inf if tau is None else check_time("tau", tau)
    value = accuracy.uno(
        sample, _column(sample), limit, _censoring_curve(sample, train), linear=False
    )
    return _pairs.defined(value)


def time_dependent_auc(
    time: Vector,
    event: Vector,
    predicted: Matrix,
    times: Times,
    *,
    train: Training | None = None,
    weights: Vector | None = None,
) -> pd.Series:
    """At each time, the chance that one who has had the event is ranked below one who has not.

    This is the cumulative/dynamic AUC. ``predicted`` is one score a row, or has a column for each
    of ``times``, as ``predict_survival`` returns.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.metrics.time_dependent_auc([1, 2, 3, 4], [1, 1, 0, 1], [1, 5, 3, 9], [2.5]).item()
    0.75
    """
    sample = read_outcomes(time, event, predicted, weights)
    grid = _checked_times(times, sample, predicted)
    columns = _by_time(sample, grid) if sample.exog.shape[1] > 1 else [_column(sample)] * len(grid)
    censoring = _censoring_curve(sample, train)
    values = [accuracy.auc(sample, x, at, censoring) for at, x in zip(grid, columns, strict=True)]
    return pd.Series(values, pd.Index(grid, name="time"))


def integrated_auc(
    time: Vector,
    event: Vector,
    predicted: Matrix,
    times: Times,
    *,
    train: Training | None = None,
    weights: Vector | None = None,
) -> float:
    """The mean of :func:`time_dependent_auc`, weighted by the events that lead up to each time.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.metrics.integrated_auc([1, 2, 3, 4], [1, 1, 0, 1], [1, 5, 3, 9], [1.5, 2.5])
    0.875
    """
    auc = time_dependent_auc(time, event, predicted, times, train=train, weights=weights)
    sample = read_outcomes(time, event, None, weights)
    survival = survival_at(sample, np.log(auc.index.to_numpy()))
    return float(np.average(auc, weights=-np.diff(survival, prepend=1)))


def brier_score(
    time: Vector,
    event: Vector,
    survival: Matrix,
    times: Times,
    *,
    train: Training | None = None,
    weights: Vector | None = None,
) -> pd.Series:
    """The mean squared error of predicted survival at each time. Lower is better.

    ``survival`` has a row a subject and a column a time, as ``predict_survival`` returns.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.metrics.brier_score([1, 2, 3, 4], [1, 1, 0, 1], [0.5] * 4, [2.5]).item()
    0.25
    """
    sample = read_outcomes(time, event, survival, weights)
    grid = _checked_times(times, sample, survival)
    if sample.exog.min() < 0 or sample.exog.max() > 1:
        raise ValueError("survival must hold probabilities, as predict_survival returns.")
    censoring = _censoring_curve(sample, train)
    columns = _by_time(sample, grid)
    values = [accuracy.brier(sample, x, at, censoring) for at, x in zip(grid, columns, strict=True)]
    return pd.Series(values, pd.Index(grid, name="time"))


def integrated_brier_score(
    time: Vector,
    event: Vector,
    survival: Matrix,
    times: Times,
    *,
    train: Training | None = None,
    weights: Vector | None = None,
) -> float:
    """The mean of :func:`brier_score` over the span of ``times``, by the trapezoid rule.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.metrics.integrated_brier_score([1, 2, 3, 4], [1, 1, 0, 1], [[0.5, 0.5]] * 4, [1.5, 2.5])
    0.25
    """
    scores = brier_score(time, event, survival, times, train=train, weights=weights)
    if len(scores) < 2:
        raise ValueError("The integral needs at least two times.")
    values = scores.to_numpy()
    return float(np.average((values[1:] + values[:-1]) / 2, weights=np.diff(scores.index)))


def gehan_loss(
    time: Vector, event: Vector, predicted: Vector, *, weights: Vector | None = None
) -> float:
    """n^-2 sum_i sum_j event_i (r_j - r_i)_+, with r = log(time) - predicted. Lower is better.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.metrics.gehan_loss([1, 1], [1, 0], [1, 0])
    0.25
    """
    sample = read_outcomes(time, event, predicted, weights)
    return _criteria.gehan_loss(sample, _column(sample))[0]


def prediction_error(
    time: Vector, event: Vector, predicted: Vector, *, weights: Vector | None = None
) -> float:
    """Li et al.'s mean absolute error of predicted log times, which must include an intercept.

    A censored row has the expectation under the Kaplan-Meier law of the larger residuals.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.metrics.prediction_error([1, 1], [0, 1], [0, -2])
    2.0
    """
    sample = read_outcomes(time, event, predicted, weights)
    error, _ = validation_error(
        Absolute(), scale=1.0, events_only=False, sample=sample, predicted=_column(sample)
    )
    return error


def _column(sample: Sample) -> Floats:
    """Return the one prediction of each row. ``read_outcomes`` keeps predictions in ``exog``."""
    if sample.exog.shape[1] != 1:
        raise ValueError(f"predicted must have one value a row; got {sample.exog.shape[1]}.")
    return sample.exog[:, 0]


def _by_time(sample: Sample, grid: Floats) -> list[Floats]:
    """Return the column of predictions for each time of the grid."""
    if sample.exog.shape[1] != len(grid):
        raise ValueError(
            f"Expected a column for each of {len(grid)} times; got {sample.exog.shape[1]}."
        )
    return list(sample.exog.T)


def _checked_times(times: Times, sample: Sample, predicted: Matrix) -> Floats:
    """Return the times as numbers, checked against the follow-up and the labels of predictions."""
    grid = check_times("times", times)
    if (np.diff(grid) <= 0).any() or grid[0] <= 0 or np.log(grid[-1]) >= sample.log_time.max():
        longest = np.exp(sample.log_time.max())
        raise ValueError(
            f"times must increase, from above 0 to below the longest time, {longest:g}."
        )
    labels = predicted.columns if isinstance(predicted, pd.DataFrame) else None
    if labels is not None and labels.name == "time" and not np.array_equal(labels, grid):
        raise ValueError(
            f"The predictions are for the times {listing(labels)}, but times is "
            f"{listing(grid)}. Predict at the same times."
        )
    return grid


def _censoring_curve(sample: Sample, train: Training | None) -> CensoringCurve:
    """Return the censoring curve of the training rows, or else of the ``sample`` itself."""
    source = sample if train is None else read_outcomes(train[0], train[1], None, *train[2:])
    return CensoringCurve(source)
