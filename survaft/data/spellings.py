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


def check_operators(code: str, source: str, evaluate: Callable[[str], Any]) -> None:
    """Refuse R's ^ and |, which Python would take as operations on the bits of whole numbers."""
    for node in ast.walk(ast.parse(source, mode="eval")):
        if not isinstance(node, ast.BinOp) or not isinstance(node.op, (ast.BitXor, ast.BitOr)):
            continue
        logical = True
        with suppress(NameError):  # a part of a comprehension cannot be evaluated alone
            logical = all(
                _is_logical(evaluate(ast.unparse(side))) for side in (node.left, node.right)
            )
        if logical:
            continue
        if isinstance(node.op, ast.BitXor):
            raise ValueError(f"In {code}, ^ is Python's exclusive or. Write a power as **.")
        raise ValueError(
            f"In {code}, | is Python's or, and needs true or false on each side: put comparisons "
            "in brackets. There are no random effects: for dependent rows, pass cluster=."
        )


def _is_logical(value: Any) -> bool:
    if np.ndim(value) == 0:
        return type(value) is bool or not isinstance(value, (int, float, np.integer))
    return all(each in (0, 1) or each != each for each in set(np.ravel(value).tolist()))
