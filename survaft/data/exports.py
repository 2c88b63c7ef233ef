"""Data as other software hands it over: polars, Arrow, AnnData, SAS and Stata.

Each is recognized by its attributes, so that none of those libraries has to be imported.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from survaft._limits import check_size
from survaft._typing import Floats

SAS_ZERO = 16.0**-65
"""What pandas reads for a zero in a SAS transport file: IBM's smallest floating-point number."""
_BYTES_FOR_A_CELL = 32.0
"""The memory for a cell of a dense frame, with the copies that a model makes of it."""


def is_anndata(data: Any) -> bool:
    return all(hasattr(type(data), name) for name in ("obs", "var_names", "to_df"))


def foreign_frame(data: Any) -> pd.DataFrame | None:
    """Another library's table as a pandas frame, or None if it is not one that we know."""
    if is_anndata(data):
        measured = anndata_matrix(data)
        annotations = data.obs.drop(columns=measured.columns, errors="ignore")
        return pd.concat([annotations, measured], axis=1)
    library = _library_of(data)
    if library == "polars" and hasattr(data, "collect"):
        raise ValueError("The data are a lazy frame, with no values yet. Pass data.collect().")
    if library == "polars" and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if library == "pyarrow" and hasattr(data, "column_names"):
        return data.to_pandas(integer_object_nulls=True)
    return data.to_pandas() if hasattr(data, "to_pandas") else None


def anndata_matrix(data: Any) -> pd.DataFrame:
    """The measurements of an AnnData, without its annotations."""
    check_size(
        f"An AnnData of shape {data.shape}, once it is filled in,",
        "Pass its sparse .X as exog, or select fewer variables",
        n_bytes=_BYTES_FOR_A_CELL * math.prod(data.shape),
    )
    return (data.to_memory() if data.isbacked else data).to_df()


def foreign_vector(values: Any) -> Any:
    """Convert a polars or Arrow column for pandas. Return anything else as it is."""
    library = _library_of(values)
    if library == "polars" and hasattr(values, "null_count") and hasattr(values, "name"):
        return _from_polars(values)
    if library == "pyarrow" and hasattr(values, "null_count"):
        return values.to_pandas(integer_object_nulls=True).array
    return values


def _library_of(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def _from_polars(column: Any) -> Any:
    """Convert a polars column without ``to_pandas``, which needs pyarrow."""
    levels: Any = getattr(column.dtype, "categories", None)
    if hasattr(levels, "to_list"):
        return pd.Categorical(column.to_list(), categories=levels.to_list())
    if column.dtype.is_nested():
        return np.fromiter(column.to_list(), object, len(column))
    if column.dtype.is_integer() and column.null_count():  # floats would round long identifiers
        return pd.arrays.IntegerArray(
            column.fill_null(0).to_numpy(writable=True), column.is_null().to_numpy(writable=True)
        )
    return column.to_numpy()


def tidy_frame(frame: pd.DataFrame, names: Iterable[str], as_bytes: Iterable[str]) -> pd.DataFrame:
    """The frame with :func:`tidy_column` applied to the named columns. The input is not changed.

    The columns in ``as_bytes`` stay undecoded, since the formula compares them with bytes.
    """
    holds_objects = np.array([dtype.kind == "O" for dtype in frame.dtypes.tolist()], dtype=bool)
    if not holds_objects.any():
        return frame
    wanted = set(names)
    undecoded = set(as_bytes)
    tidied = frame.copy(deep=False)
    for position in np.flatnonzero(holds_objects):
        if (name := frame.columns[position]) in wanted:
            column = frame.iloc[:, position]
            if (tidy := tidy_column(column, decode=name not in undecoded)) is not column:
                tidied.isetitem(position, tidy.array)
    return tidied


def tidy_column(column: pd.Series, decode: bool = True) -> pd.Series:
    """Return the column with SAS's bytes as text, and Stata's missing values as NaN."""

    def tidy(value: Any) -> Any:
        if type(value).__name__ == "StataMissingValue":
            return np.nan
        return decoded(value) if decode else value

    if isinstance(column.dtype, pd.CategoricalDtype):
        old = column.cat.categories
        if not _may_need_tidying(old):
            return column
        levels = pd.Index([tidy(level) for level in old], tupleize_cols=False)
        values = pd.Categorical(
            column.astype(object).map(tidy), levels.dropna().unique(), column.cat.ordered
        )
        return pd.Series(values, column.index, name=column.name)
    if not _may_need_tidying(column):
        return column
    objects = np.fromiter(map(tidy, column), object, len(column))
    return pd.Series(objects, column.index, dtype=object, name=column.name)


def _may_need_tidying(values: pd.Series | pd.Index) -> bool:
    if values.dtype != object:
        return False
    return pd.api.types.infer_dtype(values) in ("bytes", "mixed", "mixed-integer")


def decoded(value: Any) -> Any:
    """Bytes as text. What is not UTF-8 is taken as Latin-1, SAS's usual encoding."""
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def with_true_zeros(values: Floats) -> Floats:
    """Return the values with the zeros of a SAS transport file made exact."""
    is_zero = values == SAS_ZERO
    return np.where(is_zero, 0.0, values) if is_zero.any() else values
