"""Finding what each name in a formula's expression stands for."""

from __future__ import annotations

import ast
import builtins
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import suggestion
from survaft._limits import check_size
from survaft.data.bases import extended_bs
from survaft.data.spellings import EQUIVALENTS, NAMES, TRANSFORMS

_ABSENT = object()


@dataclass(frozen=True)
class Categorical:
    """What ``C(data, contrast, levels)`` returns inside a formula."""

    data: Any
    contrast: Any = None
    levels: Any = None


class Remembered:
    """A patsy stateful transform, such as a spline, that learns on its first call."""

    n_calls = 0

    def __init__(self, transform: Any) -> None:
        self.transform = transform
        self.learnt = False

    # patsy's objects refuse to be pickled, but what they have learnt is plain numbers.
    def __getstate__(self) -> tuple[type, dict[str, Any]]:
        return type(self.transform), vars(self.transform)

    def __setstate__(self, state: tuple[type, dict[str, Any]]) -> None:
        transform_class, attributes = state
        self.transform = transform_class()
        self.learnt = True
        vars(self.transform).update(attributes)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self.n_calls += 1
        if not self.learnt:
            _check_basis_size(args, kwargs)
            self.transform.memorize_chunk(*args, **kwargs)
            self.transform.memorize_finish()
            self.learnt = True
            # patsy sums in long doubles, which differ between machines and cannot be saved.
            for name, value in vars(self.transform).items():
                if getattr(value, "dtype", None) == np.longdouble:
                    setattr(self.transform, name, value.astype(float))
        if type(self.transform).__module__ == "patsy.splines":
            return extended_bs(self.transform, *args, **kwargs)
        return self.transform.transform(*args, **kwargs)


def _check_basis_size(args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """Refuse a basis too large for memory. A whole-number argument is its ``df`` or degree."""
    arguments = (*args[1:], kwargs.get("df"), kwargs.get("degree"))
    counts = [each for each in arguments if type(each) is int]
    if len(args) > 1 and all(np.ndim(each) == 2 for each in args):  # te() multiplies its bases
        counts.append(math.prod(np.shape(each)[1] for each in args))
    if counts and args:
        width = max(counts)
        n_rows = np.shape(args[0])[0] if np.ndim(args[0]) else 1
        n_bytes = 24.0 * width * (width + n_rows)  # three copies of the basis, and of a square
        check_size(f"a basis of {width:,} columns", "Use a lower df", n_bytes=n_bytes)


def _no_such_function(name: str) -> str:
    instead = f" {EQUIVALENTS[name]}" if name in EQUIVALENTS else ""
    return f"The formula calls {name}(), but there is no such function.{instead}"


_CALLED_ONLY = {"factor": Categorical, "strata": Categorical, **TRANSFORMS}
"""Names that mean something only when they are called, so that variables may share them."""


class Binder(ast.NodeTransformer):
    """Replaces columns and stateful transforms by aliases, so that `C(C)` or `np.log(np)` work."""

    def __init__(self, tree: ast.AST, columns: Collection[str], scope: Mapping[str, Any]) -> None:
        self.known = columns
        self.scope = scope
        self.aliases: dict[str, str] = {}
        self.objects: dict[str, Any] = {}
        # The names that the expression binds itself, in a lambda or a comprehension.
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
        elif name in TRANSFORMS and function is TRANSFORMS[name]:
            if node.args[1:] and {"df", "degree"} & {keyword.arg for keyword in node.keywords}:
                raise ValueError(f"{name}() takes one column. Give each a term of its own.")
            function = Remembered(TRANSFORMS[name]())
        elif name == "log" and function is np.log and len(node.args) + len(node.keywords) > 1:
            raise ValueError("log() takes no base. Use log2() or log10().")
        elif name in ("pmin", "pmax") and function is NAMES[name] and len(node.args) != 2:
            raise ValueError(f"{name}() takes two values here. Nest it for more.")
        elif name in ("factor", "strata") and function is Categorical:
            if any(keyword.arg != "levels" for keyword in node.keywords) or node.args[2:]:
                raise ValueError(f"Here {name}() takes a column, and at most its levels.")
            node.keywords += [ast.keyword("levels", levels) for levels in node.args[1:]]
            del node.args[1:]
        # Only the arguments are visited, so that a column cannot take the function's place.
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
            if function is _ABSENT and name in EQUIVALENTS:
                raise ValueError(_no_such_function(name))
            if getattr(function, "__name__", "") not in ("patsy", "patsy.builtins"):
                return _ABSENT
            for attribute in rest.split("."):
                function = getattr(function, attribute, _ABSENT)
        elif head in self.local:
            return _ABSENT
        elif not callable(function):
            function = _CALLED_ONLY.get(name) or self._default(name)
            if function is _ABSENT:
                raise ValueError(_no_such_function(name))
        return Categorical if function is patsy.builtins.C else function

    def _default(self, name: str) -> Any:
        """Look a name up in patsy, then among the usual modules and R's names, then in Python."""
        import patsy.builtins

        if name in patsy.builtins.__all__:
            return getattr(patsy.builtins, name)
        return {"np": np, "pd": pd, "patsy": patsy, **NAMES}.get(
            name, getattr(builtins, name, _ABSENT)
        )

    def _find(self, name: str) -> Any:
        """Look a name up in the caller's scope and then the defaults, or return ``_ABSENT``."""
        return self.scope[name] if name in self.scope else self._default(name)

    def _lookup(self, name: str) -> Any:
        """Return the object that a name stands for, or raise an error that suggests a column."""
        value = self._find(name)
        if value is _ABSENT:
            raise ValueError(
                f"The formula names {name!r}, which is not a column of the data."
                + suggestion(name, self.known)
            )
        return value

    def _column(self, name: str) -> ast.Name:
        """Return the alias of a column, which is the same wherever it appears."""
        return ast.Name(self.aliases.setdefault(name, f"_column{len(self.aliases)}"), ast.Load())

    def _object(self, value: Any) -> ast.Name:
        """Store an object under a new alias, and return the alias."""
        alias = f"_object{len(self.objects)}"
        self.objects[alias] = value
        return ast.Name(alias, ast.Load())
