"""Parsing formulas: patsy's language, plus `Surv(time, event)` and `.`.

Sums are split here, and only the summands that are not a bare column go to patsy, whose parser
cannot take thousands of terms.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from survaft._checks import suggestion
from survaft.data.expression import Expression
from survaft.data.left_side import response_parts
from survaft.data.spellings import ROW_TERMS
from survaft.data.term_count import check_term_count

Term = tuple[str, ...]
"""The names of a term's factors."""

_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[\w.]+|\S""")
_QUOTED = re.compile(r"""(?<![\w.])Q\(\s*(['"])(?P<name>(?:(?!\1)[^\\])*)\1\s*\)""")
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
    row_terms: dict[str, list[Expression]] = field(default_factory=dict)
    """The arguments of strata(), cluster() and offset(), and any start as "entry"."""
    absorbed: list[Term] = field(default_factory=list)
    """Main effects that the strata stand for. Interactions are coded as if they were there."""
    notes: tuple[str, ...] = ()
    right: Expression | None = None
    """The upper end of an interval, whose lower end is ``time``."""

    @property
    def all_expressions(self) -> list[Expression]:
        """Those of both sides, and of the row terms."""
        outcomes = [each for each in (self.time, self.event, self.right) if each is not None]
        parts = [part for each in self.row_terms.values() for part in each]
        return [*outcomes, *self.expressions.values(), *parts]


def parse_formula(
    text: str, columns: list[str], scope: Mapping[str, Any], *, not_in_dot: Collection[str] = ()
) -> Formula:
    """Read a formula against these columns and the caller's namespace."""
    sides = list(_split(text, "~")) if isinstance(text, str) else []
    if len(sides) != 2:
        raise ValueError(f"A formula looks like 'Surv(time, event) ~ age + sex'; got {text!r}.")
    reader = _TermReader(set(columns), scope)
    left, right = sides[0][1], _QUOTED.sub(reader.one_spelling, sides[1][1])
    response = {
        name: reader.expression(ast.unparse(node)) for name, node in response_parts(left).items()
    }
    taken = {*(column for each in response.values() for column in each.columns), *not_in_dot}

    summands = list(_split(right, "+-"))
    if not summands[0][1] and len(summands) > 1:
        del summands[0]  # a leading sign
    if any(not summand for _, summand in summands):
        raise ValueError(f"The right side of the formula has an empty term: {right!r}.")
    # A column with a main effect of its own, or one that is subtracted, is not part of the dot.
    in_products: dict[str, str] = {}
    for sign, summand in summands:
        for term in reader.terms(summand):
            if len(term) == 1 and term != (".",):
                if sign == "+" and _is_product(term[0]):
                    in_products |= dict.fromkeys(reader.columns_of(term[0]), term[0])
                else:
                    taken.update(reader.columns_of(term[0]))
            elif sign == "-" and term == (".",):
                raise ValueError("The dot cannot be subtracted in a formula.")
    rest = [column for column in columns if column not in taken and column not in in_products]
    notes = tuple(
        f"The dot leaves out {column!r}, since {product} uses it. To keep its main effect, add "
        f"`+ {reader.spelt(column)}`; to silence this, add `- {reader.spelt(column)}`."
        for column, product in in_products.items()
        if column not in taken and any(summand == "." for _, summand in summands)
    )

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
    row_terms = {"entry": [response["entry"]]} if "entry" in response else {}
    kept: list[Term] = []
    absorbed: list[Term] = []
    for term in terms.values():
        special = [name for name in term if name in reader.row_terms]
        whole = len(term) == 1 or all(name.startswith("strata") for name in term)
        if whole and len(special) == len(term):
            absorbed += [(name,) for name in special]
        elif alone := [name for name in special if name not in reader.expressions]:
            raise ValueError(
                f"{alone[0]} must be a term of its own. Only strata() of one column can be in an "
                "interaction."
            )
        else:  # as in R, strata stratify wherever they stand
            absorbed += [(name,) for name in special]
            kept.append(term)
    for (name,) in (absorbed := list(dict.fromkeys(absorbed))):
        kind, parts = reader.row_terms[name]
        row_terms.setdefault(kind, []).extend(parts)
    if len(row_terms.get("cluster", ())) > 1:
        raise ValueError("A formula takes one cluster(), of one column: give the largest unit.")
    used = {name for term in kept for name in term}
    expressions = {name: e for name, e in reader.expressions.items() if name in used}
    absorbed = [term for term in absorbed if term[0] in used]
    return Formula(
        kept, expressions, drops_intercept, response["time"], response.get("event"), left,
        row_terms, absorbed, notes, response.get("right"),
    )  # fmt: skip


def _call(code: str) -> ast.Call | None:
    try:
        node = ast.parse(code, mode="eval").body
    except SyntaxError:
        return None
    return node if isinstance(node, ast.Call) else None


def _is_product(code: str) -> bool:
    """Whether this is a square or product of columns, which goes beside their main effects."""
    call = _call(code) if code.startswith(("I(", "np.square(")) else None
    match call.args if call else None:
        case [ast.BinOp(_, ast.Pow(), ast.Constant(int(power)))]:
            return power > 1
        case [ast.BinOp(left, ast.Mult(), right)]:
            return not isinstance(left, ast.Constant) and not isinstance(right, ast.Constant)
    return code.startswith("np.square(")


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


class _TermReader:
    def __init__(self, columns: set[str], scope: Mapping[str, Any]) -> None:
        self.columns, self.scope = columns, scope
        self.expressions: dict[str, Expression] = {}
        self.row_terms: dict[str, tuple[str, list[Expression]]] = {}
        self._quoted: dict[str, str] = {}

    def one_spelling(self, match: re.Match[str]) -> str:
        """patsy would take Q('a') and Q("a") for two factors."""
        return self._quoted.setdefault(match["name"], match[0])

    def spelt(self, column: str) -> str:
        return self._quoted.get(column, column if column.isidentifier() else f"Q({column!r})")

    def columns_of(self, name: str) -> list[str]:
        if name in self.row_terms:
            return [column for part in self.row_terms[name][1] for column in part.columns]
        return self.expressions[name].columns if name in self.expressions else [name]

    def _read_factor(self, name: str) -> None:
        call = _call(name) if name.startswith(ROW_TERMS) else None
        kind = ast.unparse(call.func) if call else ""
        if call is None or kind not in ROW_TERMS or callable(self.scope.get(kind)):
            self.expressions[name] = self.expression(name)
            return
        if call.keywords or not call.args:
            raise ValueError(f"{kind}() takes columns and no options; got {name}.")
        self.row_terms[name] = kind, [self.expression(ast.unparse(each)) for each in call.args]
        if kind == "strata" and len(call.args) == 1:  # in an interaction, it is a factor
            self.expressions[name] = self.expression(name)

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
            check_term_count(summand)
            parsed = patsy.ModelDesc.from_formula(summand).rhs_termlist
        except patsy.PatsyError as error:
            power = ". Write a power as **, not ^." * ("^" in summand)
            message = f"Cannot read {summand!r} in the formula: {error.message}{power}"
            raise ValueError(message) from error
        terms = [tuple(factor.name() for factor in term.factors) for term in parsed]
        for name in {name for term in terms for name in term} - {"."}:
            if not any(name in known for known in (self.columns, self.expressions, self.row_terms)):
                self._read_factor(name)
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
        spelt = " + ".join(map(self.spelt, rest))
        return self.terms(re.sub(r"(?<![\w.)\]'\"])\.(?![\w.])", lambda _: f"({spelt})", summand))
