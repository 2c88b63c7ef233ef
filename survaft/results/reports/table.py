"""A journal's table, as text, Markdown, HTML, LaTeX or CSV."""

from __future__ import annotations

import csv
import html
import io
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survaft.results.summary import inert, latex, p_value


def ratio(value: float) -> str:
    """Two decimals, or more where that would show nothing of the effect."""
    if np.isinf(value):
        return "inf" if value > 0 else "-inf"
    if value and not 0.0095 <= abs(value) < 1e4:
        return f"{value:.2g}"
    return f"{value:.2f}"


class Note(NamedTuple):
    """A line under a table. A forest plot leaves out those that its layout makes plain."""

    text: str
    in_pictures: bool = True


class Table:
    """Variables, their levels, counts, time ratios and tests.

    Attributes
    ----------
    frame : DataFrame
        The numbers, by variable and level. A row whose level is empty is the variable's own.
    text : DataFrame
        The cells as they are printed.
    notes : list of str
    """

    def __init__(
        self, frame: pd.DataFrame, references: list[bool], qualifiers: list[str],
        headings: tuple[str, str], notes: list[Note],
    ) -> None:  # fmt: skip
        self.frame = frame
        self.notes = [note.text for note in notes]
        self._picture_notes = [note.text for note in notes if note.in_pictures]
        self._references = references
        self._indented = [level != "" for _, level in frame.index]
        counts = frame[["n", "events"]].map(lambda n: "" if np.isnan(n) else f"{n:,.0f}")
        effects = [
            "reference" if is_reference else _effect(*row)
            for is_reference, row in zip(references, frame.iloc[:, 2:5].to_numpy(), strict=True)
        ]
        self.text = pd.DataFrame({
            "Variable": [(b or a) + q for (a, b), q in zip(frame.index, qualifiers, strict=True)],
            headings[0]: counts["n"].array, "Events": counts["events"].array, headings[1]: effects,
            "p": [p_value(p) for p in frame["p"]],
        })  # fmt: skip

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _rows(self, escape: Any = str, indent: str = "  ") -> list[list[str]]:
        rows = [list(map(escape, row)) for row in [self.text.columns, *self.text.to_numpy()]]
        for row, indented in zip(rows[1:], self._indented, strict=True):
            row[0] = indent * indented + row[0]
        return rows

    def as_text(self) -> str:
        """Plain text."""
        rows = self._rows()
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
        rule = "-" * len(lines[0])
        return "\n".join(map(str.rstrip, [rule, lines[0], rule, *lines[1:], rule, *self.notes]))

    def as_markdown(self) -> str:
        """A pipe table."""

        def escape(text: str) -> str:
            return "".join(
                "\\" * (each in "\\|*_`[]<&~$") + each for each in " ".join(text.split())
            )

        head, *body = (f"| {' | '.join(row)} |" for row in self._rows(escape, "&emsp;"))
        notes = (f"\n{escape(note)}" for note in self.notes)
        return "\n".join([head, "|:--|--:|--:|--:|--:|", *body, *notes])

    def as_html(self) -> str:
        """An HTML fragment."""
        lines = ["<table>"]
        for k, row in enumerate(self._rows(html.escape, "&emsp;")):
            tag, sides = "td" if k else "th", ["left"] + ["right"] * 4
            cells = (
                f'<{tag} style="text-align:{s}">{c}</{tag}>'
                for s, c in zip(sides, row, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>", *(f"<p>{html.escape(n)}</p>" for n in self.notes)])

    def as_latex(self) -> str:
        """A tabular, which needs the booktabs package."""
        head, *body = (" & ".join(row) + r" \\" for row in self._rows(latex, r"\quad "))
        return "\n".join([
            r"\begin{tabular}{lrrrr}", r"\toprule", head, r"\midrule", *body, r"\bottomrule",
            r"\end{tabular}",
            *(rf"\par{{\footnotesize\noindent {latex(note)}\par}}" for note in self.notes),
        ])  # fmt: skip

    def as_csv(self) -> str:
        """Comma-separated values. Text that a spreadsheet would run as a formula is quoted."""
        out = io.StringIO()
        rows = [*self._rows(inert), *([inert(note)] for note in self.notes)]
        csv.writer(out, lineterminator="\n").writerows(rows)
        return out.getvalue()


def _effect(estimate: float, low: float, high: float) -> str:
    if np.isnan(estimate):
        return ""
    show = ratio
    if 0 < high - low < 0.05 and 0.5 < abs(estimate) < 2:  # a small unit, such as a day of age
        show = f"{{:.{min(int(1.7 - np.log10(high - low)), 8)}f}}".format
    return show(estimate) + ("" if np.isnan(low) else f" ({show(low)} to {show(high)})")
