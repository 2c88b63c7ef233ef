"""Two-way, type-checked translations between Python values and JSON."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from survaft.saving.archive import Json, Reader, Writer, require

_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


class Codec(NamedTuple):
    write: Callable[[Any, Writer], Json]
    read: Callable[[Json, Reader], Any]
    required: bool = True


def expect(found: Json, kind: type) -> Json:
    require(type(found) is kind, f"a {type(found).__name__} stands where a {kind.__name__} belongs")
    return found


def _plain(kind: type) -> Codec:
    return Codec(lambda value, _: kind(value), lambda found, _: expect(found, kind))


TEXT, FLAG, INTEGER = _plain(str), _plain(bool), _plain(int)
NUMBER = Codec(
    lambda value, _: float(value) if math.isfinite(value) else _NOT_FINITE[str(float(value))],
    lambda found, _: float(
        found if type(found) is int or found in _NOT_FINITE.values() else expect(found, float)
    ),
)


def optional(codec: Codec) -> Codec:
    return Codec(
        lambda value, out: None if value is None else codec.write(value, out),
        lambda found, file: None if found is None else codec.read(found, file),
    )


def added(codec: Codec) -> Codec:
    """A field that older files lack. The record's builder then uses its own default."""
    return codec._replace(required=False)


def listed(codec: Codec, kind: Callable[[Any], Any] = list) -> Codec:
    return Codec(
        lambda values, out: [codec.write(value, out) for value in values],
        lambda found, file: kind(codec.read(each, file) for each in expect(found, list)),
    )


def by_name(codec: Codec) -> Codec:
    return Codec(
        lambda values, out: {name: codec.write(value, out) for name, value in values.items()},
        lambda found, file: {name: codec.read(v, file) for name, v in expect(found, dict).items()},
    )


def array(dtype: type, *sizes: str | None) -> Codec:
    """Each axis has any length (None), or the one that its name has everywhere in the file."""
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
    """An object with these fields. They are its attributes, unless ``parts`` gives them."""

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
    def read(found: Json, file: Reader) -> Any:
        value = codec.read(found, file)
        require(holds(value), f"its {what} cannot be right")
        return value

    return Codec(codec.write, read)


def one_of(**kinds: tuple[type, Codec]) -> Codec:
    """A record under the name of its kind. An object of any other class is the user's own code."""
    names = {cls: name for name, (cls, _) in kinds.items()}

    def write(value: Any, out: Writer) -> Json:
        if (name := names.get(type(value))) is None:
            return {"kind": "code", **out.code(value)}
        return {"kind": name, **kinds[name][1].write(value, out)}

    def read(found: Json, file: Reader) -> Any:
        name = expect(expect(found, dict)["kind"], str)
        return file.code(found) if name == "code" else kinds[name][1].read(found, file)

    return Codec(write, read)


def kind(cls: type, **fields: Codec) -> tuple[type, Codec]:
    return cls, record(cls, None, **fields)
