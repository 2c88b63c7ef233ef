"""Checks of scalar arguments, and wording shared by error messages."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Iterable
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np


def listing(values: Iterable[Any], limit: int = 5) -> str:
    """Write out the first ``limit`` values for a message, with an ellipsis if there are more."""
    head = [v.item() if isinstance(v, np.generic) else v for v in islice(values, limit + 1)]
    return ", ".join(map(repr, head[:limit])) + (", ..." if len(head) > limit else "")


def suggestion(name: object, known: Iterable[object], cutoff: float = 0.6) -> str:
    """Return a sentence with the nearest known name, or "" if none is as similar as ``cutoff``."""
    lowered = {str(candidate).lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=cutoff)
    return f" Did you mean {lowered[nearest[0]]!r}?" if nearest else ""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Require the argument ``name`` to be one of these strings."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices, 20)}; got {value!r}.")


def check_number(
    name: str, value: Any, low: float, high: float = np.inf, *, closed: bool = False
) -> float:
    """Require a finite number between the limits, which count as inside if ``closed``."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if real else np.nan
    inside = low <= number <= high if closed else low < number < high
    if not (np.isfinite(number) and inside):
        if high == np.inf:
            wanted = f"at least {low:g}" if closed else f"above {low:g}"
        else:
            wanted = f"from {low:g} to {high:g}" if closed else f"above {low:g} and below {high:g}"
        raise ValueError(f"{name} must be a finite number {wanted}; got {value!r}.")
    return number


def check_count(name: str, value: Any, low: int = 1, most: float = np.inf) -> int:
    """Require a whole number from ``low`` to ``most``, and return it as an int."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < low:
        raise ValueError(f"{name} must be a whole number, at least {low}; got {value!r}.")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most:,.0f}; got {value:,}.")
    return int(value)
