"""Keeping training rows out of the code in a file that is saved without them."""

from __future__ import annotations

import inspect
from contextlib import suppress
from types import FunctionType

import numpy as np
import pandas as pd

from survaft._by_value import dumps
from survaft.data.dataset import Dataset

_LEAST_ROWS = 10


class RowWatch:
    """Sees each object that goes into a pickle, and refuses one that holds the training rows.

    That is anything with a value for every row, or a table with the model's columns or times.
    """

    def __init__(self, data: Dataset) -> None:
        self._lengths = {n for n in (data.nobs, len(data.input_index)) if n >= _LEAST_ROWS}
        self._times = np.unique(data.sample.observed.round(9))
        schema = data.schema
        outcomes = [each for each in (schema.time, schema.event, schema.right) if each is not None]
        self._columns = {*data.schema.design.sources, *(c for e in outcomes for c in e.columns)}
        self._holder = "The user's own object"
        self._names: dict[int, str] = {}

    def check_attribute(self, name: str, value: object) -> None:
        self._holder = f"The attribute {name!r}"
        dumps(value, self)
        self._holder = "The user's own object"

    def __call__(self, value: object) -> None:
        if isinstance(value, FunctionType):
            with suppress(ValueError):  # a closure may have an empty cell
                found = inspect.getclosurevars(value)
                for name, each in {**found.globals, **found.nonlocals}.items():
                    self._names[id(each)] = f"{name!r}, which the function {value.__name__} uses,"
        self._holder = self._names.get(id(value), self._holder)
        if self._holds_rows(value):
            raise ValueError(
                f"{self._holder} holds the training rows, so remove_data=True would not remove "
                "them. Delete it, or give a function only the numbers that it needs and fit again."
            )

    def _holds_rows(self, value: object) -> bool:
        if isinstance(value, pd.DataFrame):
            columns = (
                column.to_numpy(float, na_value=0)
                for _, column in value.select_dtypes("number").items()
            )
            named = len(value) >= _LEAST_ROWS and not self._columns.isdisjoint(value.columns)
            return named or len(value) in self._lengths or any(map(self._are_times, columns))
        if isinstance(value, (np.ndarray, pd.Series, pd.Index)):
            named = getattr(value, "name", None) in self._columns and len(value) >= _LEAST_ROWS
            return (named and isinstance(value, pd.Series)) or not self._lengths.isdisjoint(
                value.shape[:1]
            )
        return type(value) in (list, tuple, dict) and len(value) in self._lengths  # type: ignore[arg-type]

    def _are_times(self, column: np.ndarray) -> bool:
        values = np.unique(np.log(column[column > 0]).round(9))
        shared = len(np.intersect1d(values, self._times))
        counting = np.ptp(np.diff(np.exp(values))) < 1e-6 if len(values) > 1 else True
        return not counting and shared >= max(0.9 * min(len(values), len(self._times)), _LEAST_ROWS)
