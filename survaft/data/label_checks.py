"""Columns that would be read as labels which nobody meant.

Each may be what the user wants, so each brings a warning and no refusal.
"""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import listing
from survaft.data.design import Design

_GROUPINGS = {"cluster": "cluster", "subject": "subject", "strata": "stratum", "margin": "margin"}
"""The row options that hold labels, with the word for one of each."""
_MANY_NUMBERS = 10
"""With more numbers than this beside its labels, a column is a measurement and not a code."""


def label_notes(
    design: Design, given: dict[str, pd.Series], frame: pd.DataFrame
) -> tuple[str, ...]:
    """Return cautions about the design's factors, and the groupings among the row options."""
    notes: list[str] = []
    for factor in design.factors.values():
        if factor.levels is not None:
            notes += _of_factor(factor.expression.columns, factor.name, factor.levels, frame)
    for option, word in _GROUPINGS.items():
        if option in given:
            notes += _of_grouping(option, word, given[option])
    return tuple(dict.fromkeys(notes))


def is_blank(value: Any) -> bool:
    """Whether a label is text with nothing but spaces."""
    if isinstance(value, tuple):  # a stratum of several columns
        return any(map(is_blank, value))
    return isinstance(value, (str, bytes)) and not value.strip()


def _of_factor(
    columns: list[str], name: str, levels: list[Any], frame: pd.DataFrame
) -> Iterator[str]:
    """Yield cautions about a factor with blank levels, or one made of numbers or dates."""
    if any(map(is_blank, levels)):
        for column in columns:
            if count := _count_blank(frame[column]):
                yield _blank(repr(column), count, "a level of their own")
    if columns != [name]:  # the formula asks for a factor, as with C()
        return
    keep = f"If it really is a factor, write C({name})." if name.isidentifier() else ""
    words = [level for level in levels if isinstance(level, str)]
    if words and sum(isinstance(level, Real) for level in levels) > _MANY_NUMBERS:
        yield (
            f"{name!r} holds numbers and the label {listing(words)}, as a file from SPSS or Stata "
            f"does where only some values have labels. It is read as a factor of {len(levels)} "
            f"levels. To make it a number, and its labels missing, use "
            f"pd.to_numeric(data[{name!r}].astype(object), errors='coerce'). {keep}"
        ).strip()
    is_category = isinstance(frame[name].dtype, pd.CategoricalDtype)
    if not is_category and all(isinstance(level, datetime.date) for level in levels):
        yield (
            f"{name!r} holds dates, and is read as a factor of {len(levels)} levels. For a trend, "
            f"turn it into a number, such as days since a fixed date. {keep}"
        ).strip()


def _of_grouping(option: str, word: str, labels: pd.Series) -> Iterator[str]:
    """Yield cautions about blank labels, and numeric ones too long to be stored exactly."""
    what = f"The {word}" if labels.name is None else f"The {word} {labels.name!r}"
    if count := _count_blank(labels):
        yield _blank(what, count, f"one {word}")
    if labels.dtype.kind == "f":
        precision = np.finfo(getattr(labels.dtype, "numpy_dtype", labels.dtype))
        if labels.abs().max() > 2.0 ** (precision.nmant + 1):
            yield (
                f"{what} holds floating-point numbers too long to be exact, so different ones may "
                f"have become equal. Read the column for {option} as text, as with dtype=str."
            )


def _count_blank(column: pd.Series) -> int:
    if column.dtype.kind != "O":
        return 0
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # it holds lists
        return 0
    blank = [k for k, value in enumerate(values.tolist()) if is_blank(value)]
    return int(np.isin(codes, blank).sum()) if blank else 0


def _blank(what: str, count: int, read_as: str) -> str:
    """Return the caution about ``count`` rows of blank text."""
    return (
        f"{what} is blank text in {count:,} row{'s' if count != 1 else ''}, which are read as "
        f"{read_as}. Stata and SAS write missing text that way. To make them missing, replace "
        "the column in the data by column.mask(column.str.strip() == ''). To keep them, give them "
        "a name."
    )
