"""Pickles of a user's own functions and classes that do not depend on NumPy's or pandas' layout.

Arrays and tables are stored as their plain values, and are rebuilt by the private functions at the
end of this module. Saved files name those functions, so they may not be renamed or moved.
"""

from __future__ import annotations

import io
from collections.abc import Callable
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd


def dumps(saved: object, watch: Callable[[object], None] | None = None) -> bytes:
    """Pickle by value, leaving out file paths. ``watch`` is called with every object stored."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        """Stores arrays and tables as their values: NumPy's and pandas' own pickles change."""

        def persistent_id(self, value: object) -> None:
            # Pickle calls this for every object. Returning None stores the object as usual.
            if watch is not None:
                watch(value)

        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, np.generic):
                return _scalar, (np.asarray(value),)
            if type(value) is np.ndarray and not value.dtype.names:
                flat = value.ravel().tolist() if value.dtype.hasobject else value.tobytes()
                return _array, (flat, value.dtype.str, value.shape)
            if isinstance(value, pd.Categorical):
                return _categorical, (value.codes, value.categories, value.ordered)
            if isinstance(value, pd.MultiIndex):
                levels = [value.get_level_values(k) for k in range(value.nlevels)]
                return _multi_index, (levels, list(value.names))
            if isinstance(value, pd.RangeIndex):
                return _index, (range(value.start, value.stop, value.step), value.name)
            if isinstance(value, pd.Index):
                return _index, (values_of(value), value.name)
            if isinstance(value, pd.Series):
                return _series, (values_of(value), value.index, value.name)
            if isinstance(value, pd.DataFrame):
                return _frame, ({name: values_of(value[name]) for name in value}, value.index)
            if isinstance(value, CodeType):
                return self.dispatch_table[CodeType](value.replace(co_filename="<saved>"))
            reduced = super().reducer_override(value)
            if isinstance(value, FunctionType) and reduced is not NotImplemented:
                # cloudpickle rebuilds a function from its code and some of its module's globals.
                module_globals = reduced[1][1]
                for key in ("__file__", "__path__"):
                    module_globals.pop(key, None)
            return reduced

    buffer = io.BytesIO()
    Pickler(buffer, protocol=5).dump(saved)
    return buffer.getvalue()


def values_of(column: pd.Series | pd.Index) -> np.ndarray | pd.Categorical:
    """Return the values of a column as a NumPy array, or as a Categorical if it is one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    has_gaps = column.dtype.kind in "iu" and column.hasnans  # floats would round long identifiers
    return column.to_numpy(object if has_gaps else None)


def _categorical(codes: np.ndarray, categories: pd.Index, ordered: bool) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, categories, ordered)


def _array(flat: bytes | list[Any], dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(flat, bytes):
        return np.frombuffer(flat, dtype).reshape(shape).copy()
    return np.fromiter(flat, object, len(flat)).reshape(shape)


def _scalar(array: np.ndarray) -> Any:
    return array[()]


def _index(values: Any, name: Any) -> pd.Index:
    return pd.Index(values, name=name, tupleize_cols=False)


def _multi_index(levels: list[pd.Index], names: list[Any]) -> pd.Index:
    return pd.MultiIndex.from_arrays(levels, names=names)


def _series(values: np.ndarray, index: pd.Index, name: Any) -> pd.Series:
    return pd.Series(values, index, name=name)


def _frame(columns: dict[str, Any], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(columns, index)
