"""Telling, once something has failed, that a file was read wrongly."""

from __future__ import annotations

import re

import pandas as pd

from survaft._checks import listing

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars"}
_FIRST_ROWS = 10


def misreading(frame: pd.DataFrame, formula: str, said: str) -> str | None:
    """What is wrong with the frame, if that would explain why the formula fails on it.

    ``said`` is the error so far, which may name the one bad value already.
    """
    words = set(re.findall(r"[^\W\d][\w.]*", formula))
    absent = words.difference(frame.columns)
    for separator, name in _SEPARATORS.items():
        for column in frame.columns[:3]:
            if separator in column and absent & set(re.split(r'[;\t|"]\s*', column)):
                return (
                    f"One column holds several names, {column[:60]!r}. The file is separated by "
                    f"{name}: read it with sep={separator!r}."
                )
    for position, row in enumerate(frame.head(_FIRST_ROWS).itertuples(name=None)):
        cells = [*row[0], *row[1:]] if isinstance(row[0], tuple) else row
        found = absent.intersection(cell for cell in cells if isinstance(cell, str))
        if len(found) > 1 and len(words) - len(absent) < len(found):
            return (
                f"The names {listing(sorted(found))} are values in the frame, under a title. Read "
                f"the file with header={position + 1}."
            )
    strays: dict[object, list[str]] = {}
    for column in frame.columns[frame.columns.isin(words) & ~frame.columns.duplicated(False)]:
        if frame[column].dtype.kind == "O" and len(values := frame[column].dropna()) > 5:
            text = values[pd.to_numeric(values.astype(str), errors="coerce").isna()]
            if len(text) == 1 and (
                text.index[0] == frame.index[0] or repr(text.iloc[0]) not in said
            ):
                strays.setdefault(text.index[0], []).append(f"{text.iloc[0]!r} in {column!r}")
    for label, faults in strays.items():
        return (
            f"Row {listing([label])} has text among numbers: {', '.join(faults[:5])}. If it is a "
            "row of units, read the file with skiprows=[1]. Otherwise correct it, and convert "
            "with pd.to_numeric."
        )
    return None
