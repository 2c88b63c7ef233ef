"""A model's data: the sample, its labels, and the record of which input rows it kept."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import check_choice, listing
from survaft._typing import Bools, Floats, Ints
from survaft.data.columns import (
    as_array,
    as_frame,
    describe_rows,
    is_frame,
    per_row,
    require_columns,
)
from survaft.data.design import Design, source_columns
from survaft.data.expression import Expression
from survaft.data.formula import Formula, parse_formula
from survaft.data.response import read_response, read_weights
from survaft.data.sample import Sample


@dataclass(frozen=True)
class FormulaInput:
    """What ``from_formula`` hands to a model's constructor in place of ``exog``."""

    formula: str
    data: Any
    subset: Any
    scope: Mapping[str, Any]


@dataclass(frozen=True)
class Schema:
    """How rows become a design and a response. It holds none of the rows."""

    design: Design
    formula: str | None
    response_name: str
    time: Expression | None
    event: Expression | None
    time_unit: str | None
    drops_intercept: bool
    row_options: dict[str, str | None]
    """The weights, clusters and strata in use, each with its column's name if it has one."""

    def new_rows(self, newdata: Any) -> tuple[pd.DataFrame, Bools, Floats]:
        """New data as a frame, which of its rows are complete, and their design matrix."""
        design = self.design
        if isinstance(newdata, pd.Series) and set(design.sources) <= set(newdata.index):
            newdata = newdata.to_frame().T.infer_objects()
        if is_frame(newdata):
            frame = as_frame(newdata, "newdata")
        elif self.formula is None:
            frame = _array_frame(newdata, design.sources)
        else:
            raise ValueError("A model made from a formula needs its new data as a data frame.")
        require_columns(frame, design.sources, "the new data")
        design.check_row_wise()
        complete = ~frame[design.required].isna().to_numpy().any(axis=1)
        if not complete.any():
            return frame, complete, np.empty((0, len(design.columns.names)))
        return frame, complete, design.build(frame if complete.all() else frame[complete])


@dataclass(frozen=True)
class Dataset:
    sample: Sample
    schema: Schema
    input_index: pd.Index
    rows: Ints
    """The positions of the sample's rows in the input."""
    n_missing: int
    n_weightless: int

    @property
    def index(self) -> pd.Index:
        return self.input_index[self.rows]

    def read_like(self, newdata: Any) -> Sample:
        """The complete rows of another frame with the same columns, response included."""
        schema = self.schema
        frame, keep, exog = schema.new_rows(newdata)
        time = schema.time or Expression.of_column("time")
        event = schema.event if schema.time else Expression.of_column("event")
        options = {name: column for name, column in schema.row_options.items() if column}
        if "strata" in schema.row_options and "strata" not in options:
            raise ValueError("To score new data, give strata as a column name, not an array.")
        options = {n: c for n, c in options.items() if n == "strata" or c in frame.columns}
        needed = [*time.columns, *(event.columns if event else ()), *options.values()]
        require_columns(frame, needed, "the new data")
        usable = ~frame[needed].isna().to_numpy().any(axis=1)
        weights = np.ones(len(frame))
        if "weights" in options:
            weights[usable] = read_weights(frame[options["weights"]][usable])
        usable &= keep & (weights > 0)
        if not usable.any():
            raise ValueError("The new data have no complete rows.")
        times, events, _ = evaluate_response(time, event, frame[usable])
        labels = {name: frame[column][usable] for name, column in options.items()}
        return Sample(np.log(times), events, exog[usable[keep]], weights[usable], **_codes(labels))

    def align(self, values: Any, name: str) -> pd.Series:
        """Values given for all the input's rows, or for the sample's, cut to the sample's."""
        if not isinstance(values, pd.Series) and np.shape(values) == (len(self.input_index),):
            return per_row(values, pd.DataFrame(index=self.input_index), name).iloc[self.rows]
        if isinstance(values, pd.Series) and values.index.equals(self.input_index):
            return values.iloc[self.rows]
        return per_row(values, pd.DataFrame(index=self.index), name)


def read_dataset(time: Any, event: Any, exog: Any, *, missing: str, **row_options: Any) -> Dataset:
    """Validate a model's input, with one mask of missing values for every array."""
    check_choice("missing", missing, ["drop", "raise"])
    row_options = {name: value for name, value in row_options.items() if value is not None}
    if not row_options and (clean := _read_clean_arrays(time, event, exog)) is not None:
        return clean
    named = [value for value in row_options.values() if isinstance(value, str)]
    named += [v.name for v in row_options.values() if isinstance(v, pd.Series)]
    if isinstance(exog, FormulaInput):
        frame = _with_callers_vectors(as_frame(exog.data), exog)
        own = set(as_frame(exog.data).columns.tolist())
        formula = parse_formula(
            exog.formula,
            frame.columns.tolist(),
            exog.scope,
            not_in_dot={*named, *(set(frame.columns.tolist()) - own)},
        )
        chosen, text = _subset_mask(exog.subset, frame), exog.formula
        given = {}
    else:
        frame = _exog_frame(exog, like=time)
        skipped = [value for value in row_options.values() if isinstance(value, str)]
        formula = Formula([(name,) for name in frame.columns.tolist() if name not in skipped], {})
        chosen, text = np.ones(len(frame), dtype=bool), None
        given = {"time": per_row(time, frame, "time"), "event": per_row(event, frame, "event")}
    given |= {name: per_row(value, frame, name) for name, value in row_options.items()}

    sources, required = source_columns(formula)
    for expression in (formula.time, formula.event):
        if expression is not None:
            sources += expression.columns
            required += [] if expression.handles_missing else expression.columns
    sources, required = list(dict.fromkeys(sources)), list(dict.fromkeys(required))
    require_columns(frame, sources)
    incomplete = _incomplete_rows(frame[required], given, chosen, missing)
    keep = chosen & ~incomplete
    weights = np.ones(len(frame))
    if "weights" in given:
        weights[keep] = read_weights(given["weights"][keep])
    rows = np.flatnonzero(keep & (weights > 0))
    if len(rows) < 2:
        raise ValueError(f"Only {len(rows)} of the {len(frame)} rows can be used.")
    used = frame[sources] if len(rows) == len(frame) else frame[sources].iloc[rows]
    given = {name: values.iloc[rows] for name, values in given.items()}

    if formula.time is None:
        times, events, unit = read_response(given["time"], given["event"], "time", "event")
    else:
        times, events, unit = evaluate_response(formula.time, formula.event, used)
    _check_informative(times, events)
    design = Design(formula, used)
    if not design.columns.names:
        raise ValueError("The model has no covariates. Give it at least one.")
    sample = Sample(np.log(times), events, design.build(used), weights[rows], **_codes(given))
    options = {
        name: value if isinstance(value, str) else None for name, value in row_options.items()
    }
    schema = Schema(
        design,
        text,
        formula.response_name,
        formula.time,
        formula.event,
        unit,
        formula.drops_intercept,
        options,
    )
    return Dataset(
        sample, schema, frame.index, rows, int(incomplete.sum()), int(keep.sum()) - len(rows)
    )


def _read_clean_arrays(time: Any, event: Any, exog: Any) -> Dataset | None:
    """Arrays of numbers with nothing wrong skip pandas, which would cost more than a small fit."""
    if not all(type(a) is np.ndarray and a.dtype.kind in "biuf" for a in (time, event, exog)):
        return None
    if exog.ndim != 2 or not exog.size or not time.shape == event.shape == exog.shape[:1]:
        return None
    matrix, times, events = np.array(exog, dtype=float, order="C"), time.astype(float), event == 1
    valid = 0 < times.min() < times.max() < np.inf and events.any() and (events == event).all()
    if not (valid and np.isfinite(matrix).all()):
        return None
    n, p = matrix.shape
    design = Design.of_numbers([f"x{j + 1}" for j in range(p)])
    schema = Schema(design, None, Formula.response_name, None, None, None, False, {})
    sample = Sample(np.log(times), events, matrix, np.ones(n))
    return Dataset(sample, schema, pd.RangeIndex(n), np.arange(n), 0, 0)


def _codes(given: dict[str, pd.Series]) -> dict[str, Ints]:
    return {
        name: pd.factorize(given[name])[0].astype(np.intp)
        for name in ("cluster", "strata")
        if name in given
    }


def evaluate_response(
    time: Expression, event: Expression | None, frame: pd.DataFrame
) -> tuple[Floats, Bools, str | None]:
    def column(expression: Expression) -> pd.Series:
        value = expression.evaluate(frame)
        value = per_row(getattr(value, "array", value), frame, expression.code)
        if value.isna().any():
            rows = describe_rows(frame.index, value.isna().to_numpy())
            raise ValueError(f"{expression.code} is undefined in {rows}. Correct or drop them.")
        return value

    events = pd.Series(True, index=frame.index) if event is None else column(event)
    return read_response(column(time), events, time.code, event.code if event else "event")


def _check_informative(times: Floats, events: Bools) -> None:
    if not events.any():
        raise ValueError(
            f"There are no events: all {len(events)} rows are censored. "
            "The event indicator must be 1 or True where the event was observed."
        )
    if times.min() == times.max():
        raise ValueError(f"All times equal {times[0]:g}, so there is nothing to explain.")


def _incomplete_rows(
    frame: pd.DataFrame, given: dict[str, pd.Series], chosen: Bools, missing: str
) -> Bools:
    gaps = frame.isna().to_numpy(dtype=bool)
    extra = {name: values.isna().to_numpy() for name, values in given.items()}
    incomplete = np.logical_or.reduce([gaps.any(axis=1), *extra.values()]) & chosen
    if incomplete.any() and (missing == "raise" or incomplete[chosen].all()):
        counts = pd.Series(
            [*gaps[chosen].sum(axis=0), *(mask[chosen].sum() for mask in extra.values())],
            index=[*frame.columns, *extra],
        )
        worst = listing(counts[counts > 0].sort_values(ascending=False, kind="stable").index)
        if missing == "raise":
            raise ValueError(
                f"{describe_rows(frame.index, incomplete)} have missing values, in {worst}. "
                "Fill them in, or pass missing='drop'."
            )
        raise ValueError(
            f"Every row has a missing value, most of all in {worst}. Fill these columns in, or "
            "leave them out."
        )
    return incomplete


def _subset_mask(subset: Any, frame: pd.DataFrame) -> Bools:
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if np.ndim(subset) != 1 and not isinstance(subset, pd.Index):
        raise ValueError("subset must be a boolean mask, or a list of index labels.")
    if pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
        return per_row(subset, frame, "subset").to_numpy(dtype=bool, na_value=False)
    labels = pd.Index(subset)
    unknown = labels[~labels.isin(frame.index)]
    if len(unknown):
        raise ValueError(f"subset has labels that are not in the index: {listing(unknown)}.")
    if not labels.is_unique:
        raise ValueError("subset repeats labels. Pass a boolean mask, or each label once.")
    return frame.index.isin(labels)


def _with_callers_vectors(frame: pd.DataFrame, source: FormulaInput) -> pd.DataFrame:
    """Add the caller's own vectors that the formula names, so that they lose the same rows."""
    words = set(re.findall(r"(?<![\w.])[^\W\d]\w*\b(?!\s*(?:\(|=[^=]))", str(source.formula)))
    vectors = {
        name: per_row(value, frame, name).array
        for name in sorted(words - set(frame.columns.tolist()))
        if isinstance(value := source.scope.get(name), (np.ndarray, pd.Series, list))
        and np.shape(value) == (len(frame),)
    }
    return frame.assign(**vectors) if vectors else frame


def _exog_frame(exog: Any, like: Any) -> pd.DataFrame:
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if is_frame(exog):
        frame = as_frame(exog, "exog")
        # Outside a formula, a boolean column is a number and keeps its name.
        return frame.astype({c: float for c, d in frame.dtypes.items() if d.kind == "b"})
    frame = _array_frame(exog, None)
    if isinstance(like, pd.Series) and len(like) == len(frame):
        frame.index = like.index
    return frame


def _array_frame(exog: Any, names: list[str] | None) -> pd.DataFrame:
    if hasattr(exog, "toarray"):
        raise ValueError("Sparse matrices are not supported. Convert with .toarray().")
    array = as_array(exog)
    if array.ndim == 1:
        array = array[None, :] if names and len(names) > 1 else array[:, None]
    if array.ndim != 2 or (names and array.shape[1] != len(names)):
        wanted = f"{len(names)} columns" if names else "a column for each covariate"
        raise ValueError(f"Expected a matrix with {wanted}; got shape {array.shape}.")
    names = names or [f"x{j + 1}" for j in range(array.shape[1])]
    return pd.DataFrame(
        array.astype(float) if array.dtype == bool else array, None, names, copy=False
    )
