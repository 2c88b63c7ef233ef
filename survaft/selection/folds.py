"""Splits of a sample into rows to fit and rows to score.

A round is a list of splits that scores no row twice, such as the five of 5-fold cross-validation.
A cluster is never divided between the two sides. The copies of a row with a frequency weight can
be, since they stand for independent subjects.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import check_count
from survaft._limits import check_size, fit_operations
from survaft._typing import Floats, Ints
from survaft.data.dataset import Dataset
from survaft.data.sample import Sample
from survaft.inference.resampling import draw_copies


@dataclass(frozen=True)
class Split:
    """Rows to fit, and either the rows to score or a separate validation sample."""

    train: Ints
    test: Ints | Sample
    held: Floats | None = None
    """The copies of each row that are scored, if rows are shared between the two sides."""

    def fitted(self, sample: Sample) -> Sample:
        """Return the training part of the sample."""
        if self.held is not None:
            return sample.recounted(sample.copies - self.held)
        return sample.take(self.train)

    def held_out(self, sample: Sample) -> Sample:
        """Return the sample that is scored."""
        if self.held is not None:
            return sample.recounted(self.held)
        return self.test if isinstance(self.test, Sample) else sample.take(self.test)


def make_splits(
    cv: Any, data: Dataset, repeats: int, rng: np.random.Generator
) -> list[list[Split]]:
    """Read the user's ``cv`` argument, and return the splits of each round."""
    sample = data.sample
    check_count("repeats", repeats)
    if isinstance(cv, Integral):
        n_folds = check_count("cv", cv, 2)
        if repeats > 1:
            _check_affordable(int(repeats) * min(n_folds, sample.size), len(sample))
        return [numbered_splits(sample, n_folds, rng) for _ in range(repeats)]
    if repeats > 1:
        raise ValueError("repeats needs random folds: give cv as a number of folds.")
    if isinstance(cv, str):
        if cv != "loo":
            raise ValueError(
                f"cv must be a number of folds, 'loo', fold labels, a splitter or a validation "
                f"frame; got {cv!r}."
            )
        if sample.copies_are_units:
            raise ValueError("cv='loo' cannot leave out one of a row's freq_weights. Use folds.")
        rounds = [_from_labels(sample.units)]
    elif hasattr(cv, "columns"):
        rounds = [[Split(np.arange(len(sample)), data.schema.read_sample(cv)[0])]]
    elif hasattr(cv, "split"):
        groups = {} if sample.cluster is None else {"groups": sample.cluster}
        rounds = _into_rounds(cv.split(sample.exog, sample.event.astype(int), **groups))
    elif isinstance(cv, Iterator) or (isinstance(cv, (list, tuple)) and all(map(_is_pair, cv))):
        rounds = _into_rounds(_among_rows_used(list(cv), data))
    else:
        labels = pd.factorize(data.align(cv, "cv"))[0]
        if labels.min() < 0 or labels.max() < 1:
            raise ValueError("Fold labels must have no missing values, and at least two folds.")
        rounds = [_from_labels(labels)]
    for split in (split for splits in rounds for split in splits):
        _check_split(split, sample)
    return rounds


def numbered_splits(sample: Sample, n_folds: int, rng: np.random.Generator) -> list[Split]:
    """Return one round of random folds, or refuse if the events are too few for so many."""
    _check_fold_count(n_folds, sample)
    splits = random_splits(sample, n_folds, rng)
    for split in splits:
        _check_split(split, sample)
    return splits


def scores_every_row(splits: list[Split], sample: Sample) -> bool:
    """Return whether each row of the sample is held out by at least one of the splits."""
    rows = [split.test for split in splits if not isinstance(split.test, Sample)]
    return bool(rows) and len(np.unique(np.concatenate(rows))) == len(sample)


def _is_pair(item: Any) -> bool:
    """Return whether this looks like (rows to fit, rows to score), and not a fold's label."""
    return isinstance(item, (list, tuple)) and len(item) == 2 and np.ndim(item[0]) == 1


def _among_rows_used(pairs: list[Any], data: Dataset) -> list[list[Ints]]:
    """Translate positions or masks in the data as given to positions among the rows kept."""
    if not pairs or not all(map(_is_pair, pairs)):
        raise ValueError("cv must give pairs of the positions to fit and to score.")
    position = np.full(len(data.input_index), -1)
    position[data.rows] = np.arange(len(data.rows))
    try:
        sides = [[position[np.asarray(side)] for side in pair] for pair in pairs]
    except IndexError:
        raise ValueError(f"cv must give positions among the {len(position)} rows.") from None
    # Splits that end just at the number of rows kept were probably made after dropping the others.
    n_split = 1 + max(np.max(side) for pair in pairs for side in pair)
    if n_split == len(data.rows) <= data.rows[-1]:
        raise ValueError(
            f"cv splits the {n_split} rows that were kept. Split all {len(position)} rows of the "
            "data, or drop the others first."
        )
    return [[side[side >= 0] for side in pair] for pair in sides]


def random_splits(sample: Sample, n_folds: int, rng: np.random.Generator) -> list[Split]:
    """Folds with equal shares of the events. Copies of a row are dealt as rows would be."""
    if not sample.copies_are_units:
        return _from_labels(stratified_labels(sample, n_folds, rng))
    left = sample.copies
    splits = []
    for folds_left in range(n_folds, 0, -1):
        events = left * sample.event
        censored = left * ~sample.event
        held_events = draw_copies(events, round(events.sum()) // folds_left, rng)
        held_censored = draw_copies(censored, round(censored.sum()) // folds_left, rng)
        held = held_events + held_censored
        splits.append(Split(np.flatnonzero(sample.copies - held), np.flatnonzero(held), held))
        left = left - held
    return splits


def stratified_labels(sample: Sample, n_folds: int, rng: np.random.Generator) -> Ints:
    """Deal whole clusters to folds in turn, those with the most events first."""
    units = sample.units
    events = np.bincount(units, sample.event)
    shuffled = rng.permutation(len(events))
    dealt = shuffled[np.argsort(-events[shuffled], kind="stable")]
    fold = np.empty(len(events), dtype=np.intp)
    fold[dealt] = np.arange(len(events)) % n_folds
    return fold[units]


def ordered_splits(sample: Sample, n_folds: int) -> list[Split]:
    """Folds that need no seed and ignore row order: clusters dealt by events, then by time."""
    units = sample.units
    events = np.bincount(units, sample.event)
    times = np.bincount(units, sample.log_time)
    if sample.n_units_with_events < 2:
        raise ValueError("A pilot fit needs at least two events in each training set.")
    if sample.copies_are_units:
        return random_splits(sample, min(n_folds, sample.n_events), np.random.default_rng(0))
    fold = np.empty(len(events), dtype=np.intp)
    n_folds = min(n_folds, int(np.count_nonzero(events)))
    fold[np.lexsort((times, -events))] = np.arange(len(events)) % n_folds
    return _from_labels(fold[units])


def _check_fold_count(n_folds: int, sample: Sample) -> None:
    """Refuse more folds than can each have an event, unless that is leave-one-out."""
    what = "events" if sample.cluster is None else "clusters with events"
    is_leave_one_out = n_folds == sample.n_units and not sample.copies_are_units
    if n_folds > sample.n_units_with_events and not is_leave_one_out:
        raise ValueError(
            f"{sample.n_units_with_events} {what} are too few for {n_folds} folds. "
            "Use fewer folds, or cv='loo'."
        )


def _check_affordable(n_folds: int, n_rows: int) -> None:
    check_size(
        f"Cross-validation with {n_folds:,} folds",
        "Use fewer folds or repeats",
        n_bytes=8.0 * n_folds * n_rows,
        operations=n_folds * fit_operations(n_rows, 1),
    )


def _from_labels(labels: Ints) -> list[Split]:
    """Return a split for each of the labels 0, 1, ..., which holds out the rows that have it."""
    n_folds = int(labels.max()) + 1
    _check_affordable(n_folds, len(labels))
    return [
        Split(np.flatnonzero(labels != fold), np.flatnonzero(labels == fold))
        for fold in range(n_folds)
    ]


def _into_rounds(pairs: Any) -> list[list[Split]]:
    """Group a splitter's pairs into rounds. A new one starts when a row is scored again."""
    rounds: list[list[Split]] = [[]]
    seen: set[int] = set()
    for train, test in pairs:
        if not seen.isdisjoint(test):
            rounds.append([])
            seen.clear()
        seen.update(test)
        rounds[-1].append(Split(np.asarray(train, dtype=np.intp), np.asarray(test, dtype=np.intp)))
    return rounds


def _check_split(split: Split, sample: Sample) -> None:
    """Refuse a split that names unknown rows, leaves no event to fit, or divides a cluster."""
    held: Any = [] if isinstance(split.test, Sample) else split.test
    if np.append(split.train, held).max(initial=0) >= len(sample):
        raise ValueError(
            f"The splitter names rows beyond the {len(sample)} in use. If rows were dropped, pass "
            "fold labels as cv: they lose the same rows as the data."
        )
    if len(split.train) < 2 or not sample.event[split.train].any():
        raise ValueError(
            "One fold holds all the events, which leaves none to fit. Spread the events over "
            "the folds; at least two are needed."
        )
    if sample.cluster is None or isinstance(split.test, Sample):
        return
    if np.isin(sample.cluster[split.test], sample.cluster[split.train]).any():
        raise ValueError(
            "These folds split a cluster, so its rows would be used to predict each other. "
            "Keep each cluster in one fold, or give cv as a number."
        )
