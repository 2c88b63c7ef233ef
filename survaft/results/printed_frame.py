"""A frame of estimates and tests that prints whole, with its numbers as a report shows them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survaft.results.summary import p_value

_MOST_ROWS = 200
"""A longer frame shows only its two ends."""


class PrintedFrame(pd.DataFrame):
    """A data frame that prints as a report. Any frame derived from it is a plain one."""

    def _cells(self) -> pd.DataFrame:
        """Return the cells as text."""
        plain = pd.DataFrame(self)
        if len(plain) > _MOST_ROWS:
            half = _MOST_ROWS // 2  # one more row is kept, so that pandas prints its ellipsis
            plain = plain.iloc[[*range(half + 1), *range(-half, 0)]]
        columns = [_column_text(name, values) for name, values in plain.items()]
        cells = pd.DataFrame(dict(enumerate(columns)), plain.index, dtype=object)
        return cells.set_axis(plain.columns, axis=1)

    def __repr__(self) -> str:
        if self.empty:
            return super().__repr__()
        cells = self._cells()
        # pandas leaves one space between columns, and a report has two.
        widths = [1 + max(len(str(name)), *map(len, values)) for name, values in cells.items()]
        lines = cells.to_string(max_rows=_MOST_ROWS, col_space=widths).splitlines()
        n_headings = self.columns.nlevels + any(name is not None for name in self.index.names)
        rule = "-" * max(map(len, lines))
        ruled = [rule, *lines[:n_headings], rule, *lines[n_headings:], rule]
        return "\n".join(line.rstrip() for line in ruled)

    def _repr_html_(self) -> str:
        return str(self._cells().to_html(max_rows=_MOST_ROWS))


def _column_text(name: object, values: pd.Series) -> list[str]:
    """Format one column's values, all in the same style."""
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    if name == "p" or str(name).startswith("p_"):
        return [p_value(value) for value in values]
    sizes = values.abs()
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    # One number of decimals for the column, which gives its largest value four digits.
    decimals = 3 - int(np.floor(np.log10(sizes.max()))) if len(sizes) else 0
    style = f".{int(np.clip(decimals, 0, 4))}f"
    if len(sizes) and not 1e-3 <= sizes.max() < 1e7:
        style = ".3g"
    return ["" if np.isnan(value) else format(value + 0.0, style) for value in values]
