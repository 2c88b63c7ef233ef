"""The schema of fits, paths and cross-validation."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from survaft._options import Options
from survaft.fitting.record import Estimate, RowNote
from survaft.fitting.refitter import PenalizedRefitter, PlainRefitter
from survaft.inference.constancy import Constancy
from survaft.inference.covariance import Covariance
from survaft.inference.identification import Unbounded
from survaft.models.base import Model
from survaft.penalties.base import Penalty
from survaft.prediction.signature import Ranges
from survaft.results.cv import CVResults, Scoring
from survaft.results.described import RemovedModel
from survaft.results.double_selection import DoubleSelectionResults
from survaft.results.exact_path import ExactPathResults
from survaft.results.fit import FitResults, view_of
from survaft.results.nested import NestedCVResults
from survaft.results.path import KnownFits, PathResults, Refitter
from survaft.saving import format_2, many_columns
from survaft.saving.archive import Json, Reader, Writer, require
from survaft.saving.codecs import (
    FLAG,
    INTEGER,
    NUMBER,
    TEXT,
    Codec,
    added,
    array,
    checked,
    listed,
    one_of,
    optional,
    record,
)
from survaft.saving.curves import CURVES, LAW
from survaft.saving.models import (
    ESTIMATOR,
    PENALTY,
    SPEC,
    read_model,
    results_class_of,
    write_model,
)
from survaft.saving.values import VALUE, read_attributes, write_attributes
from survaft.selection.cross_validation import Curve
from survaft.solvers.exact_path import Knots
from survaft.solvers.path import PathSpec
from survaft.solvers.point import Point

_SCORE_LEVELS = (0.01, 0.05, 0.1)
_NOTES, _FLOATS, _INTEGERS = listed(TEXT, tuple), array(float, None), array(np.intp, None)
_OF_PARAMETERS = optional(array(bool, "parameters"))
_POINT = record(
    Point, alpha=NUMBER, coef=array(float, "columns"), intercept=optional(NUMBER), loss=NUMBER,
    objective=NUMBER, gap=NUMBER, converged=FLAG, n_iter=INTEGER, cycle_length=optional(INTEGER),
    cycle_width=optional(array(float, "parameters")), fault=optional(TEXT),
    set_norms=added(optional(_FLOATS)), law=added(optional(LAW)),
)  # fmt: skip
_COVARIANCE = record(
    lambda method, **parts: Covariance(method, **parts), lambda each: {"method": each.kind},
    method=TEXT, positions=_INTEGERS, matrix=array(float, None, None),
    draws=optional(array(float, None, None)), n_failed=INTEGER, corrected=FLAG,
)  # fmt: skip
_CONSTANCY = record(
    Constancy,
    terms=listed(TEXT, tuple),
    statistic=_FLOATS,
    df=_INTEGERS,
    drift=_FLOATS,
)


def _has_every_test(constancy: Constancy) -> bool:
    lengths = {len(constancy.statistic), len(constancy.df), len(constancy.drift)}
    return lengths == {len(constancy.terms) + 1}


def _estimate_parts(estimate: Estimate) -> dict[str, Any]:
    refit = estimate.refit
    return {
        "doubted": estimate.wald_fails,
        "hidden": estimate.untestable,
        "spec": refit.spec if isinstance(refit, PenalizedRefitter) else None,
        "checked_below": refit.n_rows if isinstance(refit, PlainRefitter) else None,
    }


def _estimate(
    spec: PathSpec | None,
    checked_below: int | None,
    refitted: Any,
    doubted: Any,
    hidden: Any,
    **parts: Any,
) -> Estimate:
    estimate = Estimate(wald_fails=doubted, untestable=hidden, **parts)
    point, estimator, covariance = estimate.point, estimate.estimator, estimate.covariance
    require(0 <= (estimator.fixed_column or 0) < len(point.coef), "its anchor is not a column")
    if covariance is not None:
        at = covariance.positions
        widths = {*covariance.matrix.shape, len(at), *getattr(covariance.draws, "shape", ())[1:]}
        require(
            len(widths) == 1 and ((at >= 0) & (at < len(point.params))).all(), "its errors are lost"
        )
    if spec is not None:
        return replace(estimate, refit=PenalizedRefitter(spec, point))
    if checked_below is None:
        return estimate
    if refitted is not None:
        estimator, point = (
            estimator.on_columns(refitted),
            replace(point, coef=point.coef[refitted]),
        )
    return replace(estimate, refit=PlainRefitter(estimator, point, checked_below, refitted))


_ESTIMATE = record(
    _estimate, _estimate_parts, point=_POINT, estimator=ESTIMATOR, covariance=optional(_COVARIANCE),
    notes=_NOTES, penalty=optional(PENALTY), standardize=FLAG,
    penalty_weights=optional(array(float, "columns")), method=optional(TEXT),
    scale_floor=optional(NUMBER), coarse=FLAG, doubted=_OF_PARAMETERS, hidden=_OF_PARAMETERS,
    untested=optional(TEXT), spec=optional(SPEC), checked_below=optional(INTEGER),
    refitted=optional(array(bool, "columns")), out_of_fold=added(FLAG),
    working_correlation=added(listed(NUMBER, tuple)),
    row_notes=added(listed(record(RowNote, label=optional(TEXT), finding=TEXT), tuple)),
    constancy=added(optional(checked(_CONSTANCY, _has_every_test, "diagnostics"))),
    unbounded=optional(
        record(Unbounded, directions=array(float, "columns", None), level=array(float, None, None))
    ),
)  # fmt: skip


_RANGES = checked(
    record(Ranges, positions=_INTEGERS, mean=_FLOATS, std=_FLOATS, low=_FLOATS, high=_FLOATS),
    lambda each: {len(each.positions) + 1} == set(map(len, astuple(each)[1:])),
    "signature",
)
_KNOWN_TESTS = checked(VALUE, lambda known: type(known) is dict, "tests")
_LAW_FIELDS = ("scale", "fallback", "tail_mass")
_RESIDUAL_LAW = record(
    lambda **facts: tuple(facts[name] for name in _LAW_FIELDS),
    lambda facts: dict(zip(_LAW_FIELDS, facts, strict=True)),
    scale=NUMBER,
    fallback=FLAG,
    tail_mass=NUMBER,
)


class _Derived(NamedTuple):
    """Something that a fit works out from its rows, and still needs when they are gone."""

    owner: Callable[[FitResults], object]
    attribute: str
    codec: Codec


def _predictor(fit: FitResults) -> object:
    return view_of(fit).predictor


def _remembered(fit: FitResults) -> object:
    return view_of(fit).tests.remembered


_PERCENTILES = checked(_FLOATS, lambda each: len(each) == 99, "percentiles")
_DERIVED = {
    "ranges": _Derived(_predictor, "ranges", added(optional(_RANGES))),
    "percentiles": _Derived(_predictor, "percentiles", optional(_PERCENTILES)),
    "curves": _Derived(_predictor, "curves", optional(CURVES)),
    "residual_law": _Derived(lambda fit: fit, "_law_facts", optional(_RESIDUAL_LAW)),
    "score_tests": _Derived(_remembered, "of_parameters", optional(_KNOWN_TESTS)),
    "table_tests": _Derived(_remembered, "of_combinations", added(optional(_KNOWN_TESTS))),
}


def _is_sound(knots: Knots) -> bool:
    edges = knots.edges
    return (
        len(
            {
                len(knots.alphas),
                len(knots.losses),
                len(knots.norms),
                len(knots.bounds),
                len(edges) - 1,
            }
        )
        == 1
        and (edges[0], edges[-1], edges[-1]) == (0, len(knots.columns), len(knots.values))
        and bool((np.diff(edges) >= 0).all())
    )


_KNOTS = record(
    Knots, alphas=_FLOATS, edges=_INTEGERS, columns=_INTEGERS, values=_FLOATS, losses=_FLOATS,
    norms=_FLOATS, bounds=_FLOATS, complete=FLAG,
)  # fmt: skip
_CURVE = record(dict, mean=_FLOATS, error=_FLOATS, n_unconverged=INTEGER, fault=optional(TEXT))
_ATTRIBUTES = {
    "model", "nobs", "n_events", "n_dropped", "converged", "n_iter", "cycle_length", "status",
    "objective", "gap", "alpha", "penalty", "cov_type", "n_failed_resamples", "alphas",
    "n_selected", "l1_norms", "complete", "paths", "path", "alpha_min", "alpha_1se", "best",
    "best_1se",
}  # fmt: skip
"""Those that constructors set. Any other, such as ``tuning``, is saved as it is."""


def refitter_for(
    model: Model | RemovedModel, penalty: Penalty, spec: PathSpec, notes: tuple[str, ...]
) -> Refitter:
    if isinstance(model, Model):
        return model._refitter(penalty, spec)
    return KnownFits(partial(results_class_of(model), model), penalty, spec, notes)


def _make_score_tests(fit: FitResults) -> None:
    """Those that a summary or a table shows in place of Wald's. The fit remembers them."""
    for alpha in _SCORE_LEVELS if view_of(fit).tests.wald_fails.any() else ():
        fit.conf_int(alpha)
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):  # it may have no table
            fit.table(alpha=alpha)


def _codec(model: Model | RemovedModel, with_rows: bool) -> Codec:
    """For any results of this model."""
    fit_class = results_class_of(model)

    def fit_parts(fit: FitResults) -> dict[str, Any]:
        parts: dict[str, Any] = {"estimate": fit._estimate} | dict.fromkeys(_DERIVED)
        if not with_rows:
            unnamed = tuple(replace(note, label=None) for note in fit._estimate.row_notes)
            parts["estimate"] = replace(fit._estimate, row_notes=unnamed)
            if isinstance(model, Model):
                _make_score_tests(fit)
        for name, (owner, attribute, _) in _DERIVED.items():
            with suppress(ValueError):  # a fit may have no times, or be of a path with no rows
                parts[name] = getattr(owner(fit), attribute, None)
        return parts

    def fit(estimate: Estimate, **derived: Any) -> FitResults:
        require(len(estimate.point.params) == len(model.exog_names), "its intercept is lost")
        results = fit_class(model, estimate)
        if (ranges := derived.get("ranges")) is not None:
            require(
                np.array_equal(ranges.positions, view_of(results).predictor.used_columns),
                "its ranges are lost",
            )
        for name, value in derived.items():
            if value is not None:
                setattr(_DERIVED[name].owner(results), _DERIVED[name].attribute, value)
        return results

    def path_parts(path: Any) -> dict[str, Any]:
        if isinstance(model, Model):
            notes = (*model._data_notes(path._spec.estimator), *path._notes)
        else:
            notes = path._refitter.notes
        own = {"points": vars(path).get("_points"), "knots": vars(path).get("_knots")}
        return {"spec": path._spec, "notes": notes, **own}

    def path(penalty: Penalty, spec: PathSpec, notes: tuple[str, ...], **own: Any) -> Any:
        refitter = refitter_for(model, penalty, spec, notes)
        if "points" in own:
            require(
                {len(p.params) for p in own["points"]} == {len(model.exog_names)}, "a fit is lost"
            )
            return PathResults(model, penalty, spec, refitter, own["points"])
        columns = own["knots"].columns
        require(((columns >= 0) & (columns < len(spec.terms.l1))).all(), "a knot is lost")
        return ExactPathResults(model, penalty, spec, refitter, own["knots"])

    def cv_parts(cv: CVResults) -> dict[str, Any]:
        made = {
            name: vars(cv).get(name) if with_rows else getattr(cv, name)
            for name in ("best", "best_1se")
        }
        return {
            "scores": cv._curves,
            "scoring": cv._scoring,
            "refit": cv._refit,
            "options": cv._options,
            "laws": cv._laws if with_rows else None,
            **made,
        }

    def cv(
        paths: Any, scores: Any, scoring: Scoring, refit: bool, options: Options, laws: Any = None,
        **made: Any,
    ) -> CVResults:  # fmt: skip
        curves = [Curve(each._points, **score) for each, score in zip(paths, scores, strict=True)]
        require(
            all(len(c.points) == len(c.mean) == len(c.error) for c in curves), "a score is lost"
        )
        results = CVResults(paths, curves, scoring, refit, options, laws)
        vars(results).update({name: each for name, each in made.items() if each is not None})
        return results

    derived = {name: each.codec for name, each in _DERIVED.items()}
    of_fit = _with_attributes(record(fit, fit_parts, estimate=_ESTIMATE, **derived))
    shared = {"penalty": PENALTY, "spec": SPEC, "notes": _NOTES}
    of_path = _with_attributes(record(path, path_parts, **shared, points=listed(_POINT)))
    of_knots = record(path, path_parts, **shared, knots=checked(_KNOTS, _is_sound, "knots"))
    of_cv = record(
        cv, cv_parts, paths=listed(of_path), scores=listed(_CURVE), refit=FLAG,
        scoring=record(Scoring, label=TEXT, greater_is_better=FLAG, scheme=TEXT),
        options=record(
            Options, cov_type=optional(TEXT), n_resamples=INTEGER, seed=INTEGER,
            n_jobs=optional(INTEGER), progress=optional(FLAG),
        ),
        best=optional(of_fit), best_1se=optional(of_fit), laws=added(optional(listed(CURVES))),
    )  # fmt: skip
    of_tests = many_columns.double_selection(model)
    of_nested = many_columns.nested_cv(model, with_rows)
    return one_of(
        fit=(fit_class, of_fit),
        path=(PathResults, of_path),
        exact_path=(ExactPathResults, _with_attributes(of_knots)),
        cross_validation=(CVResults, _with_attributes(of_cv)),
        double_selection=(
            DoubleSelectionResults,
            _with_attributes(of_tests, "term_tests", "n_factors"),
        ),
        nested_cv=(
            NestedCVResults,
            _with_attributes(of_nested, "table", "gain", "frequencies", "folds"),
        ),
    )


def _with_attributes(codec: Codec, *also_own: str) -> Codec:
    own = _ATTRIBUTES.union(also_own)

    def write(results: Any, out: Writer) -> Json:
        attributes = write_attributes(results, own, out)
        return codec.write(results, out) | {"attributes": attributes}

    def read(found: Json, file: Reader) -> Any:
        results = codec.read(found, file)
        read_attributes(results, found["attributes"], own, file)
        return results

    return Codec(write, read)


def write_results(results: Any, with_rows: bool, out: Writer) -> Json:
    return {
        "model": write_model(results.model, with_rows, out),
        "results": _codec(results.model, with_rows).write(results, out),
    }


def read_results(file: Reader) -> Any:
    document = format_2.upgraded(file.document)
    model = read_model(document["model"], file)
    return _codec(model, True).read(document["results"], file)
