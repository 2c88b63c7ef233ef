"""A schema and an overview with nothing in them that belongs to one subject."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from survaft.data.dataset import Dataset
from survaft.data.schema import Schema
from survaft.data.variables import Overview, rounded_median, row_variables

_FEW = 5
"""A value that fewer subjects share can point to them. Statistical offices use the same rule."""
_MANY_STRATA = 10


def _strata_are_identifiers(data: Dataset) -> bool:
    """As for pairs, matched sets, or a stratum for each subject. Their curves predict nothing."""
    count = len(data.schema.strata_levels)
    return count >= _MANY_STRATA and data.sample.n_subjects < _FEW * count


def anonymous_schema(data: Dataset) -> Schema:
    return replace(data.schema, strata_levels=()) if _strata_are_identifiers(data) else data.schema


def anonymous_overview(data: Dataset) -> Overview | None:
    """A typical value that few rows have is rounded, or if it is text, left out."""
    if (overview := data.overview) is None or data.kept is None:
        return overview
    schema = data.schema
    factors = schema.design.factors.values()
    hidden = row_variables(schema, schema.law_option) if _strata_are_identifiers(data) else []
    typical: dict[str, Any] = dict(overview.typical.items())
    for name, column in data.kept.items():
        value = typical[name].iloc[0]
        if pd.isna(value):
            continue
        levels = [each.levels for each in factors if name in each.expression.columns]
        if any(value in each for each in levels if each):  # a coefficient's name shows it anyway
            continue
        if name in hidden:
            typical[name] = [None]
        elif 0 < (column == value).sum() < _FEW:
            is_number = column.dtype.kind in "iuf"
            typical[name] = (
                rounded_median(float(value), float(column.std())) if is_number else [None]
            )
    return replace(overview, typical=pd.DataFrame(typical, range(1)))
