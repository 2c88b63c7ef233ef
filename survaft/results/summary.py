"""A report of facts, a table and notes, as text, HTML, LaTeX or CSV."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from statsmodels.iolib.table import SimpleTable

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}", "*": "{*}"},
}


def number(value: float) -> str:
    """Four decimals, or four significant digits where that would hide or flood them."""
    if np.isnan(value):
        return ""
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{value + 0.0:.4f}"
    return f"{value:.3e}"


def p_value(value: float) -> str:
    return "" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


class Summary:
    """A printable report.

    Attributes
    ----------
    title : str
    facts : dict
        The header's labels and values.
    table : DataFrame
        The main table, as formatted text.
    notes : list of str
    """

    def __init__(
        self, title: str, facts: dict[str, str], table: pd.DataFrame, notes: list[str]
    ) -> None:
        self.title, self.facts, self.table, self.notes = title, facts, table, notes

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()

    @property
    def tables(self) -> list[SimpleTable]:
        """The facts and the main table, as in statsmodels."""
        from statsmodels.iolib.table import SimpleTable

        header, *rows = self._rows()
        facts = [[*row, "", ""][:4] for row in self._fact_rows()]
        body = SimpleTable([row[1:] for row in rows], header[1:], [row[0] for row in rows])
        return [SimpleTable(facts, title=self.title), body]

    def _rows(self) -> list[list[str]]:
        header = [str(self.table.index.name or ""), *map(str, self.table.columns)]
        return [header, *([str(cell) for cell in row] for row in self.table.itertuples(name=None))]

    def _fact_rows(self) -> list[list[str]]:
        """Short facts two to a row, and long ones alone, first."""
        pairs = [[f"{label}:", value] for label, value in self.facts.items()]
        long = [pair for pair in pairs if len(pair[0]) + len(pair[1]) > 37]
        short = [pair for pair in pairs if pair not in long]
        half = (len(short) + 1) // 2
        return long + [
            a + b for a, b in zip_longest(short[:half], short[half:], fillvalue=["", ""])
        ]

    def as_text(self) -> str:
        """Plain text."""
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        width = max(sum(widths) + 2 * (len(widths) - 1), 78)
        each, rest = divmod(width - sum(widths) - 2 * (len(widths) - 1), len(widths) - 1)
        widths = [widths[0] + rest, *(column + each for column in widths[1:])]
        body = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        ]
        half = (width - 4) // 2
        head = []
        for row in self._fact_rows():
            if len(row) == 2:
                head += textwrap.wrap(" ".join(row), width, subsequent_indent="    ")
            else:
                left = row[0] + row[1].rjust(half - len(row[0]))
                head.append(f"{left}    {row[2]}{row[3].rjust(width - half - 4 - len(row[2]))}")
        notes = [line for note in self.notes for line in textwrap.wrap(note, width)]
        rule, thin = "=" * width, "-" * width
        lines = [
            self.title.center(width),
            rule,
            *head,
            rule,
            body[0],
            thin,
            *body[1:],
            rule,
            *notes,
        ]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self) -> str:
        """An HTML fragment."""

        def cell(tag: str, text: str, side: str, span: int = 1) -> str:
            wide = f' colspan="{span}"' if span > 1 else ""
            return f'<{tag}{wide} style="text-align:{side}">{html.escape(text)}</{tag}>'

        lines = [f"<table><caption>{html.escape(self.title)}</caption>"]
        for row in self._fact_rows():
            cells = [
                cell("td", text, "left", 5 - len(row)) if i % 2 else cell("th", text, "left")
                for i, text in enumerate(row)
            ]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        lines.append("</table>\n<table>")
        for i, (label, *values) in enumerate(self._rows()):
            cells = [cell("td" if i else "th", text, "right") for text in values]
            lines.append(f"<tr>{cell('th', label, 'left')}{''.join(cells)}</tr>")
        lines.append("</table>")
        return "\n".join([*lines, *(f"<p>{html.escape(note)}</p>" for note in self.notes)])

    def as_latex(self) -> str:
        """LaTeX tables. They need the booktabs package."""

        def line(row: list[str]) -> str:
            return " & ".join(map(latex, row)) + r" \\"

        rows = self._rows()
        wide = r"\multicolumn{3}{p{0.7\linewidth}}"
        facts = [
            line(row) if len(row) == 4 else rf"{latex(row[0])} & {wide}{{{latex(row[1])}}} \\"
            for row in self._fact_rows()
        ]
        return "\n".join([
            r"\begin{center}\small",
            rf"\textbf{{{latex(self.title)}}}\par\medskip",
            r"\begin{tabular}{llll}", r"\toprule", *facts, r"\end{tabular}\par",
            r"\setlength{\tabcolsep}{3pt}",
            rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}",
            r"\toprule", line(rows[0]), r"\midrule", *map(line, rows[1:]), r"\bottomrule",
            r"\end{tabular}", r"\end{center}",
            *(rf"{{\footnotesize\noindent {latex(note)}\par}}" for note in self.notes),
        ])  # fmt: skip

    def as_csv(self) -> str:
        """Comma-separated values. Text that a spreadsheet would run as a formula is quoted."""
        out = io.StringIO()
        rows = [[self.title], *map(list, self.facts.items()), *self._rows()]
        rows += [[note] for note in self.notes]
        csv.writer(out, lineterminator="\n").writerows(map(inert, row) for row in rows)
        return out.getvalue()


def latex(text: str) -> str:
    if re.fullmatch(r"-[\d.e+-]+", text):
        return "$-$" + text[1:]
    return "".join(_LATEX.get(character, character) for character in text)


def inert(text: str) -> str:
    """A spreadsheet may start a new cell at a line break, a tab or a semicolon."""
    text = re.sub(r"[\r\n\t]", " ", text)
    if re.fullmatch(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf)", text):
        return text
    return re.sub(r"(^|;)(?=[\s\"]*[=+@-])", r"\1'", text)
