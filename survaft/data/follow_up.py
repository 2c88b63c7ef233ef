"""Validation of start-stop rows and their subjects."""

from __future__ import annotations

import re
from dataclasses import replace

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
"""The same for single precision, which Stata uses by default: two units in its last place."""
_MANY_REVERSED = 0.1
"""With a larger share of the stops before their starts, the cause is no slip in a few rows."""
IDENTIFIER = re.compile(r"(?i)((^|[_. ])(p?id|u?subjid)|subject|patient|person)([_. ]?(id|no))?$")
_MOST_CANDIDATES, _MOST_ROWS = 30, 20_000
_ALL_ITS_ROWS = (
    "Every subject with an event has it on all its rows, so they are read as recurrent events. If "
    "the event happens once, mark it on the subject's last row only."
)


def _who(given: dict[str, pd.Series], mask: Bools) -> str:
    if "subject" not in given:
        return describe_rows(given["entry"].index, mask)
    labels = given["subject"][mask].unique()
    return f"{len(labels)} subject{'s' * (len(labels) != 1)} ({listing(labels)})"


def _are_same(one: Floats, other: Floats) -> Bools:
    """Whether times differ only by rounding, which is coarser if one was stored as a float32."""

    def is_single(times: Floats) -> Bools:
        with np.errstate(over="ignore"):
            return np.asarray(times.astype(np.float32) == times)

    are_whole = (one == np.round(one)) & (other == np.round(other))
    rough = (is_single(one) | is_single(other)) & ~are_whole
    return np.asarray(np.abs(one - other) <= np.where(rough, _SAME_IN_SINGLE, _SAME) * other)


def _for_no_length(start: Floats, stop: Floats, has_subjects: bool) -> str:
    """What to do about rows that stop before they start, or as they do."""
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
    """With any starts and subjects among the ``given`` columns."""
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
    order = chronological(subject, start)
    later, earlier = (rows[np.diff(subject[order]) == 0] for rows in (order[1:], order[:-1]))
    joined = _are_same(start[later], stop[earlier]) & (stop[earlier] < stop[later])
    start[later[joined]] = stop[earlier[joined]]

    def refuse(pairs: Bools, fault: str, remedy: str) -> None:
        if pairs.any():
            who = _who(given, np.isin(subject, subject[later[pairs]]))
            raise ValueError(f"{fault} in {who}. {remedy}")

    refuse(
        start[later] < stop[earlier], "Rows overlap",
        "A subject is at risk once at a time: remove duplicates, and start each row at or after "
        "the last one's stop.",
    )  # fmt: skip
    if sample.cluster is not None:
        moved = sample.cluster[later] != sample.cluster[earlier]
        refuse(moved, "The cluster changes", "A cluster holds whole subjects.")
    if sample.counts is not None:
        raise ValueError("freq_weights cannot repeat subjects of several rows. Use weights=.")
    cluster = subject if sample.cluster is None else sample.cluster
    return replace(sample, span=np.column_stack([start, stop]), subject=subject, cluster=cluster)


def follow_up_notes(sample: Sample) -> tuple[str, ...]:
    if sample.subject is None or not sample.recurrent:
        return ()
    previous = sample.clock.previous
    if (inner := sample.event[previous[previous >= 0]].sum()) < 0.05 * sample.n_events:
        return (
            f"Only {inner} of the {sample.n_events} events have later rows, but that makes this a "
            "model of recurrent events. If the event happens once, drop the rows after it.",
        )
    rows, events = np.bincount(sample.subject), np.bincount(sample.subject, sample.event)
    return (_ALL_ITS_ROWS,) * bool(((events == 0) | (events == rows)).all())


def check_rows_are_subjects(span: Floats, frame: pd.DataFrame, cluster: Ints | None) -> None:
    """Refuse rows with no ``subject`` that plainly continue each other."""
    (start, stop), frame = span[:_MOST_ROWS].T, frame.iloc[:_MOST_ROWS]
    named = [j for j, name in enumerate(frame.columns) if IDENTIFIER.search(name)]
    with np.errstate(over="ignore"):
        may_chain = bool(np.isin(start.astype(np.float32), stop.astype(np.float32)).any())
    others = range(min(frame.shape[1], _MOST_CANDIDATES) * may_chain)
    candidates = [(repr(frame.columns[j]), frame.iloc[:, j], j in named) for j in [*named, *others]]
    if cluster is not None:
        candidates.append(("the cluster", pd.Series(cluster[:_MOST_ROWS]), False))
    advice = (
        "Pass subject=, the column that identifies them. If every row is a subject of its own, "
        "pass subject=np.arange(len(data))."
    )
    for name, column, is_named in candidates:
        try:
            codes, labels = pd.factorize(column)
        except TypeError:  # it holds lists
            continue
        order = np.lexsort((start, codes))
        same = (np.diff(codes[order]) == 0) & (codes[order[1:]] >= 0)
        gaps = (start[order[1:]] / stop[order[:-1]] - 1)[same]
        joined = _are_same(start[order[1:]], stop[order[:-1]])[same]
        chained = joined.sum()
        apart = np.sum(joined | (gaps > 0))
        if chained > max(0.8 * len(gaps), 0 if is_named else 2) or (
            is_named and apart == len(gaps) > 2
        ):
            shown = listing(labels[np.unique(codes[order[1:]][same])]) if name[0] == "'" else ""
            raise ValueError(
                f"Rows with the same value of {name}{f' ({shown})' * bool(shown)} follow each "
                f"other, like one subject's. {advice}"
            )
    starts = np.unique(start[start > 0])
    if len(starts) >= 10 and np.isin(starts, stop).all():
        step = np.diff(np.unique(np.append(starts, stop))).min()
        if np.isin(starts + step, stop).mean() < 0.6:  # on a coarse scale, they match by chance
            raise ValueError(f"Every late row starts where another stops, as if one. {advice}")
