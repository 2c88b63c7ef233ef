"""A formula's expressions, as trees of columns, operators and listed functions.

Reading a tree builds the source from these lists alone, so nothing in a file can name anything
else. An expression that does not fit them is kept as Python source, and counts as code.
"""

from __future__ import annotations

import ast
import importlib
from functools import cache
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from survaft.data.binding import Categorical, Remembered
from survaft.data.expression import Expression, Module
from survaft.data.spellings import TRANSFORMS
from survaft.saving.archive import Json, OtherPythonError, Reader, RefusedError, Writer, require
from survaft.saving.codecs import TEXT, Codec, expect, listed
from survaft.saving.values import VALUE

NUMPY_FUNCTIONS = [
    "abs",
    "arccos",
    "around",
    "arcsin",
    "arcsinh",
    "arctan",
    "cbrt",
    "ceil",
    "clip",
    "column_stack",
    "cos",
    "digitize",
    "exp",
    "expm1",
    "float64",
    "floor",
    "int64",
    "interp",
    "isfinite",
    "isin",
    "isnan",
    "log",
    "log10",
    "log1p",
    "log2",
    "logical_and",
    "logical_not",
    "logical_or",
    "maximum",
    "minimum",
    "nan_to_num",
    "power",
    "reciprocal",
    "round",
    "sign",
    "sin",
    "sqrt",
    "square",
    "tan",
    "tanh",
    "where",
]
METHODS = [
    "abs",
    "astype",
    "between",
    "clip",
    "endswith",
    "eq",
    "fillna",
    "ge",
    "gt",
    "isin",
    "isna",
    "isnull",
    "le",
    "lower",
    "lt",
    "map",
    "mask",
    "max",
    "mean",
    "median",
    "min",
    "ne",
    "notna",
    "notnull",
    "quantile",
    "round",
    "startswith",
    "std",
    "strip",
    "upper",
    "where",
]
ATTRIBUTES = ["cat", "codes", "days", "dt", "month", "str", "values", "year"]
_TYPES = ("bool", "category", "float", "float64", "int", "int64", "str")
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.BitAnd: "&",
    ast.BitOr: "|",
    ast.BitXor: "^",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.USub: "-",
    ast.UAdd: "+",
    ast.Invert: "~",
}
_SPLINE = {"knots": "_all_knots", "constraints": "_constraints"}
_LEARNT = {
    "center": {"sum": "_sum", "count": "_count"},
    "standardize": {"mean": "current_mean", "squares": "current_M2", "count": "current_n"},
    "bs": {"knots": "_all_knots", "degree": "_degree"},
    "cr": _SPLINE,
    "cc": _SPLINE,
    "te": {"constraints": "_constraints"},
    "ns": {"knots": "knots"},
    "poly": {"centres": "centres", "norms": "norms"},
}
"""What each transform learns: its name in a file, and in patsy."""
_NAMES = listed(TEXT)
_MOST_BINS = 1000
"""The most bins that a file may ask ``cut`` for. That is far more levels than a model can use."""


@cache
def _functions() -> dict[str, Any]:
    """Return the functions that a tree may call, by their names in a file."""
    import patsy.builtins

    return {
        **{name: getattr(np, name) for name in NUMPY_FUNCTIONS},
        **{name: getattr(pd, name) for name in ("cut", "isna", "notna")},
        **{"I": patsy.builtins.I, "C": Categorical, "absolute": abs},
        **{each.__name__: each for each in (bool, float, int, str)},
    }


def _transform(name: str) -> Any:
    """Return the class of the stateful transform with this name, ours or patsy's."""
    import patsy.builtins

    return TRANSFORMS.get(name) or getattr(patsy.builtins, name).__patsy_stateful_transform__


def _write_object(value: Any, out: Writer) -> Json:
    """Write an object that an expression names: a function, a module, a transform or a value."""
    for name, function in _functions().items():
        if value is function:
            return {"function": name}
    if isinstance(value, Module):
        return {"module": value.name}
    for name, state in _LEARNT.items():
        if isinstance(value, Remembered) and type(value.transform) is _transform(name):
            learnt = {
                key: VALUE.write(getattr(value.transform, at), out) for key, at in state.items()
            }
            return {"function": name, "learnt": learnt}
    if out.watch is not None and not callable(value):  # code is searched as it is written
        out.watch.check("A value that the formula names", value)
    return {"value": VALUE.write(value, out)}


def _read_object(found: Json, file: Reader) -> Any:
    """Read what ``_write_object`` wrote. A function must be on the lists."""
    if "module" in found:
        file.refuse_unless_trusted(f"the module {found['module']!r}")
        return Module(found["module"])
    if "value" in found:
        try:
            return VALUE.read(found["value"], file)
        except OtherPythonError as error:
            return _Unavailable(str(error))
    name = found["function"]
    _check_listed("function", name, _LEARNT if "learnt" in found else _functions())
    if "learnt" not in found:
        return _functions()[name]
    remembered = Remembered(_transform(name)())
    remembered.learnt = True
    for key, at in _LEARNT[name].items():
        setattr(remembered.transform, at, VALUE.read(found["learnt"][key], file))
    if name == "bs":
        spline = remembered.transform
        require(0 <= spline._degree < len(spline._all_knots), "a spline has too few knots")
    return remembered


class _Unavailable:
    """Takes the place of a function that cannot run here, so that the summary still opens."""

    def __init__(self, reason: str) -> None:
        self._reason = reason

    def __call__(self, *args: object, **options: object) -> NoReturn:
        raise ValueError(self._reason)

    __getattr__ = __reduce__ = __call__


def _check_listed(what: str, name: Json, known: Any) -> None:
    if expect(name, str) not in known:
        raise RefusedError(f"This file's formula uses the {what} {name!r}, which is not listed.")


def _check_arguments(name: str, constants: list[Any]) -> None:
    """Refuse arguments with which ``astype`` or ``cut`` could be told to fill the memory."""
    if name == "astype":
        require(all(getattr(c, "__name__", c) in _TYPES for c in constants), "astype has no type")
    if name == "cut":
        require(
            not any(type(c) is int and c > _MOST_BINS for c in constants), "cut has too many bins"
        )


class _TreeWriter:
    """Writes an expression's syntax as a tree. Raises ``LookupError`` for what is not listed."""

    def __init__(self, columns: list[str], objects: dict[str, Any], out: Writer) -> None:
        self._columns = {f"_column{k}": column for k, column in enumerate(columns)}
        self._out = out
        self._objects = {
            name: importlib.import_module(value.name) if isinstance(value, Module) else value
            for name, value in objects.items()
        }

    def _is_constant(self, node: ast.AST) -> bool:
        return not any(isinstance(n, ast.Name) and n.id in self._columns for n in ast.walk(node))

    def _value(self, node: ast.AST) -> Any:
        return eval(ast.unparse(node), dict(self._objects))

    def write(self, node: ast.AST) -> Json:
        if self._is_constant(node):
            return _write_object(self._value(node), self._out)
        match node:
            case ast.Name(id=alias):
                return {"column": self._columns[alias]}
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return {"operator": _OPERATORS[type(op)], "of": self._operands(left, right)}
            case ast.UnaryOp(sign, operand):
                return {"operator": _OPERATORS[type(sign)], "of": self._operands(operand)}
            case ast.Attribute(owner, name) if name in ATTRIBUTES:
                return {"attribute": name, "of": self.write(owner)}
            case ast.Call(function, _, keywords) if all(keyword.arg for keyword in keywords):
                arguments = {
                    "arguments": [self._argument(each) for each in node.args],
                    "options": {each.arg: self._argument(each.value) for each in keywords},
                }
                if self._is_constant(function):
                    return {"call": self.write(function), **arguments}
                if isinstance(function, ast.Attribute) and function.attr in METHODS:
                    given = [*node.args, *(keyword.value for keyword in keywords)]
                    constants = [self._value(each) for each in given if self._is_constant(each)]
                    try:
                        _check_arguments(function.attr, constants)
                    except ValueError:
                        raise LookupError(function.attr) from None
                    return {"method": function.attr, "of": self.write(function.value), **arguments}
        raise LookupError(ast.unparse(node))

    def _operands(self, *nodes: ast.AST) -> list[Json]:
        return [self.write(node) for node in nodes]

    def _argument(self, node: ast.AST) -> Json:
        if isinstance(node, (ast.List, ast.Tuple)) and not self._is_constant(node):
            return {"list": self._operands(*node.elts)}
        return self.write(node)


class _TreeReader:
    """Builds an expression's source from a tree, and collects the objects that it names."""

    def __init__(self, columns: list[str], file: Reader) -> None:
        self._aliases = {column: f"_column{k}" for k, column in enumerate(columns)}
        self._file = file
        self.objects: dict[str, Any] = {}

    def source(self, found: Json) -> str:
        """Return a node's source. The file's text enters only as listed or checked names."""
        if "column" in expect(found, dict):
            return self._aliases[found["column"]]
        if found.keys() & {"function", "value", "module"}:
            alias = f"_object{len(self.objects)}"
            self.objects[alias] = _read_object(found, self._file)
            return alias
        if "operator" in found:
            _check_listed("operator", found["operator"], _OPERATORS.values())
            *left, right = map(self.source, expect(found["of"], list))
            require(len(left) <= 1, "an operator has too many operands")
            return _on_columns(f"({''.join(left)} {found['operator']} {right})")
        if "call" in found:
            function = found["call"]
            require(function.keys() & {"function", "value"}, "a call has no function")
            arguments = self._arguments(found, function.get("function", ""))
            return f"{self.source(function)}({_on_columns(arguments)})"
        what = "method" if "method" in found else "attribute"
        _check_listed(what, found[what], METHODS if what == "method" else ATTRIBUTES)
        member = f"{_on_columns(self.source(found['of']))}.{found[what]}"
        return f"{member}({self._arguments(found, found[what])})" if what == "method" else member

    def _arguments(self, found: Json, name: str) -> str:
        given = [("", each) for each in expect(found["arguments"], list)]
        given += expect(found["options"], dict).items()
        parts = []
        constants = []
        for key, each in given:
            require(not key or (key.isascii() and key.isidentifier()), "an option has no name")
            if "list" in expect(each, dict):
                text = f"[{', '.join(map(self.source, expect(each['list'], list)))}]"
            else:
                text = self.source(each)
                if text in self.objects:
                    constants.append(self.objects[text])
            parts.append(f"{key}={text}" if key else text)
        if not self._file.trusted:
            _check_arguments(name, constants)
        return ", ".join(parts)


def _on_columns(source: str) -> str:
    """Return the source, if it reads a column.

    Arithmetic on constants alone is done before saving. In a file it could be 9 ** 9 ** 9.
    """
    names = ast.walk(ast.parse(f"f({source})"))
    reads = any(isinstance(node, ast.Name) and node.id.startswith("_column") for node in names)
    require(reads, "a step of the formula reads no column")
    return source


def _write(expression: Expression, out: Writer) -> Json:
    source, objects = expression.without_coding()
    entry = {
        "text": expression.code,
        "columns": expression.columns,
        "required": expression.required,
    }
    try:
        tree = ast.parse(source, mode="eval").body
        return entry | {"tree": _TreeWriter(expression.columns, objects, out).write(tree)}
    except LookupError:
        written = {name: _write_object(value, out) for name, value in objects.items()}
        return entry | {"python": source, "objects": written}


def _read(found: Json, file: Reader) -> Expression:
    text = TEXT.read(expect(found, dict)["text"], file)
    columns, required = (_NAMES.read(found[key], file) for key in ("columns", "required"))
    if "tree" in found:
        reader = _TreeReader(columns, file)
        source = reader.source(found["tree"])
        return Expression.restored(text, columns, required, source, reader.objects)
    file.refuse_unless_trusted(f"the formula's term {text}")
    objects = {name: _read_object(each, file) for name, each in found["objects"].items()}
    return Expression.restored(text, columns, required, expect(found["python"], str), objects)


EXPRESSION = Codec(_write, _read)
