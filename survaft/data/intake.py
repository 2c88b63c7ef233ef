"""Validating a model's input, from a formula or from arrays."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import check_choice, listing
from survaft._runtime import cached_blocks
from survaft._typing import Bools
from survaft.data.columns import (
    array_frame,
    as_frame,
    dense,
    describe_rows,
    is_frame,
    require_columns,
)
from survaft.data.dataset import Dataset
from survaft.data.design import Design, check_design_size, source_columns
from survaft.data.event_coding import coding_text
from survaft.data.exports import SAS_ZERO, anndata_matrix, is_anndata, tidy_column, tidy_frame
from survaft.data.expression import Expression, bytes_columns
from survaft.data.follow_up import check_rows_are_subjects, follow_up_notes
from survaft.data.formula import Formula, parse_formula
from survaft.data.intervals import Upper, says_nothing
from survaft.data.label_checks import label_notes
from survaft.data.misread import misreading
from survaft.data.outcome_checks import copied_time_notes, outcome_in_terms, outcome_notes
from survaft.data.response import (
    Response,
    evaluated,
    make_sample,
    read_counts,
    response_of,
    row_weights,
)
from survaft.data.row_terms import RowTerm
from survaft.data.rows import column_name, has_labels, labelled_like, outcome_columns, per_row
from survaft.data.sample import Sample
from survaft.data.schema import Schema
from survaft.data.sparse import SparseColumns, stays_sparse
from survaft.data.variables import kept_variables

_KEPT = ("strata", "margin", "offset")


@dataclass(frozen=True)
class FormulaInput:
    """What ``from_formula`` hands to a model's constructor in place of ``exog``."""

    formula: str
    data: Any
    subset: Any
    scope: Mapping[str, Any]


def refusal(model: str, option: str) -> ValueError:
    """For a model that lacks one of the row options."""
    if option in ("entry", "subject"):
        return ValueError(
            f"{model} takes no start-stop rows or delayed entry. Use rank_aft or flexible_aft, "
            "with Surv(start, stop, event) and subject=."
        )
    if option == "rounding":
        return ValueError(
            f"{model} takes no intervals: ranks and least squares are biased on them. Use "
            "flexible_aft(formula, data) with Interval(left, right), or for rounded times "
            "flexible_aft(formula, data, resolution=...)."
        )
    return ValueError(f"{model} takes no {option}(). Use rank_aft.")


def read_dataset(
    time: Any, event: Any, exog: Any, *, model: str, missing: str, **row_options: Any
) -> Dataset:
    """Validate a model's input, with one mask of missing values for every array.

    ``row_options`` has every one that the ``model`` takes, given or not.
    """
    if isinstance(exog, Dataset):  # from a saved file
        return exog
    check_choice("missing", missing, ["drop", "raise"])
    taken = set(row_options)
    row_options = {name: value for name, value in row_options.items() if value is not None}
    if stays_sparse(exog) and all(_is_by_row(n, v, exog) for n, v in row_options.items()):
        matrix: Any = SparseColumns.of(exog)
        try:
            data = _read(time, event, matrix.row_numbers(), missing, row_options, model, taken)
        except ValueError as error:
            raise ValueError(str(error).replace("'x1'", "exog")) from None
        design = Design.of_numbers([f"x{j + 1}" for j in range(matrix.shape[1])])
        sample = replace(
            data.sample, exog=matrix if data.nobs == len(matrix) else matrix[data.rows]
        )
        return replace(data, sample=sample, schema=replace(data.schema, design=design), kept=None)
    exog = dense(exog)
    if not row_options and (clean := _read_clean_arrays(time, event, exog)) is not None:
        return clean
    try:
        return _read(time, event, exog, missing, row_options, model, taken)
    except RecursionError:
        raise ValueError(
            "A term of the formula is too long or too deeply nested for Python to read. Work it "
            "out as a column of the data, and name that."
        ) from None
    except ValueError as error:
        from_file = isinstance(exog, FormulaInput) and isinstance(exog.data, pd.DataFrame)
        if from_file and (cause := misreading(as_frame(exog.data), str(exog.formula), str(error))):
            raise ValueError(cause) from error
        raise


def _is_by_row(name: str, value: Any, exog: Any) -> bool:
    """Whether an option has no need to look at the covariates."""
    return name == "rounding" or (name != "entry" and np.shape(value) == exog.shape[:1])


def _read(
    time: Any, event: Any, exog: Any, missing: str, row_options: dict[str, Any], model: str,
    taken: set[str],
) -> Dataset:  # fmt: skip
    row_options, ends = dict(row_options), list[pd.Series]()
    rounding = row_options.pop("rounding", None)
    if isinstance(exog, FormulaInput):
        own = as_frame(exog.data)
        vectors = _callers_vectors(own, exog)
        inputs = [exog.data, *row_options.values(), exog.subset, *vectors.values()]
        own = labelled_like(own, exog.data, inputs[1:])
        row_options = {name: column_name(value, own) for name, value in row_options.items()}
        added = {name: per_row(value, own, name).array for name, value in vectors.items()}
        frame = own.assign(**added) if added else own
        listed = _listed_columns(row_options, frame)
        left_out = {
            *added,
            *listed,
            *(value for value in row_options.values() if isinstance(value, str)),
        }
        formula = parse_formula(
            exog.formula, frame.columns.tolist(), exog.scope, not_in_dot=left_out
        )
        for expression in formula.all_expressions:
            expression.check_holds_no_rows(len(frame))
        chosen, text = _subset_mask(exog.subset, frame), exog.formula
        given: dict[str, pd.Series] = {}
    else:
        event, is_interval = (event.values, True) if isinstance(event, Upper) else (event, False)
        inputs = [exog, time, event, *row_options.values()]
        frame = labelled_like(exog_frame(exog), exog, inputs[1:])
        listed = _listed_columns(row_options, frame)
        skipped = listed + [value for value in row_options.values() if isinstance(value, str)]
        formula = Formula([(name,) for name in frame.columns.tolist() if name not in skipped], {})
        chosen, text = np.ones(len(frame), dtype=bool), None
        given = outcome_columns(time, event, frame)
        if is_interval:
            ends = [given.pop("time"), given.pop("event")]
            right = Expression.of_column("right")
            formula = replace(formula, response_name="Interval(left, right)", right=right)
    row_parts = dict(formula.row_terms)
    if formula.right is not None and rounding is not None:
        raise ValueError("resolution is for Surv(time, event). An interval has its ends already.")
    if lacking := {*row_parts, *["rounding"] * (formula.right is not None)} - taken:
        raise refusal(model, min(lacking))
    if twice := row_parts.keys() & row_options.keys():
        raise ValueError(f"{min(twice)} is in the formula and is an argument too. Give it once.")
    if listed:
        row_parts["strata"] = [Expression.of_column(column) for column in row_options.pop("strata")]
    sources, required = source_columns(formula)
    read = [column for each in formula.all_expressions for column in each.columns]
    named = [value for value in row_options.values() if isinstance(value, str)]
    frame = tidy_frame(
        frame, [*sources, *read, *named, *listed], bytes_columns(formula.all_expressions)
    )
    given |= {name: tidy_column(per_row(v, frame, name)) for name, v in row_options.items()}

    if formula.time is not None and formula.right is not None:
        require_columns(frame, formula.time.columns + formula.right.columns)
        ends = [evaluated(each, frame) for each in (formula.time, formula.right)]
    for part in (None if ends else formula.time, formula.event, *chain(*row_parts.values())):
        if part is not None:
            sources += part.columns
            required += part.required
    sources, required = list(dict.fromkeys(sources)), list(dict.fromkeys(required))
    require_columns(frame, sources)
    blank = {"the interval": pd.Series(0.0, frame.index).mask(says_nothing(*ends))} if ends else {}
    incomplete = _incomplete_rows(frame[required], given | blank, chosen, missing)
    doubts = outcome_notes(formula, frame, given, chosen, incomplete)
    keep = chosen & ~incomplete
    weights = row_weights(given, keep)
    rows = np.flatnonzero(weights)
    if len(rows) < 2:
        why = f" {keep.sum() - len(rows)} have a weight of zero." * bool(keep.sum() > len(rows))
        raise ValueError(f"Only {len(rows)} of the {len(frame)} rows can be used.{why}")
    used = frame[sources] if len(rows) == len(frame) else frame[sources].iloc[rows]
    given = {name: values.iloc[rows] for name, values in given.items()}
    row_terms = {
        name: RowTerm.learnt(parts, name == "offset", used) for name, parts in row_parts.items()
    }
    for name, term in row_terms.items():
        given[name] = term.read(used)
        if (gaps := given[name].isna().to_numpy()).any():
            where = describe_rows(used.index, gaps)
            raise ValueError(f"{name}({term.text}) is undefined in {where}. Correct or drop them.")

    ends = [end.iloc[rows] for end in ends]
    response = response_of(formula.time, formula.event, ends, rounding, used, given)
    _check_informative(response, doubts)
    counts = read_counts(given["freq_weights"]) if "freq_weights" in given else None
    design = Design(formula, used, counts)
    if not design.columns.names:
        raise ValueError("The model has no covariates. Give it at least one.")
    sample = make_sample(response, design.build(used), weights[rows], given)
    if sample.span is not None and "subject" not in given:
        check_rows_are_subjects(sample.span, frame.iloc[rows[:20_000]], sample.cluster)
    laws = given.get("strata", given.get("margin"))
    options = {
        name: value if isinstance(value, str) else None for name, value in row_options.items()
    }
    doubts += outcome_in_terms(formula) or copied_time_notes(sample, design.columns.names)
    doubts += label_notes(design, given, used) + follow_up_notes(sample)
    has_coding = formula.time is not None and formula.right is None
    schema = Schema(
        design=design,
        formula=text,
        response_name=formula.response_name,
        time=formula.time,
        event=formula.event,
        time_unit=response.unit,
        drops_intercept=formula.drops_intercept,
        row_options=options | dict.fromkeys(row_terms),
        strata_levels=() if laws is None else tuple(laws.unique().tolist()),
        row_terms=row_terms,
        notes=formula.notes + doubts,
        recurrent=sample.recurrent,
        right=formula.right,
        rounding=response.rounding,
        event_coding=coding_text(formula.event, used) if has_coding else None,
    )
    dropped = int(incomplete.sum()), int(keep.sum()) - len(rows)
    beside = {c: frame[c].iloc[rows].array for n, c in options.items() if c and n in _KEPT}
    kept = kept_variables(schema, used.assign(**beside) if beside else used)
    return Dataset(sample, schema, frame.index, rows, *dropped, any(map(has_labels, inputs)), kept)


def _listed_columns(row_options: dict[str, Any], frame: pd.DataFrame) -> list[str]:
    """The columns that a list of strata names, unless it is a label for each row."""
    strata = row_options.get("strata")
    if not isinstance(strata, (list, tuple)) or len(strata) == len(frame):
        return []
    if len(strata) > 10 or not all(isinstance(name, str) for name in strata):
        return []
    require_columns(frame, strata)
    return list(strata)


def _read_clean_arrays(time: Any, event: Any, exog: Any) -> Dataset | None:
    """Arrays of numbers with nothing wrong skip pandas, which would cost more than a small fit."""
    if not all(type(a) is np.ndarray and a.dtype.kind in "biuf" for a in (time, event, exog)):
        return None
    if exog.ndim != 2 or not exog.size or not time.shape == event.shape == exog.shape[:1]:
        return None
    check_design_size(*exog.shape)
    matrix, times, events = np.empty(exog.shape), time.astype(float), event == 1
    if not SAS_ZERO < times.min() < times.max() < np.inf:
        return None
    if not (events.any() and (events == event).all()):
        return None
    for rows in cached_blocks(*exog.shape):
        matrix[rows] = exog[rows]
        if not np.isfinite(matrix[rows]).all():
            return None
    n, p = matrix.shape
    design = Design.of_numbers([f"x{j + 1}" for j in range(p)])
    sample = Sample(np.log(times), events, matrix, np.ones(n))
    notes = copied_time_notes(sample, design.columns.names)
    schema = Schema(design, None, Formula.response_name, None, None, None, False, {}, notes=notes)
    return Dataset(sample, schema, pd.RangeIndex(n), np.arange(n), 0, 0, labelled=False)


def _check_informative(response: Response, doubts: tuple[str, ...]) -> None:
    """``doubts`` about the outcome, if there are any, say why it has no events."""
    times, events, bounds = response.times, response.events, response.bounds
    if bounds is not None and np.ptp(known := bounds[(bounds > 0) & (bounds < np.inf)]) == 0:
        raise ValueError(
            f"Every row says only whether the event came by {known[0]:g}. That cannot show a time "
            "ratio: use a binary regression."
        )
    if not events.any():
        why = " ".join(doubts) or "The event must be 1 or True where it was observed."
        raise ValueError(f"There are no events: all {len(events)} rows are censored. {why}")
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


def _callers_vectors(frame: pd.DataFrame, source: FormulaInput) -> dict[str, Any]:
    """The caller's own vectors that the formula names. As columns, they lose the same rows."""
    words = set(re.findall(r"(?<![\w.])[^\W\d]\w*\b(?!\s*(?:\(|=[^=]))", str(source.formula)))
    return {
        name: value
        for name in sorted(words - set(frame.columns.tolist()))
        if isinstance(value := source.scope.get(name), (np.ndarray, pd.Series, list))
        and np.shape(value) == (len(frame),)
    }


def exog_frame(exog: Any) -> pd.DataFrame:
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if is_anndata(exog):
        exog = anndata_matrix(exog)
    if not is_frame(exog):
        return array_frame(exog, None)
    frame = as_frame(exog, "exog")
    # Outside a formula, a boolean column is a number and keeps its name.
    return frame.astype({c: float for c, d in frame.dtypes.items() if d.kind == "b"})
