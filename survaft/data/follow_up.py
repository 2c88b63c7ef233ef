"""Validation of start-stop rows and their subjects."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from survaft._checks import listing
from survaft._typing import Bools, Floats, Ints
from survaft.data.clock import chronological
from survaft.data.columns import as_durations, describe_rows
from survaft.data.sample import Sample

_SAME = 1e-9
"""Times this close, relative to their size, differ by rounding only."""
_SAME_IN_SINGLE = 2.4e-7
"""The rounding of single precision, which Stata uses by default: two units in its last place."""
_MANY_REVERSED = 0.1
"""With a larger share of the stops before their starts, the cause is no slip in a few rows."""
IDENTIFIER = re.compile(r"(?i)((^|[_. ])(p?id|u?subjid)|subject|patient|person)([_. ]?(id|no))?$")
"""Column names that suggest a subject's identifier."""
_MOST_CANDIDATES = 30
"""Beside those so named, only the first so many columns are tried as identifiers, to save time."""
ROWS_SEARCHED = 20_000
"""Only the first so many rows are searched for a forgotten subject, since each try needs a sort."""
_FEW_INNER_EVENTS = 0.05
"""If a smaller share of the events have later rows, those rows are more likely slips than a design.

This and the shares below are empirical choices. They trade false alarms against missed faults.
"""
_MOSTLY_CHAINED = 0.8
"""A column identifies subjects if, within its values, this share of rows start at the last stop."""
_FEW_PAIRS = 2
"""So few pairs of rows may follow each other by chance."""
_FEWEST_STARTS = 10
"""With fewer distinct late starts, all may equal some stop by chance."""
_COARSE_SCALE = 0.6
"""If this share of starts still equal a stop when moved by one step, equality shows nothing."""
_ALL_ITS_ROWS = (
    "Every subject with an event has it on all its rows, so they are read as recurrent events. If "
    "the event happens once, mark it on the subject's last row only."
)


def _who(given: dict[str, pd.Series], mask: Bools) -> str:
    """Name the subjects of these rows for a message, or without subjects the rows themselves."""
    if "subject" not in given:
        return describe_rows(given["entry"].index, mask)
    labels = given["subject"][mask].unique()
    return f"{len(labels)} subject{'' if len(labels) == 1 else 's'} ({listing(labels)})"


def _are_same(one: Floats, other: Floats) -> Bools:
    """Whether times differ only by rounding, which is coarser if one was stored as a float32."""

    def is_single(times: Floats) -> Bools:
        with np.errstate(over="ignore"):
            return np.asarray(times.astype(np.float32) == times)

    are_whole = (one == np.round(one)) & (other == np.round(other))
    rough = (is_single(one) | is_single(other)) & ~are_whole
    return np.asarray(np.abs(one - other) <= np.where(rough, _SAME_IN_SINGLE, _SAME) * other)


def _for_no_length(start: Floats, stop: Floats, has_subjects: bool) -> str:
    """Return the advice for rows that stop before they start, or as they do."""
    if np.mean(stop < start * (1 - _SAME)) > _MANY_REVERSED:
        return (
            "Both times count from one origin. If the second is the length of follow-up, add the "
            "first to it, in the same unit: Surv(start, start + length, event)."
        )
    remedy = "Drop rows of no length, or lengthen them by half a unit if they hold an event."
    if has_subjects:
        return remedy
    return (
        f"If the two times bracket the event, give flexible_aft an Interval(left, right). {remedy}"
    )


def with_follow_up(sample: Sample, stop: Floats, given: dict[str, pd.Series]) -> Sample:
    """Return the sample with any starts and subjects among the ``given`` columns, checked."""
    if "entry" not in given and "subject" not in given:
        return sample
    start = as_durations(given["entry"], "The start")[0] if "entry" in given else 0 * stop
    if (bad := ~(start >= 0)).any():
        raise ValueError(
            f"The start is negative in {_who(given, bad)}. Time counts from an origin, such as "
            "birth or diagnosis, that comes no later than entry."
        )
    if (bad := stop <= start * (1 + _SAME)).any():
        remedy = _for_no_length(start, stop, "subject" in given)
        raise ValueError(
            f"The stop is not after the start in {_who(given, bad)}. A row is at risk on (start, "
            f"stop]. {remedy}"
        )
    subject = pd.factorize(given["subject"])[0].astype(np.intp) if "subject" in given else None
    if subject is None or subject.max() + 1 == len(subject):
        return replace(sample, span=np.column_stack([start, stop])) if start.any() else sample
    if "entry" not in given:
        raise ValueError(
            f"There are several rows for {_who(given, np.bincount(subject)[subject] > 1)}, but no "
            "starts. Write Surv(start, stop, event); or for separate times of one subject, such as "
            "two eyes, use cluster= in place of subject=."
        )
    return _with_subjects(sample, start, stop, subject, given)


def _with_subjects(
    sample: Sample, start: Floats, stop: Floats, subject: Ints, given: dict[str, pd.Series]
) -> Sample:
    """Check each pair of a subject's consecutive rows, and add the spans and the subjects.

    A start that differs from the stop before it only by rounding is set to that stop, in place.
    """
    order = chronological(subject, start)
    same_subject = np.diff(subject[order]) == 0
    later = order[1:][same_subject]
    earlier = order[:-1][same_subject]
    joined = _are_same(start[later], stop[earlier]) & (stop[earlier] < stop[later])
    start[later[joined]] = stop[earlier[joined]]

    def refuse(pairs: Bools, fault: str, remedy: str) -> None:
        if pairs.any():
            who = _who(given, np.isin(subject, subject[later[pairs]]))
            raise ValueError(f"{fault} in {who}. {remedy}")

    refuse(
        start[later] < stop[earlier],
        "Rows overlap",
        "A subject is at risk once at a time: remove duplicates, and start each row at or after "
        "the last one's stop.",
    )
    if sample.cluster is not None:
        moved = sample.cluster[later] != sample.cluster[earlier]
        refuse(moved, "The cluster changes", "A cluster holds whole subjects.")
    if sample.counts is not None:
        raise ValueError("freq_weights cannot repeat subjects of several rows. Use weights=.")
    cluster = subject if sample.cluster is None else sample.cluster
    return replace(sample, span=np.column_stack([start, stop]), subject=subject, cluster=cluster)


def follow_up_notes(sample: Sample) -> tuple[str, ...]:
    """Return a caution if events seem to be recurrent only through a slip in their coding."""
    if sample.subject is None or not sample.recurrent:
        return ()
    previous = sample.clock.previous
    inner = sample.event[previous[previous >= 0]].sum()
    if inner < _FEW_INNER_EVENTS * sample.n_events:
        return (
            f"Only {inner} of the {sample.n_events} events have later rows, but that makes this a "
            "model of recurrent events. If the event happens once, drop the rows after it.",
        )
    rows = np.bincount(sample.subject)
    events = np.bincount(sample.subject, sample.event)
    return (_ALL_ITS_ROWS,) if ((events == 0) | (events == rows)).all() else ()


class _Candidate(NamedTuple):
    """A vector that may identify subjects."""

    description: str
    values: pd.Series
    named_like_one: bool
    is_column: bool


def check_rows_are_subjects(span: Floats, frame: pd.DataFrame, cluster: Ints | None) -> None:
    """Refuse rows with no ``subject`` that plainly continue each other."""
    start, stop = span[:ROWS_SEARCHED].T
    advice = (
        "Pass subject=, the column that identifies them. If every row is a subject of its own, "
        "pass subject=np.arange(len(data))."
    )
    for candidate in _candidates(start, stop, frame.iloc[:ROWS_SEARCHED], cluster):
        labels = _continued_labels(candidate, start, stop)
        if labels is not None:
            shown = f" ({listing(labels)})" if candidate.is_column else ""
            raise ValueError(
                f"Rows with the same value of {candidate.description}{shown} follow each "
                f"other, like one subject's. {advice}"
            )
    if _starts_are_stops(start, stop):
        raise ValueError(f"Every late row starts where another stops, as if one. {advice}")


def _candidates(
    start: Floats, stop: Floats, frame: pd.DataFrame, cluster: Ints | None
) -> Iterator[_Candidate]:
    """Yield the columns that are named like identifiers, then the first others, then clusters."""
    named = [j for j, name in enumerate(frame.columns) if IDENTIFIER.search(name)]
    with np.errstate(over="ignore"):
        may_chain = np.isin(start.astype(np.float32), stop.astype(np.float32)).any()
    others = range(min(frame.shape[1], _MOST_CANDIDATES) if may_chain else 0)
    for j in [*named, *others]:
        yield _Candidate(
            repr(frame.columns[j]), frame.iloc[:, j], named_like_one=j in named, is_column=True
        )
    if cluster is not None:
        codes = pd.Series(cluster[:ROWS_SEARCHED])
        yield _Candidate("the cluster", codes, named_like_one=False, is_column=False)


def _continued_labels(candidate: _Candidate, start: Floats, stop: Floats) -> pd.Index | None:
    """Return the values that have several rows, if those rows follow each other like a subject's.

    They do if most start where the one before stops. For a column that is named like an identifier,
    it is enough that none overlap.
    """
    try:
        codes, labels = pd.factorize(candidate.values)
    except TypeError:  # it holds lists
        return None
    order = np.lexsort((start, codes))
    same_label = (np.diff(codes[order]) == 0) & (codes[order[1:]] >= 0)
    later = order[1:][same_label]
    earlier = order[:-1][same_label]
    n_pairs = len(later)
    joined = _are_same(start[later], stop[earlier])
    has_gap = start[later] / stop[earlier] - 1 > 0

    follow = joined.sum() > _MOSTLY_CHAINED * n_pairs
    if candidate.named_like_one:
        follow = follow or (n_pairs > _FEW_PAIRS and (joined | has_gap).all())
    else:
        follow = follow and joined.sum() > _FEW_PAIRS
    return labels[np.unique(codes[later])] if follow else None


def _starts_are_stops(start: Floats, stop: Floats) -> bool:
    """Whether every late start equals some stop, on a scale too fine for that to be chance."""
    starts = np.unique(start[start > 0])
    if len(starts) < _FEWEST_STARTS or not np.isin(starts, stop).all():
        return False
    step = np.diff(np.unique(np.append(starts, stop))).min()
    return bool(np.isin(starts + step, stop).mean() < _COARSE_SCALE)
