"""Parsing formulas: patsy's language, plus `Surv(time, event)` and `.`.

Sums are split here, and only the summands that are not a bare column go to patsy, whose parser
cannot take thousands of terms.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from survaft._checks import suggestion
from survaft.data.expression import Expression

Term = tuple[str, ...]
"""The names of a term's factors."""

_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[\w.]+|\S""")
_MAX_CROSSED = 200


@dataclass(frozen=True)
class Formula:
    """A parsed formula. A factor with no entry in ``expressions`` is the column of that name."""

    terms: list[Term]
    expressions: dict[str, Expression]
    drops_intercept: bool = False
    time: Expression | None = None
    event: Expression | None = None
    response_name: str = "Surv(time, event)"


def parse_formula(
    text: str, columns: list[str], scope: Mapping[str, Any], *, not_in_dot: Collection[str] = ()
) -> Formula:
    """Read a formula against these columns and the caller's namespace."""
    sides = list(_split(text, "~")) if isinstance(text, str) else []
    if len(sides) != 2:
        raise ValueError(f"A formula looks like 'Surv(time, event) ~ age + sex'; got {text!r}.")
    left, right = sides[0][1], sides[1][1]
    reader = _TermReader(set(columns), scope)
    time, event = _parse_response(left, reader)
    taken = {*time.columns, *(event.columns if event else ()), *not_in_dot}

    summands = list(_split(right, "+-"))
    if not summands[0][1] and len(summands) > 1:
        del summands[0]  # a leading sign
    if any(not summand for _, summand in summands):
        raise ValueError(f"The right side of the formula has an empty term: {right!r}.")
    # A column with a main effect of its own, or one that is subtracted, is not part of the dot.
    for sign, summand in summands:
        for term in reader.terms(summand):
            if len(term) == 1 and term != (".",):
                factor = reader.expressions.get(term[0])
                taken.update(factor.columns if factor else term)
            elif sign == "-" and term == (".",):
                raise ValueError("The dot cannot be subtracted in a formula.")
    rest = [column for column in columns if column not in taken]

    terms: dict[frozenset[str], Term] = {}
    drops_intercept = False
    for sign, summand in summands:
        if summand in ("0", "1"):
            drops_intercept = (summand == "0") == (sign == "+")
        for term in reader.expand(summand, rest):
            if sign == "+":
                terms.setdefault(frozenset(term), term)
            else:
                terms.pop(frozenset(term), None)
    used = {name for term in terms for name in term}
    expressions = {name: e for name, e in reader.expressions.items() if name in used}
    return Formula(list(terms.values()), expressions, drops_intercept, time, event, left)


def _split(text: str, operators: str) -> Iterator[tuple[str, str]]:
    """The pieces between operators outside brackets and quotes, each with the one before it."""
    depth, start, sign = 0, 0, "+"
    for token in _TOKEN.finditer(text):
        word = token.group()
        depth += (word in "([{") - (word in ")]}")
        if depth == 0 and len(word) == 1 and word in operators:
            yield sign, text[start : token.start()].strip()
            start, sign = token.end(), word
    if depth:
        raise ValueError(f"The formula has unbalanced brackets: {text!r}.")
    yield sign, text[start:].strip()


def _parse_response(left: str, reader: _TermReader) -> tuple[Expression, Expression | None]:
    try:
        call = ast.parse(left, mode="eval").body
    except SyntaxError:
        call = None
    if not isinstance(call, ast.Call) or ast.unparse(call.func) != "Surv":
        raise ValueError(
            f"The left side of the formula must be Surv(time, event); got {left!r}. Give the time "
            "on its own scale, and quote an unusual column name as Q('name')."
        )
    given = dict(zip(["time", "event"], call.args, strict=False))
    given.update({keyword.arg or "": keyword.value for keyword in call.keywords})
    if len(call.args) > 2 or len(given) != len(call.args) + len(call.keywords):
        given["time2"] = call
    if "time" not in given or set(given) - {"time", "event"}:
        raise ValueError(
            f"Only right-censored data, Surv(time, event), are supported; got {left}. "
            "Start-stop, left-truncated and interval-censored data are not supported."
        )
    read = {key: reader.expression(ast.unparse(node)) for key, node in given.items()}
    return read["time"], read.get("event")


class _TermReader:
    def __init__(self, columns: set[str], scope: Mapping[str, Any]) -> None:
        self.columns, self.scope = columns, scope
        self.expressions: dict[str, Expression] = {}

    def expression(self, code: str) -> Expression:
        expression = Expression(code, self.columns, self.scope)
        if not expression.columns:
            raise ValueError(
                f"The formula names {code!r}, which is not a column of the data."
                + suggestion(code, self.columns)
            )
        return expression

    def terms(self, summand: str) -> list[Term]:
        if summand == "." or (summand in self.columns and summand.isidentifier()):
            return [(summand,)]
        import patsy

        try:
            parsed = patsy.ModelDesc.from_formula(summand).rhs_termlist
        except patsy.PatsyError as error:
            raise ValueError(f"Cannot read {summand!r} in the formula: {error.message}") from error
        terms = [tuple(factor.name() for factor in term.factors) for term in parsed]
        for name in {name for term in terms for name in term} - {"."}:
            if name not in self.columns and name not in self.expressions:
                self.expressions[name] = self.expression(name)
        return [term for term in terms if term]

    def expand(self, summand: str, rest: list[str]) -> list[Term]:
        """The summand's terms, with the dot standing for the columns in ``rest``."""
        if summand == ".":
            return [(column,) for column in rest]
        if "." not in _TOKEN.findall(summand) or all("." not in t for t in self.terms(summand)):
            return self.terms(summand)
        if not 0 < len(rest) <= _MAX_CROSSED:
            raise ValueError(
                f"The dot in {summand!r} stands for {len(rest)} columns. Inside an interaction or "
                f"brackets it may stand for 1 to {_MAX_CROSSED}."
            )
        spelt = " + ".join(c if c.isidentifier() else f"Q({c!r})" for c in rest)
        return self.terms(re.sub(r"(?<![\w.)\]'\"])\.(?![\w.])", lambda _: f"({spelt})", summand))
