"""Fixing the parts of a formula's expression that read no column.

`age - table.age.mean()` keeps the mean and not the table, which could change later, and which a
saved file would hold.
"""

from __future__ import annotations

import ast
import copy
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

TABLES = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)
_CONTAINERS = (*TABLES, list, tuple, dict, set)
_OPERATIONS = (ast.Call, ast.Attribute, ast.Subscript, ast.BinOp, ast.UnaryOp, ast.Compare)


def fold_constants(tree: ast.AST, objects: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Evaluate the parts that read no column. Return the source, and the objects it still names."""
    folder = _Folder(dict(objects))
    tree = folder.visit(tree)
    return ast.unparse(tree), {
        name: copy.copy(value) if isinstance(value, _CONTAINERS) else value
        for name, value in folder.objects.items()
        if name in _names(tree)
    }


def _names(node: ast.AST) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


class _Folder(ast.NodeTransformer):
    """Replaces each largest part that reads no column by an alias for its value."""

    def __init__(self, objects: dict[str, Any]) -> None:
        self.objects = objects

    def visit(self, node: ast.AST) -> Any:
        if isinstance(node, _OPERATIONS) and self._is_constant(_names(node)):
            with suppress(Exception):  # evaluating the whole expression reports it
                value = eval(ast.unparse(node), dict(self.objects))
                if isinstance(value, _CONTAINERS) or pd.api.types.is_scalar(value):
                    alias = f"_constant{len(self.objects)}"
                    self.objects[alias] = value
                    return ast.Name(alias, ast.Load())
        return self.generic_visit(node)

    def _is_constant(self, names: set[str]) -> bool:
        """Whether these are all the caller's objects, and one of them is data."""
        return names <= set(self.objects) and not all(
            callable(self.objects[name]) or isinstance(self.objects[name], ModuleType)
            for name in names
        )
