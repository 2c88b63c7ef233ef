"""statsmodels' tables, with names kept as text in HTML and LaTeX.

statsmodels writes a level such as ``<median`` into HTML as it stands, where it opens a tag.
Importing this module imports statsmodels' tables, so it is imported where it is used.
"""

from __future__ import annotations

import copy
import html
from collections.abc import Callable
from typing import Any

from statsmodels.iolib import summary2, table

from survaft.results.summary import latex

_LEFT_BY_STATSMODELS = str.maketrans(
    {
        "\\": r"\textbackslash{}",
        "<": r"\textless{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "{": r"\{",
        "}": r"\}",
    }
)
"""The special characters of LaTeX that statsmodels does not escape itself."""


def _for_latex(text: str) -> str:
    return text.translate(_LEFT_BY_STATSMODELS)


def _on_text(escape: Callable[[str], str]) -> Callable[[Any], Any]:
    """Wrap ``escape`` so that it passes numbers, and all else but text, through unchanged."""
    return lambda value: escape(value) if isinstance(value, str) else value


class SimpleTable(table.SimpleTable):
    """statsmodels' table, which writes HTML and LaTeX from an escaped copy of itself."""

    def _escaped(self, escape: Callable[[str], str]) -> Any:
        twin = copy.deepcopy(self)
        twin.title = _on_text(escape)(self.title)
        for row in twin:
            for cell in row:
                cell.data = _on_text(escape)(cell.data)
        return twin

    def as_html(self, **options: Any) -> str:
        return str(table.SimpleTable.as_html(self._escaped(html.escape), **options))

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        escaped = self._escaped(_for_latex)
        return str(table.SimpleTable.as_latex_tabular(escaped, center, **options))


class Summary2(summary2.Summary):
    """statsmodels' second summary, which writes HTML and LaTeX from an escaped copy of itself."""

    def _escaped(self, in_cells: Callable[[str], str], in_notes: Callable[[str], str]) -> Any:
        escape = _on_text(in_cells)
        twin = copy.copy(self)
        twin.tables = [
            each.map(escape).rename(index=escape, columns=escape) for each in self.tables
        ]
        twin.extra_txt = [in_notes(note) for note in self.extra_txt]
        return twin

    def as_html(self) -> str:
        return str(summary2.Summary.as_html(self._escaped(html.escape, html.escape)))

    def as_latex(self, label: str = "") -> str:
        return str(summary2.Summary.as_latex(self._escaped(_for_latex, latex), label))
