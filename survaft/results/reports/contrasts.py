"""Time ratios between two settings of the variables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from survaft._checks import listing
from survaft._limits import check_size
from survaft.data.dataset import Dataset
from survaft.data.response import read_offset
from survaft.data.variables import check_variable, row_variables, with_values
from survaft.exceptions import ExtrapolationWarning, warn
from survaft.results.described import RemovedData, overview_of
from survaft.results.printed_frame import PrintedFrame
from survaft.results.view import CoefficientView

_BYTES_A_CELL = 64.0
"""Two frames, their two designs and the difference, with working copies."""


def _lists(setting: Any, name: str) -> dict[str, list[Any]]:
    if not isinstance(setting, Mapping):
        raise ValueError(f"{name} must be a dict of variables and their values; got {setting!r}.")
    lists = {key: pd.Series(v).tolist() if np.ndim(v) else [v] for key, v in setting.items()}
    if not all(lists.values()):
        raise ValueError(f"{name} gives a variable no value.")
    return lists


def caution_outside(data: Dataset | RemovedData, name: str, values: list[Any]) -> None:
    if not isinstance(data, Dataset) or (column := data.variables[name]).dtype.kind not in "iuf":
        return
    low, high = column.min(), column.max()
    if beyond := [v for v in values if isinstance(v, Real) and not low <= v <= high]:
        warn(
            f"{name!r} runs from {low:g} to {high:g} in the data, so {listing(beyond)} is beyond "
            "what they show.",
            ExtrapolationWarning,
        )


def contrast(
    fit: CoefficientView, setting: Any, reference: Any, at: Any, alpha: float
) -> pd.DataFrame:
    schema, typical = fit.data.schema, overview_of(fit.data).typical
    design = schema.design
    setting, reference = _lists(setting, "The setting"), _lists(reference, "The reference")
    at = _lists({} if at is None else at, "at")
    for name in [*setting, *reference, *at]:
        check_variable(schema, name)
    if not setting or setting.keys() != reference.keys() or setting.keys() & at.keys():
        raise ValueError("The two settings must give the same variables, and at must give others.")
    if any(len(values) > 1 for values in reference.values()):
        raise ValueError("The reference takes one value for each variable.")
    if crossed := setting.keys() & set(row_variables(schema, "strata")):
        raise ValueError(
            f"{listing(crossed)} defines the strata, between which there is no time ratio. Use "
            "adjusted_survival()."
        )
    design.check_row_wise()
    # A straight line means the same anywhere. A spline, or a column of 0 and 1, does not.
    curved = [c for f in design.factors.values() if f.width > 1 for c in f.expression.columns]
    for name, values in [*setting.items(), *reference.items(), *at.items()]:
        if name in curved or name in overview_of(fit.data).counts:
            caution_outside(fit.data, name, values)
    groups = [*map(design.variables_of, design.columns.terms), row_variables(schema, "offset")]
    partners = [name for group in groups if setting.keys() & set(group) for name in group]
    held = [name for name in dict.fromkeys(partners) if name not in setting and name not in at]
    at |= {name: typical[name].tolist() for name in held}

    shown = {name: v for name, v in setting.items() if len(v) > 1 or not at} | at
    n_rows = math.prod(len(values) for values in (setting | at).values())
    width = len(design.columns.names) + len(design.sources)
    check_size(f"{n_rows:,} contrasts", "Give fewer values", n_bytes=_BYTES_A_CELL * n_rows * width)
    grid = pd.DataFrame(list(product(*(setting | at).values())), columns=[*setting, *at])
    zeros = pd.DataFrame(0.0, grid.index, [name for name in design.plain if name not in typical])
    base = pd.concat([zeros, typical.iloc[0 * grid.index].set_axis(grid.index)], axis=1)
    first = with_values(base, dict(grid.items()))
    second = with_values(first, {name: values[0] for name, values in reference.items()})
    matrix = design.build(first) - (origin := design.build(second))
    matrix[np.abs(matrix) < 1e-13 * np.abs(origin)] = 0
    changed = [term for term, at in design.columns.terms.items() if matrix[:, at].any()]
    fit.caution_misfit("This contrast rests", changed)
    table = fit.tests.linear(matrix, alpha)
    if setting.keys() & set(row_variables(schema, "offset")):
        one, other = (read_offset(schema.row_values(rows, "offset")) for rows in (first, second))
        table[["coef", "ci_lower", "ci_upper"]] += (one - other)[:, None]
        table["p"] = 2 * ndtr(-(table["coef"] / table["std_err"]).abs())
    if (n_groups := int(np.prod([len(values) for values in at.values()]))) > 1:
        by_group = matrix.reshape(-1, n_groups, matrix.shape[1])
        changes = by_group[:, 1:] - by_group[:, :1]
        changes[np.abs(changes) <= 1e-10 * np.abs(matrix).max(axis=0)] = 0
        table["p_interaction"] = np.repeat(
            [fit.tests.joint_pvalue(each) for each in changes], n_groups
        )
    table = fit.effects.for_contrast(table)
    if fit.is_selected:
        table.columns.name = "ignoring selection"
    return PrintedFrame(table.set_axis(grid.set_index(list(shown)).index))
