"""A journal's table, as text, Markdown, HTML, LaTeX or CSV."""

from __future__ import annotations

import csv
import html
import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from survaft.results.summary import inert, latex, p_value

_MARKDOWN_SPECIALS = "\\|*_`[]<&~$"
_NARROW_INTERVAL = 0.05
"""Two decimals would blur a narrower interval, as of the ratio for one day of age."""
_MOST_DECIMALS = 8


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
        self,
        frame: pd.DataFrame,
        references: list[bool],
        qualifiers: list[str],
        headings: tuple[str, str],
        notes: list[Note],
    ) -> None:
        """``qualifiers`` follow the rows' labels. ``headings`` name the counts and the effects."""
        self.frame = frame
        self.notes = [note.text for note in notes]
        # Pickles hold these three under their private names, so properties make them public.
        self._picture_notes = [note.text for note in notes if note.in_pictures]
        self._references = references
        self._indented = [level != "" for _, level in frame.index]

        labels = [
            (level or variable) + qualifier
            for (variable, level), qualifier in zip(frame.index, qualifiers, strict=True)
        ]
        counts = frame[["n", "events"]].map(lambda n: "" if np.isnan(n) else f"{n:,.0f}")
        effects = [
            "reference" if is_reference else _effect(*row)
            for is_reference, row in zip(references, frame.iloc[:, 2:5].to_numpy(), strict=True)
        ]
        count_heading, effect_heading = headings
        self.text = pd.DataFrame(
            {
                "Variable": labels,
                count_heading: counts["n"].array,
                "Events": counts["events"].array,
                effect_heading: effects,
                "p": [p_value(p) for p in frame["p"]],
            }
        )

    @property
    def is_reference(self) -> list[bool]:
        """Whether each row is the reference level of its variable."""
        return list(self._references)

    @property
    def is_level(self) -> list[bool]:
        """Whether each row is a level, and so is indented under its variable."""
        return list(self._indented)

    @property
    def picture_notes(self) -> list[str]:
        """The notes that a forest plot repeats. In an old pickle, that is all of them."""
        return list(getattr(self, "_picture_notes", self.notes))

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _rows(self, escape: Callable[[str], str] = str, indent: str = "  ") -> list[list[str]]:
        """Return the escaped cells, with the header first and each level indented."""
        rows = [list(map(escape, row)) for row in [self.text.columns, *self.text.to_numpy()]]
        for row, indented in zip(rows[1:], self._indented, strict=True):
            if indented:
                row[0] = indent + row[0]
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
            one_line = " ".join(text.split())
            return "".join("\\" + each if each in _MARKDOWN_SPECIALS else each for each in one_line)

        head, *body = (f"| {' | '.join(row)} |" for row in self._rows(escape, "&emsp;"))
        notes = (f"\n{escape(note)}" for note in self.notes)
        return "\n".join([head, "|:--|--:|--:|--:|--:|", *body, *notes])

    def as_html(self) -> str:
        """An HTML fragment."""
        lines = ["<table>"]
        sides = ["left", "right", "right", "right", "right"]
        for k, row in enumerate(self._rows(html.escape, "&emsp;")):
            tag = "td" if k else "th"
            cells = (
                f'<{tag} style="text-align:{side}">{cell}</{tag}>'
                for side, cell in zip(sides, row, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>", *(f"<p>{html.escape(n)}</p>" for n in self.notes)])

    def as_latex(self) -> str:
        """A tabular, which needs the booktabs package."""
        head, *body = (" & ".join(row) + r" \\" for row in self._rows(latex, r"\quad "))
        return "\n".join(
            [
                r"\begin{tabular}{lrrrr}",
                r"\toprule",
                head,
                r"\midrule",
                *body,
                r"\bottomrule",
                r"\end{tabular}",
                *(rf"\par{{\footnotesize\noindent {latex(note)}\par}}" for note in self.notes),
            ]
        )

    def as_csv(self) -> str:
        """Comma-separated values. Text that a spreadsheet would run as a formula is quoted."""
        out = io.StringIO()
        rows = [*self._rows(inert), *([inert(note)] for note in self.notes)]
        csv.writer(out, lineterminator="\n").writerows(rows)
        return out.getvalue()


def _effect(estimate: float, low: float, high: float) -> str:
    """Format an estimate with its interval, as in "1.25 (1.10 to 1.42)"."""
    if np.isnan(estimate):
        return ""
    show = ratio
    if 0 < high - low < _NARROW_INTERVAL and 0.5 < abs(estimate) < 2:
        # With so many decimals, the limits are 5 to 50 units of the last place apart.
        decimals = min(int(1.7 - np.log10(high - low)), _MOST_DECIMALS)
        show = f"{{:.{decimals}f}}".format
    return show(estimate) + ("" if np.isnan(low) else f" ({show(low)} to {show(high)})")
