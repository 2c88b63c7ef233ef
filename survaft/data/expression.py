"""The Python expressions inside a formula, kept in a form that can be pickled and run again."""

from __future__ import annotations

import ast
import builtins
import importlib
import pickle
from collections.abc import Callable, Collection, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from survaft._by_value import dumps
from survaft._checks import suggestion
from survaft.data.columns import plain_column
from survaft.data.constants import TABLES, fold_constants

_MISSING_AWARE = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_ABSENT = object()
unpickle: ContextVar[Callable[[bytes], Any]] = ContextVar("unpickle", default=pickle.loads)
"""How a pickled expression's objects are read."""


@dataclass(frozen=True)
class Categorical:
    """What ``C(data, contrast, levels)`` returns inside a formula."""

    data: Any
    contrast: Any = None
    levels: Any = None


class Remembered:
    """A patsy stateful transform, such as a spline, that learns on its first call."""

    def __init__(self, transform: Any) -> None:
        self.transform = transform
        self.learnt = False

    # patsy's objects refuse to be pickled, but what they have learnt is plain numbers.
    def __getstate__(self) -> tuple[type, dict[str, Any]]:
        return type(self.transform), vars(self.transform)

    def __setstate__(self, state: tuple[type, dict[str, Any]]) -> None:
        self.transform, self.learnt = state[0](), True
        vars(self.transform).update(state[1])

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not self.learnt:
            self.transform.memorize_chunk(*args, **kwargs)
            self.transform.memorize_finish()
            self.learnt = True
            # patsy sums in long doubles, which differ between machines and cannot be saved.
            for name, value in vars(self.transform).items():
                if getattr(value, "dtype", None) == np.longdouble:
                    setattr(self.transform, name, value.astype(float))
        return self.transform.transform(*args, **kwargs)


@dataclass(frozen=True)
class Module:
    name: str


class Expression:
    """One factor of a formula, with its names resolved to columns and to the caller's objects."""

    _optional: frozenset[str] = frozenset()
    """The aliases of the columns whose missing values the expression deals with itself."""

    def __init__(self, code: str, columns: Collection[str], scope: Mapping[str, Any]) -> None:
        self.code = code
        try:
            tree = ast.parse(code.strip(), mode="eval")
        except SyntaxError as error:
            raise ValueError(
                f"Cannot read {code!r} in the formula. Quote an unusual column name as Q('name')."
            ) from error
        binder = _Binder(tree, columns, scope)
        tree = binder.visit(tree)
        self._aliases = binder.aliases
        self._source, objects = fold_constants(tree, binder.objects)
        self._objects = {
            name: Module(value.__name__) if isinstance(value, ModuleType) else value
            for name, value in objects.items()
        }
        self.column = next((c for c, a in self._aliases.items() if a == self._source), None)
        """The column's name, if the expression is nothing more than a column."""
        self._optional = frozenset(
            name.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Call) and _called(node, binder.objects) in _MISSING_AWARE
            for name in ast.walk(node)
            if isinstance(name, ast.Name)
        )

    @classmethod
    def of_column(cls, name: str) -> Expression:
        expression = cls(f"Q({name!r})", [name], {})
        expression.code = name
        return expression

    @classmethod
    def restored(
        cls,
        code: str,
        columns: list[str],
        required: list[str],
        source: str,
        objects: dict[str, Any],
    ) -> Expression:
        """From source that calls its columns _column0, _column1 and so on."""
        self = cls.__new__(cls)
        self.code, self._source, self._objects = code, source, objects
        self._aliases = {column: f"_column{k}" for k, column in enumerate(columns)}
        self.column = next((c for c, a in self._aliases.items() if a == source), None)
        self._optional = frozenset(a for c, a in self._aliases.items() if c not in required)
        return self

    # The caller's functions go by value, so that a lambda or a notebook's function can be saved.
    def __getstate__(self) -> dict[str, Any]:
        source, objects = self.without_coding()
        return vars(self) | {"_source": source, "_objects": dumps(objects)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _objects=unpickle.get()(state["_objects"]))

    def without_coding(self) -> tuple[str, dict[str, Any]]:
        """The source and its objects, less the contrast and levels of C(): the design has those."""
        tree = ast.parse(self._source, mode="eval").body
        if isinstance(tree, ast.Call) and self._objects.get(ast.unparse(tree.func)) is Categorical:
            tree.args = tree.args[:1]
            tree.keywords = [keyword for keyword in tree.keywords if keyword.arg == "data"]
        used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        return ast.unparse(tree), {name: v for name, v in self._objects.items() if name in used}

    @property
    def columns(self) -> list[str]:
        return list(self._aliases)

    @property
    def required(self) -> list[str]:
        """The columns that a row cannot do without."""
        return [column for column, alias in self._aliases.items() if alias not in self._optional]

    def check_holds_no_rows(self, n_rows: int) -> None:
        """Values from outside the frame would not follow its rows, and would be saved."""
        for value in self._objects.values():
            if isinstance(value, TABLES) and np.shape(value)[:1] == (n_rows,):
                raise ValueError(
                    f"{self.code} uses a value for every row from outside the data. Make it a "
                    "column of the data, and name the column alone."
                )

    def evaluate(self, frame: pd.DataFrame) -> Any:
        namespace = {
            name: importlib.import_module(value.name) if isinstance(value, Module) else value
            for name, value in self._objects.items()
        }
        for column, alias in self._aliases.items():
            namespace[alias] = plain_column(frame[column]).reset_index(drop=True).copy()
        try:
            with np.errstate(all="ignore"):  # the caller reports bad values, with their rows
                return eval(self._source, namespace)
        except MemoryError:
            raise
        except Exception as error:
            text = [c for c, alias in self._aliases.items() if namespace[alias].dtype.kind == "O"]
            hint = f" (The column {text[0]!r} holds text or categories.)" if text else ""
            raise ValueError(
                f"Cannot evaluate {self.code} in the formula: {error}{hint}"
            ) from error


def _called(node: ast.Call, objects: dict[str, Any]) -> str:
    function = objects.get(getattr(node.func, "id", ""))
    return str(getattr(node.func, "attr", getattr(function, "__name__", "")))


class _Binder(ast.NodeTransformer):
    """Replaces columns and stateful transforms by aliases, so that `C(C)` or `np.log(np)` work."""

    def __init__(self, tree: ast.AST, columns: Collection[str], scope: Mapping[str, Any]) -> None:
        self.known, self.scope = columns, scope
        self.aliases: dict[str, str] = {}
        self.objects: dict[str, Any] = {}
        self.local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        self.local |= {
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self.local:
            return node
        if node.id in self.known:
            return self._column(node.id)
        return self._object(self._lookup(node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if ast.unparse(node) in self.known:
            return self._column(ast.unparse(node))
        if isinstance(node.value, ast.Name) and node.value.id not in self.local:
            owner = self._find(node.value.id)
            is_column = node.value.id in self.known
            if isinstance(owner, ModuleType) and (hasattr(owner, node.attr) or not is_column):
                return ast.Attribute(self._object(owner), node.attr, ast.Load())
            if owner is _ABSENT and not is_column:
                self._lookup(ast.unparse(node))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = ast.unparse(node.func)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            quoted = str(node.args[0].value)
            if quoted in self.known:
                return self._column(quoted)
            return self._object(self._lookup(quoted))
        function = self._function(name)
        if function is _ABSENT:
            return self.generic_visit(node)
        if hasattr(function, "__patsy_stateful_transform__"):
            function = Remembered(function.__patsy_stateful_transform__())
        node.func = ast.Constant(None)
        self.generic_visit(node)
        node.func = self._object(function)
        return node

    def _function(self, name: str) -> Any:
        """What a called name means. A column or variable that shares it cannot be called."""
        import patsy.builtins

        head, _, rest = name.partition(".")
        function = self._find(head)
        if rest:
            # Of dotted names, only patsy's own need special treatment.
            function = getattr(function, rest, None) if function is patsy else _ABSENT
        elif head in self.local:
            return _ABSENT
        elif not callable(function):
            function = self._default(name)
            if function is _ABSENT:
                raise ValueError(f"The formula calls {name}(), but there is no such function.")
        return Categorical if function is patsy.builtins.C else function

    def _default(self, name: str) -> Any:
        import patsy.builtins

        if name in patsy.builtins.__all__:
            return getattr(patsy.builtins, name)
        return {"np": np, "pd": pd}.get(name, getattr(builtins, name, _ABSENT))

    def _find(self, name: str) -> Any:
        return self.scope[name] if name in self.scope else self._default(name)

    def _lookup(self, name: str) -> Any:
        value = self._find(name)
        if value is _ABSENT:
            raise ValueError(
                f"The formula names {name!r}, which is not a column of the data."
                + suggestion(name, self.known)
            )
        return value

    def _column(self, name: str) -> ast.Name:
        return ast.Name(self.aliases.setdefault(name, f"_column{len(self.aliases)}"), ast.Load())

    def _object(self, value: Any) -> ast.Name:
        alias = f"_object{len(self.objects)}"
        self.objects[alias] = value
        return ast.Name(alias, ast.Load())
