"""Values that come from users: labels, levels, constants and small tables."""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from survaft._by_value import values_of
from survaft.penalties.base import as_mapping
from survaft.saving.archive import Json, Reader, Writer, require
from survaft.saving.codecs import NUMBER, Codec, by_name, expect

_COLLECTIONS = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
_LONGEST_RANGE = 10_000
"""A shorter ``range`` is written as a list. A longer one is stored as code."""
_LONGEST_LEVEL = 1e8
"""A level of a MultiIndex is expanded in memory, so a file may not declare one this long."""
_BUILDERS: dict[str, Any] = {
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "objects": lambda *items: np.fromiter(items, object, len(items)),
    "texts": lambda shape, *items: np.array(items, dtype=str).reshape(shape),
    "categorical": pd.Categorical.from_codes,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "series": lambda values, index, name: pd.Series(values, name=name).set_axis(index),
    "table": lambda index, names, *columns: pd.DataFrame(
        dict(zip(names, columns, strict=True))
    ).set_axis(index),
    "interval": pd.Interval,
    "timestamp": lambda text, zone: (
        pd.Timestamp(text).tz_convert(zone) if zone else pd.Timestamp(text)
    ),
    "duration": pd.Timedelta,
    "period": pd.Period,
    "date": datetime.date.fromisoformat,
    "decimal": Decimal,
    "uuid": UUID,
    "bytes": bytes.fromhex,
    "missing": lambda: pd.NA,
}
"""For each kind of value, the function that makes it from the arguments that ``_parts`` gives."""


def _parts(value: Any) -> tuple[str, list[Any]] | None:
    """The name of a value's kind, and the arguments of its builder."""
    mapping = value if type(value) is dict else as_mapping(value)
    if mapping is not None:
        return "dict", [list(mapping), list(mapping.values())]
    if type(value) in _COLLECTIONS.values():
        return type(value).__name__, list(value)
    match value:
        case np.ndarray() if value.dtype.kind in "UT":
            return "texts", [value.shape, *value.ravel().tolist()]
        case np.ndarray() if value.dtype.kind == "O" and value.ndim == 1:
            return "objects", value.tolist()
        case pd.Categorical():
            return "categorical", [value.codes, value.categories, bool(value.ordered)]
        case pd.RangeIndex():
            return "range", [value.start, value.stop, value.step, value.name]
        case pd.MultiIndex():
            return "levels", [value.get_level_values(k) for k in range(value.nlevels)]
        case pd.Index():
            return "index", [values_of(value), value.name]
        case pd.Series():
            return "series", [values_of(value), value.index, value.name]
        case pd.DataFrame() if value.columns.is_unique:
            return "table", [value.index, list(value), *(values_of(value[c]) for c in value)]
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case datetime.datetime() | np.datetime64():
            zone = getattr(getattr(value, "tzinfo", None), "key", None)
            return "timestamp", [pd.Timestamp(value).isoformat(), zone]
        case datetime.timedelta() | np.timedelta64():
            return "duration", [pd.Timedelta(value).value]
        case pd.Period():
            return "period", [str(value), value.freqstr]
        case datetime.date():
            return "date", [value.isoformat()]
        case Decimal() | UUID():
            return "uuid" if isinstance(value, UUID) else "decimal", [str(value)]
        case bytes():
            return "bytes", [value.hex()]
        case range() if len(value) < _LONGEST_RANGE:
            return "list", list(value)
    return ("missing", []) if value is pd.NA else None


def _write(value: Any, out: Writer) -> Json:
    """Write a value as plain JSON, as an array, as ``{kind: parts}``, or failing those as code."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if type(value) is float and not math.isfinite(value):
        return {"number": NUMBER.write(value, out)}
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is np.ndarray and value.dtype.kind in "biufmM":
        return {"array": out.array(value)}
    described = _parts(value)
    if described is None:
        return out.code(value)
    kind, parts = described
    return {kind: [_write(part, out) for part in parts]}


def _read(found: Json, file: Reader) -> Any:
    if type(found) is not dict:
        require(type(found) is not list, "a value has no kind")
        return found
    if "code" in found:
        return file.code(found)
    ((name, content),) = found.items()
    if name == "number":
        return NUMBER.read(content, file)
    if name == "array":
        return file.array(content)
    parts = [_read(part, file) for part in expect(content, list)]
    if name in _COLLECTIONS:
        return _COLLECTIONS[name](parts)
    # A range takes no room in a file, so nothing may be stretched to its length.
    if name == "series" or (name == "table" and len(parts) > 2):
        stored = parts[0] if name == "series" else parts[-1]
        require(isinstance(stored, (np.ndarray, pd.Categorical)), f"a {name} has no values")
    elif name == "levels":
        require(all(len(level) < _LONGEST_LEVEL for level in parts), "an index is too long")
    return _BUILDERS[name](*parts)


VALUE = Codec(_write, _read)
_BY_NAME = by_name(VALUE)


def write_attributes(owner: object, own: Collection[str], out: Writer) -> Json:
    """Write the public attributes that a user, or a subclass, has added to the ``own`` ones."""
    added = {k: v for k, v in vars(owner).items() if k not in own and k[0] != "_"}
    for name, value in added.items():
        if out.watch is not None and not _is_tuning_table(name, value):
            out.watch.check(f"The attribute {name!r}", value)
    return _BY_NAME.write(added, out)


def _is_tuning_table(name: str, value: object) -> bool:
    """Whether this is ``fit_khan_shaw``'s table, which may be as long as the data by chance."""
    if name != "tuning" or not isinstance(value, pd.DataFrame):
        return False
    headings = (*value.index.names, *value.columns)
    by_cross_validation = headings[-4:] == ("alpha", "mean", "se", "n_selected")
    return by_cross_validation or headings == ("censoring_penalty", "aicc")


def read_attributes(owner: object, found: Json, own: Collection[str], file: Reader) -> None:
    """Set the attributes that ``write_attributes`` wrote. None may be private, or our own."""
    added = _BY_NAME.read(found, file)
    require(not any(k in own or k[:1] == "_" for k in added), "it sets our own attributes")
    vars(owner).update(added)
