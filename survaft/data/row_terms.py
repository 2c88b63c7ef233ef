"""Strata, clusters, offsets and starts that a formula, or a list of columns, gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from survaft.data.columns import as_numbers, plain_column
from survaft.data.expression import Expression
from survaft.data.factors import is_row_wise
from survaft.data.rows import per_row


@dataclass(frozen=True)
class RowTerm:
    """A row option that is worked out from expressions, such as ``strata(a, b)``.

    If it ``is_sum``, as an offset is, its parts add up. Otherwise each combination of their labels
    is a label of its own.
    """

    parts: list[Expression]
    is_sum: bool
    row_wise: bool = True

    @classmethod
    def learnt(cls, parts: list[Expression], is_sum: bool, frame: pd.DataFrame) -> RowTerm:
        """Check the parts on the training rows, and find whether they depend on other rows."""
        term = cls(parts, is_sum)
        for part in parts:
            part.check_operators(frame)
        if all(part.column is not None for part in parts):
            return term
        known = pd.Index(term.read(frame).unique(), dtype=object, tupleize_cols=False)

        def read(rows: pd.DataFrame) -> np.ndarray:
            values = term.read(rows)
            return values.to_numpy() if is_sum else known.get_indexer(values.astype(object))

        return cls(parts, is_sum, is_row_wise(read, frame[term.columns]))

    @property
    def text(self) -> str:
        return ", ".join(part.code for part in self.parts)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for part in self.parts for column in part.columns))

    def read(self, frame: pd.DataFrame) -> pd.Series:
        """A value for each row, which is missing if a column that it needs is."""
        required = list({column for part in self.parts for column in part.required})
        complete = frame[required].notna().to_numpy(dtype=bool).all(axis=1)
        values = np.full(len(frame), np.nan, dtype=float if self.is_sum else object)
        if complete.any():
            rows = frame if complete.all() else frame[complete]
            parts = [_values(part, rows) for part in self.parts]
            if len(parts) == 1 and complete.all() and not self.is_sum:
                return parts[0].rename(self.parts[0].column)
            values[complete] = self._combined(parts)
        return pd.Series(values, frame.index, dtype=values.dtype)

    def _combined(self, parts: list[pd.Series]) -> np.ndarray:
        """Return the parts' sum, or their labels as tuples that are missing if any part is."""
        if self.is_sum:
            return np.sum([as_numbers(part, "The offset") for part in parts], axis=0)
        if len(parts) == 1:
            return parts[0].to_numpy(dtype=object)
        labels = np.fromiter(zip(*(part.tolist() for part in parts), strict=True), object)
        labels[np.any([part.isna() for part in parts], axis=0)] = np.nan
        return labels


def _values(part: Expression, rows: pd.DataFrame) -> pd.Series:
    """Evaluate one part. A column of objects is kept, since floats would merge long identifiers."""
    if part.column is not None and rows[part.column].dtype == object:
        return rows[part.column]
    value = part.evaluate(rows)
    return plain_column(per_row(getattr(value, "array", value), rows, part.code))
