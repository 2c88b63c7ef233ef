"""Missing values that cost a row only in the column that has them, as screening needs.

A model drops a row that lacks any column. With hundreds of columns that is nearly every row. So the
gaps are filled with values that the design can read, and their places are kept.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survaft._typing import Bools
from survaft.data.dataset import Dataset
from survaft.data.design import source_columns
from survaft.data.exports import tidy_frame
from survaft.data.expression import bytes_columns
from survaft.data.formula import parse_formula


def covariates_only(
    formula: str, frame: pd.DataFrame, scope: Mapping[str, Any]
) -> tuple[pd.DataFrame, list[str]]:
    """The frame as a model would read it, and the columns that only the terms need."""
    parsed = parse_formula(formula, frame.columns.tolist(), scope)
    terms = set(parsed.expressions.values())
    elsewhere = {c for each in parsed.all_expressions if each not in terms for c in each.columns}
    names = [name for name in source_columns(parsed)[1] if name not in elsewhere]
    return tidy_frame(frame, names, bytes_columns(parsed.all_expressions)), names


def filled(frame: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, dict[str, Bools]]:
    """Fill the gaps of these columns from their other rows. Return the frame, and the gaps."""
    missing = frame.isna().to_numpy()
    wanted = frame.columns.isin(names) & missing.any(axis=0) & ~missing.all(axis=0)
    if not wanted.any():
        return frame, {}
    gaps = {}
    columns = [column for _, column in frame.items()]
    for position in np.flatnonzero(wanted):
        gap = missing[:, position]
        gaps[frame.columns[position]] = gap
        rows = np.arange(len(frame))
        rows[gap] = np.resize(rows[~gap], gap.sum())
        columns[position] = columns[position].take(rows).set_axis(frame.index)
    return pd.concat(columns, axis=1), gaps


def design_gaps(data: Dataset, gaps: dict[str, Bools]) -> Bools:
    """For each row of the sample and each column of the design, whether it was filled."""
    design = data.schema.design
    missing = np.zeros((data.nobs, len(design.columns.names)), dtype=bool)
    for term, at in design.columns.terms.items():
        for name in design.variables_of(term):
            if name in gaps:
                missing[:, at] |= gaps[name][data.rows, None]
    return missing
