"""How many terms a formula stands for, found without making them."""

from __future__ import annotations

import math
from typing import Any

from survaft._limits import check_size

_OPERATIONS_FOR_A_TERM = 1e8
"""The cost of expanding, coding and naming a term. The default limit allows 100,000 of them."""
_TOO_MANY = 10**30
"""Counts stop here, so that a power of a power stays a small number."""
_SHOWN = 60
"""The most characters of a summand that an error quotes."""


def check_term_count(summand: str) -> None:
    """Refuse a product or a power that would expand without end. Patsy's errors pass through."""
    from patsy.parse_formula import parse_formula

    if "*" not in summand and ":" not in summand:
        return
    count = _most_terms(parse_formula(summand))
    shown = summand if len(summand) <= _SHOWN else summand[:_SHOWN] + "..."
    check_size(
        f"The {count:,} terms of {shown!r}",
        "Cross fewer columns, or limit the order, as in (a + b + c)**2",
        operations=count * _OPERATIONS_FOR_A_TERM,
    )


def _most_terms(node: Any) -> int:
    """Return an upper limit on the number of terms under a node of patsy's parse tree."""
    if not node.args:
        return 1
    if node.type == "+" and len(node.args) == 2:  # a long sum leans left, too deep for recursion
        total = 0
        while node.type == "+" and len(node.args) == 2:
            total += _most_terms(node.args[1])
            node = node.args[0]
        return total + _most_terms(node)
    left = _most_terms(node.args[0])
    if node.type == "**":
        return _terms_of_power(left, str(getattr(node.args[1].token, "extra", "")))
    right = _most_terms(node.args[-1])
    counts = {"*": left + right + left * right, ":": left * right, "/": left + right}
    return min(counts.get(node.type, left), _TOO_MANY)


def _terms_of_power(n_terms: int, power: str) -> int:
    """Count the terms of (a + b + ...)**power: the ways to choose up to ``power`` of them."""
    total = 0
    for order in range(1, min(int(power) if power.isdigit() else 1, n_terms) + 1):
        total += math.comb(n_terms, order)
        if total > _TOO_MANY:
            return _TOO_MANY
    return total
