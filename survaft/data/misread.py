"""Telling, once something has failed, that a file was read wrongly."""

from __future__ import annotations

import re

import pandas as pd

from survaft._checks import listing

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars"}
_FIRST_COLUMNS = 3
"""A wrong separator leaves all the names in one column, or in a few if a name has a comma."""
_FIRST_ROWS = 10
"""The true header is looked for in so many rows under a title."""
_FEW_VALUES = 5
"""With no more values than this, one text among them does not show that a column is numeric."""


def misreading(frame: pd.DataFrame, formula: str, message: str) -> str | None:
    """Say what is wrong with the frame, if that would explain why the formula fails on it.

    The answer replaces the error whose text is ``message``.
    """
    words = set(re.findall(r"[^\W\d][\w.]*", formula))
    absent = words.difference(frame.columns)
    return (
        _wrong_separator(frame, absent)
        or _header_under_title(frame, absent, n_present=len(words) - len(absent))
        or _text_among_numbers(frame, words, message)
    )


def _wrong_separator(frame: pd.DataFrame, absent: set[str]) -> str | None:
    """Look for the formula's ``absent`` names inside the name of one column."""
    for separator, name in _SEPARATORS.items():
        for column in frame.columns[:_FIRST_COLUMNS]:
            if separator in column and absent & set(re.split(r'[;\t|"]\s*', column)):
                return (
                    f"One column holds several names, {column[:60]!r}. The file is separated by "
                    f"{name}: read it with sep={separator!r}."
                )
    return None


def _header_under_title(frame: pd.DataFrame, absent: set[str], n_present: int) -> str | None:
    """Look for a row that holds more of the formula's names than the header does."""
    for position, row in enumerate(frame.head(_FIRST_ROWS).itertuples(name=None)):
        # Under a short title, pandas takes the leading columns for the levels of an index.
        cells = [*row[0], *row[1:]] if isinstance(row[0], tuple) else row
        found = absent.intersection(cell for cell in cells if isinstance(cell, str))
        if len(found) > 1 and n_present < len(found):
            return (
                f"The names {listing(sorted(found))} are values in the frame, under a title. Read "
                f"the file with header={position + 1}."
            )
    return None


def _text_among_numbers(frame: pd.DataFrame, words: set[str], message: str) -> str | None:
    """Look for columns of the formula that hold numbers in every row but one.

    Text in the first row may be a row of units, and is always reported. Elsewhere it is reported
    unless the ``message`` quotes it already. Only the text can show that, since it may have come
    from NumPy, pandas or the user's own function.
    """
    faults_by_row: dict[object, list[str]] = {}
    for column in frame.columns[frame.columns.isin(words) & ~frame.columns.duplicated(False)]:
        if frame[column].dtype.kind != "O":
            continue
        values = frame[column].dropna()
        if len(values) <= _FEW_VALUES:
            continue
        texts = values[pd.to_numeric(values.astype(str), errors="coerce").isna()]
        if len(texts) != 1:
            continue
        label = texts.index[0]
        quoted = repr(texts.iloc[0])
        if label == frame.index[0] or quoted not in message:
            faults_by_row.setdefault(label, []).append(f"{quoted} in {column!r}")
    if not faults_by_row:
        return None
    label, faults = next(iter(faults_by_row.items()))
    return (
        f"Row {listing([label])} has text among numbers: {', '.join(faults[:5])}. If it is a "
        "row of units, read the file with skiprows=[1]. Otherwise correct it, and convert "
        "with pd.to_numeric."
    )
