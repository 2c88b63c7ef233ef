"""How the event was read from its column, and whether that can be what the user meant.

A wrong coding gives a confident fit of another outcome, so the summary always states the coding.
No message here guesses which value is the event: a wrong guess would be followed.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import listing, suggestion
from survaft.data.columns import plain_column, value_counts_text
from survaft.data.expression import Comparison, Expression
from survaft.data.response import evaluated

_CENSORING_FLAG = re.compile(
    r"(?i)(.*[_. ])?(cnsr|censor|censored|censoring|alive|living|survived)([_. ]?(flag|fl|ind))?"
)
"""Names of a column that is 1 for no event. R's data sets use `cens` for the event itself."""
_NO_EVENT = re.compile(r"(\d ?: ?)?(alive|living|censor|censored|no event|(disease|event).?free)")
"""Values that say nothing happened. cBioPortal puts a code before its words."""
_UNKNOWN = {
    *("", ".", "?", "na", "n/a", "nan", "null", "missing", "unknown", "unk"),
    *("not reported", "not available", "[not available]", "[unknown]", "[discrepancy]"),
}
"""What exports write for a value that nobody knows."""
_MOST_VALUES = 8
"""A column with more values than this is a measurement or a date, and they are not listed."""


def coding_text(event: Expression | None, frame: pd.DataFrame) -> str:
    """Such as ``status = 2; censored: 0, 1``, for the rows in use."""
    if event is None:
        return "every row"
    if len(event.columns) == 1:
        (name,) = event.columns
        column = plain_column(frame[name])
        if column.nunique(dropna=False) <= min(_MOST_VALUES, len(column) / 2):
            events = np.asarray(evaluated(event, frame) == 1, dtype=bool)
            failed, censored = (_values_text(column[rows].unique()) for rows in (events, ~events))
            return f"{name} = {failed}" + (f"; censored: {censored}" if censored else "")
    return f"where {event.code} holds"


def _values_text(values: Any) -> str:
    def text(value: Any) -> str:
        if pd.isna(value):
            return "missing"
        return f"{value:g}" if isinstance(value, float) else listing([value])

    return ", ".join(sorted(map(text, values)))


def flag_notes(name: object, spelling: str) -> tuple[str, ...]:
    """For a column that is used as the event as it stands. ``spelling`` is how code names it."""
    if not _CENSORING_FLAG.fullmatch(str(name)):
        return ()
    return (
        f"The event is read as {name} = 1, but by its name that may mark the censored rows, as "
        f"CNSR does in CDISC files. If so, give `{spelling} == 0` as the event. If 1 is the event, "
        f"give `{spelling} == 1`.",
    )


def coding_notes(event: Expression, frame: pd.DataFrame) -> tuple[str, ...]:
    """What is doubtful in a formula's event. Any rows that a subset leaves out count too."""
    if event.column is not None:
        return flag_notes(event.column, event.code)
    known = frame.loc[frame[event.required].notna().all(axis=1).to_numpy(), event.columns]
    notes = [note for each in event.comparisons(known) for note in _of_comparison(each)]
    if len(event.columns) == 1 and known.iloc[:, 0].dtype.kind == "O":
        notes += _of_meaning(event, known)
    return tuple(dict.fromkeys(notes))


def _plain(value: Any) -> Any:
    """Text without the differences that typing makes."""
    return " ".join(value.lower().split()) if isinstance(value, str) else value


def _of_comparison(comparison: Comparison) -> Iterator[str]:
    name, column, constants = comparison.column, comparison.values.dropna(), comparison.constants
    values = column.unique().tolist()
    others = [value for value in values if value not in constants]
    absent = [constant for constant in constants if constant not in values]
    spellings = {_plain(constant) for constant in constants}

    if variants := [value for value in others if _plain(value) in spellings]:
        yield (
            f"The event compares {name!r} with {listing(constants)}, which does not match "
            f"{value_counts_text(column[column.isin(variants)])}. If those mean the same, compare "
            "the column's .str.strip().str.lower() with text in lower case."
        )
    elif absent and _absence_matters(absent, constants, others):
        yield (
            f"The event compares {name!r} with {listing(absent)}, which no row has. Its values "
            f"are {value_counts_text(column)}."
        )
    if unknown := [value for value in others if _plain(value) in _UNKNOWN]:
        yield (
            f"The event's column {name!r} has {value_counts_text(column[column.isin(unknown)])}, "
            f"and these are read like any other value that is not {listing(constants)}. If their "
            f"outcome is not known, make them missing with column.mask(column.isin({unknown!r})). "
            "If it is known, recode them."
        )


def _absence_matters(absent: list[Any], constants: list[Any], others: list[Any]) -> bool:
    """A list of causes may name some that no row has, and a sample may have no censored row."""
    if len(absent) == len(constants):
        is_text = {isinstance(each, str) for each in (*absent, *others)}
        return len(others) > 1 or len(is_text) > 1
    texts = [value for value in others if isinstance(value, str)]
    return any(isinstance(each, str) and suggestion(each, texts, cutoff=0.8) for each in absent)


def _of_meaning(event: Expression, frame: pd.DataFrame) -> Iterator[str]:
    """An event that holds only for words such as "alive"."""
    try:
        events = np.asarray(event.evaluate(frame) == 1, dtype=bool)
        values = frame.iloc[events, 0].unique().tolist()
    except (ValueError, TypeError, IndexError):  # reading the response reports it
        return
    if values and all(isinstance(v, str) and _NO_EVENT.fullmatch(_plain(v)) for v in values):
        yield (
            f"{event.code} makes {listing(values)} the event, and censors the other rows. The "
            "event must be true where the outcome happened, so it may be reversed."
        )
