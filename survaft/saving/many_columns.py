"""The schema of double selection and nested cross-validation."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from survaft.results.described import Described
from survaft.results.double_selection import DoubleSelectionResults
from survaft.results.nested import NestedCVResults
from survaft.saving.codecs import (
    FLAG,
    INTEGER,
    TEXT,
    Codec,
    array,
    by_name,
    checked,
    listed,
    optional,
    record,
)
from survaft.saving.values import VALUE
from survaft.selection.double import ColumnTests

_NOTES = listed(TEXT, tuple)
_TESTS = record(
    ColumnTests,
    targets=array(np.intp, "tests"),
    z=array(float, "tests"),
    values=array(float, "tests", "readings"),
    scores=array(float, "tests", "readings"),
    n_controls=array(np.intp, "tests"),
)


def _private(results: Any, *names: str) -> dict[str, Any]:
    """Return the attributes that have these names after an underscore, under the plain names."""
    return {name: getattr(results, f"_{name}") for name in names}


def double_selection(model: Described) -> Codec:
    """Return the codec for this model's results of double selection."""

    def in_range(tests: ColumnTests) -> bool:
        return bool(0 <= tests.targets.min() <= tests.targets.max() < len(model.exog_names))

    return record(
        partial(DoubleSelectionResults, model),
        lambda r: _private(r, "tests", "chosen", "notes"),
        tests=checked(_TESTS, in_range, "tests"),
        chosen=array(bool, "columns"),
        term_tests=VALUE,
        n_factors=INTEGER,
        converged=FLAG,
        notes=_NOTES,
    )


def nested_cv(model: Described, with_rows: bool) -> Codec:
    """Return the codec for this model's results of nested cross-validation."""

    def parts(results: NestedCVResults) -> dict[str, Any]:
        by_row = results._by_row if with_rows else None
        return _private(results, "facts", "notes") | {"by_row": by_row}

    return record(
        partial(NestedCVResults, model),
        parts,
        table=VALUE,
        gain=VALUE,
        frequencies=VALUE,
        folds=VALUE,
        converged=FLAG,
        facts=by_name(TEXT),
        notes=_NOTES,
        by_row=optional(array(float, "rows", None)),
    )
