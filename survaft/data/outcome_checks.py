"""Whether the time and the event are what the user meant.

Every model reads its outcome through these checks. They look for a doubtful coding of the event,
for rows that are dropped because of their outcome, and for the outcome among the covariates. Each
fault gives a confident and wrong fit, but each input can be sound too, so they warn and go on.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from survaft._checks import listing
from survaft._typing import Bools, Floats
from survaft.data.design import source_columns
from survaft.data.event_coding import coding_notes, flag_notes, formula_flag_notes
from survaft.data.expression import Expression
from survaft.data.formula import Formula
from survaft.data.implicit import spread_rows
from survaft.data.response import evaluated
from survaft.data.sample import Sample

_UNEQUAL_KEEPING = 0.75
"""Dropping follows the outcome if it keeps the rows of one kind less than this much as often.

The odds of an event among the rows in use are then off by a third.
"""
_CLEAR_Z = 3.3
"""The difference must also be clear, at about 1 in 1,000."""
_FEWEST_DROPPED = 3
"""The loss of all the censored rows says nothing if there are only one or two."""
_MANY_UNKNOWN = 0.1
"""Rows with a time and no event are rare. Above this share, the blank probably has a meaning."""
_FIRST_ROWS = 40
"""A column that orders so many rows just as their times do is not doing it by chance."""
_ROWS_TO_CONFIRM = 2000
"""A column that passes is tried again on so many rows, lest it only follow the time closely."""
_FEWEST_TIMES = 10
"""With fewer distinct times, a factor that decides the time is a matter for the fit to report."""
_BIASES = "Dropping rows by their outcome biases the estimates."


def outcome_notes(
    formula: Formula, frame: pd.DataFrame, given: dict[str, pd.Series], chosen: Bools, gaps: Bools
) -> tuple[str, ...]:
    """The checks that need all the input's rows.

    ``given`` has the vectors that came beside the frame. Of the rows that are ``chosen`` by any
    subset, those with ``gaps`` will be dropped.
    """
    notes: list[str] = []
    if formula.event is not None:
        notes += formula_flag_notes(formula.event, frame) + coding_notes(
            formula.event, frame, chosen
        )
    elif "event" in given:
        notes += flag_notes(given["event"].name, "event")
    if gaps.any() and formula.right is None:
        vectors = {name: values[chosen] for name, values in given.items()}
        notes += _dropped_by_outcome(formula, frame[chosen], vectors)
    return tuple(notes)


def new_outcome_notes(
    time: Expression, event: Expression, frame: pd.DataFrame, has_gaps: bool
) -> tuple[str, ...]:
    """The checks that new rows need, since another cohort may code its outcome in another way."""
    notes = coding_notes(event, frame)
    if has_gaps:
        notes += tuple(_dropped_by_outcome(Formula([], {}, time=time, event=event), frame, {}))
    return notes


def outcome_in_terms(formula: Formula) -> tuple[str, ...]:
    """For a formula with the time or the event on both sides.

    The columns that say when a row starts are known at the start, and may be covariates.
    """
    if formula.time is None:
        return ()
    terms = formula.row_terms
    used = set(source_columns(formula)[0])
    for option in ("strata", "offset"):
        used.update(column for part in terms.get(option, ()) for column in part.columns)
    starts = {column for part in terms.get("entry", ()) for column in part.columns}
    starts.update(formula.time.subtracted_columns)
    for what, expression in [
        ("time", formula.time),
        ("time", formula.right),
        ("event", formula.event),
    ]:
        own = [] if expression is None else [c for c in expression.columns if c not in starts]
        if own and used.issuperset(own):
            return (
                f"The right side of the formula uses {listing(own)}, which is the outcome's own "
                f"{what}. The model then predicts the outcome from itself, and no estimate or test "
                "holds. Use only what is known at the start of a row. To see whether an effect "
                "changes with time, read fit.diagnostics.",
            )
    return ()


def _dropped_by_outcome(
    formula: Formula, frame: pd.DataFrame, given: dict[str, pd.Series]
) -> Iterator[str]:
    if formula.time is None:
        time_gaps = {"time": given["time"].isna().to_numpy()}
        event_gaps = {"event": given["event"].isna().to_numpy()}
    elif formula.event is not None:
        time_gaps = _gaps(frame, formula.time.required)
        event_gaps = _gaps(frame, formula.event.required)
    else:
        return
    known = ~_any_of(event_gaps, len(frame))
    try:
        values = evaluated(formula.event, frame[known]) if formula.event else given["event"][known]
        events = np.asarray(values == 1, dtype=bool)
    except (ValueError, TypeError):  # reading the response reports it
        return

    timed = ~_any_of(time_gaps, len(frame))
    for name, missing in event_gaps.items():
        count = int(np.sum(missing & timed))
        if count >= _FEWEST_DROPPED and (events.all() or count > _MANY_UNKNOWN * len(frame)):
            yield (
                f"{count:,} rows with a time are dropped because the event's {name!r} is missing. "
                "If that means that nothing happened, they are censored, and dropping them biases "
                "every estimate: fill the column in first, with fillna. If their outcome is not "
                "known, leave them out with subset=."
            )

    remedy = (
        "Every row needs a time, and a censored row's is its last time under observation. Fill "
        "it in from the column that has it, with fillna."
    )
    if "entry" in formula.row_terms:
        remedy += " If the two times bracket the event, give flexible_aft an Interval(left, right)."
    for name, missing in time_gaps.items():
        if counts := _unequal_dropping(missing[known], events):
            yield f"The time {name!r} is missing for {counts}. {_BIASES} {remedy}"

    if "weights" in given:  # as in a case-cohort study, they may undo the selection
        return
    covariates = frame[source_columns(formula)[1]].isna()
    missing = covariates.to_numpy()[known]
    if counts := _unequal_dropping(missing.any(axis=1), events):
        imbalance = np.abs(missing[events].mean(axis=0) - missing[~events].mean(axis=0))
        yield (
            f"Covariates, above all {covariates.columns[imbalance.argmax()]!r}, are missing for "
            f"{counts}. {_BIASES} Leave the column out, or impute it and use pool()."
        )


def _gaps(frame: pd.DataFrame, columns: list[str]) -> dict[str, Bools]:
    return {name: frame[name].isna().to_numpy() for name in columns}


def _any_of(gaps: dict[str, Bools], n_rows: int) -> Bools:
    return np.logical_or.reduce([np.zeros(n_rows, dtype=bool), *gaps.values()])


def _unequal_dropping(dropped: Bools, events: Bools) -> str | None:
    """The counts in words, if events and censored rows are dropped at very different rates."""
    totals = np.array([np.sum(~events), np.sum(events)])
    lost = np.array([np.sum(dropped & ~events), np.sum(dropped & events)])
    if not totals.all() or lost.sum() in (0, len(events)):
        return None
    kept = 1 - lost / totals
    if kept.min() >= _UNEQUAL_KEEPING * kept.max():
        return None
    error = np.sqrt(dropped.var() * np.sum(1 / totals))
    loses_all = kept.min() == 0 and lost[kept.argmin()] >= _FEWEST_DROPPED
    if not loses_all and (np.ptp(kept) < _CLEAR_Z * error or lost.sum() < _FEWEST_DROPPED):
        return None
    return f"{lost[0]:,} of {totals[0]:,} censored rows and {lost[1]:,} of {totals[1]:,} events"


def copied_time_notes(sample: Sample, names: list[str]) -> tuple[str, ...]:
    """For a column that is the time under another name or in another unit, as `.` lets in."""
    if len(sample) < _FIRST_ROWS:
        return ()
    candidates = np.arange(len(names))
    for count in (_FIRST_ROWS, _ROWS_TO_CONFIRM):
        rows = spread_rows(len(sample), count)
        rows = rows[sample.observed[rows].argsort()]
        later = np.diff(sample.observed[rows]) > 0
        if later.sum() < _FEWEST_TIMES:
            return ()
        candidates = candidates[_rise_with(sample.exog[np.ix_(rows, candidates)], later)]
        if not len(candidates):
            return ()
    return (
        f"{listing(names[j] for j in candidates)} orders the rows just as their times do, so it "
        "seems to be the time itself. The model then predicts the outcome from itself, and no "
        "estimate or test holds. Leave it out.",
    )


def _rise_with(columns: Floats, later: Bools) -> Bools:
    """The columns that never fall where the time rises. They may be rounded, but not constant."""
    steps = np.diff(columns, axis=0)[later]
    return np.asarray((steps >= 0).all(axis=0) & ((steps > 0).sum(axis=0) >= _FEWEST_TIMES))
