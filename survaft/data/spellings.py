"""What R's users type in a formula, and what it means here."""

from __future__ import annotations

import ast
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from survaft.data.bases import NaturalSpline, Polynomial

ROW_TERMS = ("strata", "cluster", "offset")
TRANSFORMS = {"ns": NaturalSpline, "poly": Polynomial}
NAMES: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
    **{"ifelse": np.where, "pmin": np.minimum, "pmax": np.maximum},
    **{"TRUE": True, "FALSE": False},
}
"""R's functions and constants that a formula may use as they are."""
_FRAILTY = "There are no random effects: use cluster(x) for robust errors, or strata(x)."
EQUIVALENTS = {
    **dict.fromkeys(["frailty", "frailty.gamma", "frailty.gaussian", "frailty.t"], _FRAILTY),
    **dict.fromkeys(["pspline", "rcs", "nsk", "s"], "Use a natural spline, ns(x, df=4)."),
    **{name: f"{name}() must be a term of its own." for name in ROW_TERMS[1:]},
    "ridge": "Leave it out, and call fit_regularized(alpha, sa.Ridge(unpenalized=[...])).",
    "tt": "A time ratio does not change with time. Use strata(x), or see plot_residuals().",
    "relevel": "Use C(x, Treatment('level')).",
    "scale": "Use standardize(x).",
    "cut": "Use pd.cut(x, [...]).",
    "c": "Write a list in square brackets.",
    "interaction": "Use a:b, or strata(a, b).",
}
"""Advice for R's functions that a formula may not use."""


def check_operators(code: str, source: str, evaluate: Callable[[str], Any]) -> None:
    """Refuse the operators that mean one thing in R, and silently another in Python."""
    tree = ast.parse(source, mode="eval").body
    # Alone, ~x is -1 - x, which fits as R's !x does.
    alone = None
    if code.startswith("I(") and isinstance(tree, ast.Call) and tree.args:
        alone = tree.args[0]
    for node in ast.walk(tree):
        with suppress(NameError):  # a part of a comprehension cannot be evaluated by itself
            if node is not alone or not isinstance(node, ast.UnaryOp):
                _check_operator(code, node, lambda part: evaluate(ast.unparse(part)))


def _check_operator(code: str, node: ast.AST, value: Callable[[ast.AST], Any]) -> None:
    """Refuse this node if it is such an operator. ``value`` evaluates its operands."""

    def kind(part: ast.AST) -> str:
        return str(getattr(getattr(value(part), "dtype", None), "kind", ""))

    match node:
        case ast.BinOp(a, ast.BitXor(), b) if not (_is_logical(value(a)) and _is_logical(value(b))):
            raise ValueError(f"In {code}, ^ is Python's exclusive or. Write a power as **.")
        case ast.BinOp(a, ast.BitOr(), b) if not (_is_logical(value(a)) and _is_logical(value(b))):
            raise ValueError(
                f"In {code}, | is Python's or, and needs true or false on each side: put "
                "comparisons in brackets. There are no random effects: for dependent rows, pass "
                "cluster=."
            )
        case ast.BinOp(a, ast.Add(), b) if kind(a) == kind(b) == "b":
            raise ValueError(
                f"In {code}, + between true or false values is Python's or. Write | for that, or "
                "start with 0 + to count them."
            )
        case ast.UnaryOp(ast.Invert(), a) if kind(a) == "i":
            raise ValueError(f"In {code}, ~x on whole numbers is -1 - x. Write (x == 0).")
        case ast.Compare(_, [_, _, *_], [ast.BinOp(_, ast.BitAnd()), *_]):
            raise ValueError(f"In {code}, put brackets around the comparisons on each side of &.")


def _is_logical(value: Any) -> bool:
    """Whether an operand can be read as true or false: it has no number but 0, 1 and NaN."""
    if np.ndim(value) == 0:
        return type(value) is bool or not isinstance(value, (int, float, np.integer))
    return all(each in (0, 1) or each != each for each in set(np.ravel(value).tolist()))
