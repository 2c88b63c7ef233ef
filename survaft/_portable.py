"""Pickles that open under other versions of NumPy and pandas. Saved files name these functions."""

from __future__ import annotations

from typing import IO, Any

import numpy as np
import pandas as pd


def dump(saved: Any, file: IO[bytes]) -> None:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        """Stores arrays and tables as their values: NumPy's and pandas' own pickles change."""

        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, np.generic):
                return _scalar, (np.asarray(value),)
            if type(value) is np.ndarray and not value.dtype.names:
                flat = value.ravel().tolist() if value.dtype.hasobject else value.tobytes()
                return _array, (flat, value.dtype.str, value.shape)
            if isinstance(value, pd.MultiIndex):
                levels = [value.get_level_values(k) for k in range(value.nlevels)]
                return _multi_index, (levels, list(value.names))
            if isinstance(value, pd.RangeIndex):
                return _index, (range(value.start, value.stop, value.step), value.name)
            if isinstance(value, pd.Index):
                return _index, (value.to_numpy(), value.name)
            if isinstance(value, pd.Series):
                return _series, (value.to_numpy(), value.index, value.name)
            if isinstance(value, pd.DataFrame):
                return _frame, ({name: value[name].to_numpy() for name in value}, value.index)
            return super().reducer_override(value)

    Pickler(file, protocol=5).dump(saved)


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
