"""Two-way, type-checked translations between Python values and JSON.

The file's schema is built by nesting these. For example, ``record(Screen, method=TEXT,
keep=optional(INTEGER))`` writes those two attributes of a ``Screen``, and on reading checks their
types and calls ``Screen(method=..., keep=...)``. Fields are written in the order that they are
given, and arrays are numbered as they are written, so that order is part of the format.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from survaft.saving.archive import Json, Reader, Writer, require

_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


class Codec(NamedTuple):
    """How to write one kind of value and read it back, and whether a record must have it."""

    write: Callable[[Any, Writer], Json]
    read: Callable[[Json, Reader], Any]
    required: bool = True


def expect(found: Json, kind: type) -> Json:
    """Return what the file holds, if it has exactly this type."""
    require(type(found) is kind, f"a {type(found).__name__} stands where a {kind.__name__} belongs")
    return found


def _plain(kind: type) -> Codec:
    return Codec(lambda value, _: kind(value), lambda found, _: expect(found, kind))


def _write_number(value: float, _: Writer) -> Json:
    """Write a float. JSON has no infinities or NaN, so those become text."""
    return float(value) if math.isfinite(value) else _NOT_FINITE[str(float(value))]


def _read_number(found: Json, _: Reader) -> float:
    if type(found) is int or found in _NOT_FINITE.values():
        return float(found)
    return float(expect(found, float))


TEXT = _plain(str)
FLAG = _plain(bool)
INTEGER = _plain(int)
NUMBER = Codec(_write_number, _read_number)


def optional(codec: Codec) -> Codec:
    """Extend a codec to None."""
    return Codec(
        lambda value, out: None if value is None else codec.write(value, out),
        lambda found, file: None if found is None else codec.read(found, file),
    )


def added(codec: Codec) -> Codec:
    """Mark a field that older files lack. The record's builder then uses its own default."""
    return codec._replace(required=False)


def listed(codec: Codec, kind: Callable[[Any], Any] = list) -> Codec:
    """Return the codec of a sequence of such values, which is read back as a ``kind``."""
    return Codec(
        lambda values, out: [codec.write(value, out) for value in values],
        lambda found, file: kind(codec.read(each, file) for each in expect(found, list)),
    )


def by_name(codec: Codec) -> Codec:
    """Return the codec of a dict from text to such values."""
    return Codec(
        lambda values, out: {name: codec.write(value, out) for name, value in values.items()},
        lambda found, file: {name: codec.read(v, file) for name, v in expect(found, dict).items()},
    )


def array(dtype: type, *sizes: str | None) -> Codec:
    """Return the codec of an array with this type, and an axis for each of the ``sizes``.

    An axis has any length if its size is None. Otherwise it has the length that its name, such as
    "rows", has everywhere in the file.
    """
    stored = np.dtype(np.int64 if dtype is np.intp else dtype)

    def read(found: Json, file: Reader) -> np.ndarray:
        values = file.array(found)
        require(values.dtype == stored and values.ndim == len(sizes), f"{found} has the wrong type")
        for name, size in zip(sizes, values.shape, strict=True):
            agrees = name is None or file.sizes.setdefault(name, size) == size
            require(agrees, f"{found} has the wrong number of {name}")
        return values.astype(dtype, copy=False)

    return Codec(lambda values, out: out.array(np.asarray(values, stored)), read)


def record(
    build: Callable[..., Any],
    parts: Callable[[Any], dict[str, Any]] | None = None,
    /,
    **fields: Codec,
) -> Codec:
    """Return the codec of an object with these fields, which ``build`` takes by keyword.

    Each field is the object's attribute of that name, unless ``parts`` gives it.
    """

    def write(value: Any, out: Writer) -> Json:
        given = {} if parts is None else parts(value)
        return {
            name: codec.write(given[name] if name in given else getattr(value, name), out)
            for name, codec in fields.items()
        }

    def read(found: Json, file: Reader) -> Any:
        present = expect(found, dict).keys()
        missing = [name for name, codec in fields.items() if codec.required and name not in present]
        require(not missing, f"it lacks the field {min(missing, default='')!r}")
        return build(
            **{k: codec.read(found[k], file) for k, codec in fields.items() if k in present}
        )

    return Codec(write, read)


def checked(codec: Codec, holds: Callable[[Any], object], what: str) -> Codec:
    """Extend a codec to refuse a value for which ``holds`` is false. ``what`` names it."""

    def read(found: Json, file: Reader) -> Any:
        value = codec.read(found, file)
        require(holds(value), f"its {what} cannot be right")
        return value

    return Codec(codec.write, read)


def one_of(**kinds: tuple[type, Codec]) -> Codec:
    """Return the codec of an object of one of these classes, written under its kind's name.

    An object of any other class is the user's own, and is stored as code.
    """
    names = {cls: name for name, (cls, _) in kinds.items()}

    def write(value: Any, out: Writer) -> Json:
        name = names.get(type(value))
        if name is None:
            return {"kind": "code", **out.code(value)}
        return {"kind": name, **kinds[name][1].write(value, out)}

    def read(found: Json, file: Reader) -> Any:
        name = expect(expect(found, dict)["kind"], str)
        return file.code(found) if name == "code" else kinds[name][1].read(found, file)

    return Codec(write, read)


def kind(cls: type, **fields: Codec) -> tuple[type, Codec]:
    """Return an entry for ``one_of``: a class, and the record of these attributes of it."""
    return cls, record(cls, None, **fields)
