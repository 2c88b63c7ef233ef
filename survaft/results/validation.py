"""Judging and drawing one fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import check_count, check_number
from survaft.data.columns import as_frame, is_frame
from survaft.data.dataset import Dataset
from survaft.data.sample import Sample
from survaft.data.schema import Schema
from survaft.data.support import EXACT_TIMES, Support
from survaft.data.variables import check_variable, levels_of, row_variables
from survaft.prediction.question import Question, check_time
from survaft.results.plots import curves as survival_plots
from survaft.results.plots.style import level_text
from survaft.results.risk_groups import RiskGroups
from survaft.results.view import FitView

RISK_GROUPS = Support("The test of risk groups", remedy="Use score(), or predict_survival().")
CALIBRATION = Support("Calibration", remedy="Use score() or check().")
RESIDUAL_CURVES = Support("A Kaplan-Meier curve of residuals", EXACT_TIMES, "Use plot_law().")
_MOST_GROUPS = 6
_MOST_IN_A_LABEL = 4
_MOST_BINS = 10_000
"""Each group of a calibration table needs a Kaplan-Meier curve of its own."""


def risk_groups(fit: FitView, newdata: Any, quantiles: Any) -> RiskGroups:
    levels = [check_number("quantiles", q, 0.01, 0.99, closed=True) for q in np.unique(quantiles)]
    cuts = np.interp(levels, np.arange(1, 100) / 100, fit.predictor.percentiles)
    if newdata is None:
        sample, index = fit.data.sample, fit.data.index
    else:
        sample, rows = fit.predictor.read_sample(newdata)
        index = rows.index
    RISK_GROUPS.check(sample.follow_up)
    linear = sample.with_offset(fit.point.predict(sample.exog))
    return RiskGroups(sample, index, linear, cuts, fit.predictor.has_seen(sample))


def calibration(fit: FitView, newdata: Any, time: float, n_groups: int) -> pd.DataFrame:
    sample, frame = fit.predictor.schema.read_sample(newdata)
    CALIBRATION.check(sample.follow_up)
    time = check_time("time", time)
    question = Question.checked("survival", None, None, [time])
    predicted = fit.predictor.predict(question, frame, None, None).to_numpy().ravel()
    shares = np.linspace(0, 1, check_count("n_groups", n_groups, most=_MOST_BINS) + 1)
    edges = sample.quantiles(predicted, shares)
    groups, rows = np.searchsorted(edges[1:-1], predicted), []
    for members in (groups == k for k in np.unique(groups)):
        group = sample.take(np.flatnonzero(members))
        mean = np.average(predicted[members], weights=group.weights)
        rows.append((group.size, mean, *_kaplan_meier_at(group, time)))
    return pd.DataFrame(rows, columns=["n", "predicted", "observed", "se"])


def plot_survival(fit: FitView, newdata: Any, times: Any, given: Any, path: bool, ax: Any) -> Any:
    predictor = fit.predictor
    question = Question.checked("survival", None, None, 0 if times is None else times)
    subjects = predictor.subjects(newdata, question, given, None, path)
    starts = subjects.given if len(subjects.given) else np.zeros(1)
    if times is None:
        end = max(fit.data.longest_time, starts.min())
        times = np.linspace(starts.min(), end, survival_plots.N_TIMES)
    question = Question.checked("survival", None, None, times)
    values = predictor.answer(question, subjects, cut_off=True)
    curves = subjects.label(values, question)[subjects.complete]
    grid = curves.columns.to_numpy()
    last = [getattr(predictor.curves.get(stratum), "last", np.inf) for stratum in subjects.strata]
    known = subjects.clock(fit.point, grid) <= np.array(last)[:, None]
    known &= grid >= subjects.given[:, None]
    labels = [level_text(label) for label in curves.index]
    if not path and is_frame(newdata) and curves.index.dtype.kind in "iu":
        rows = as_frame(newdata)[subjects.complete]
        labels = _differences(rows, fit.predictor.schema) or labels
    common = float(starts[0]) if np.ptp(starts) == 0 else None
    smooth = predictor.is_smooth
    return survival_plots.survival_curves(curves.where(known), labels, common, smooth, ax)


def residual_groups(fit: FitView, by: Any) -> tuple[dict[str, Sample], str]:
    """The residuals of each group of rows, as a sample, and a title for the groups."""
    fit.effects.require_times()
    data, order = fit.data, None
    sample = data.sample
    RESIDUAL_CURVES.check(sample.follow_up)
    fitted = fit.point.predict(sample.exog)
    if isinstance(by, str):
        check_variable(data.schema, by)
        column = (frame := data.variables)[by]
        few = column.dtype.kind not in "iuf" or column.nunique() <= _MOST_GROUPS
        order = levels_of(data.schema, frame, by) if few else None
    elif by is None or not isinstance(data, Dataset):
        column = pd.Series(sample.with_offset(fitted).round(9), name="Third of predicted times")
    else:
        column = data.align(by, "by")
    if column.dtype.kind in "iuf" and (by is None or column.nunique() > _MOST_GROUPS):
        cuts = column.quantile([1 / 3, 2 / 3]).to_numpy()
        order = [
            f"up to {cuts[0]:.3g}",
            f"{cuts[0]:.3g} to {cuts[1]:.3g}",
            f"over {cuts[1]:.3g}",
        ]
        order = ["shortest", "middle", "longest"] if by is None else order
        thirds = np.array(order)[np.searchsorted(cuts, column.to_numpy(float, na_value=0))]
        column = pd.Series(thirds, column.index, name=column.name).where(column.notna())
    order = order or list(column.dropna().sort_values().unique())
    if len(order) > 2 * _MOST_GROUPS:
        raise ValueError(f"by has {len(order)} levels, which are too many to draw.")
    resid = sample.on_clock(sample.log_time - fitted)
    members = {level_text(level): np.flatnonzero(column.isin([level])) for level in order}
    groups = {name: resid.take(rows) for name, rows in members.items() if len(rows)}
    return groups if sample.span is None else _from_one_start(groups), str(column.name or "")


def _differences(rows: pd.DataFrame, schema: Schema) -> list[str] | None:
    """Each row's values of the variables that differ, unless they are too many for a legend."""
    names = dict.fromkeys([*schema.design.sources, *row_variables(schema, schema.law_option)])
    shown = [name for name in names if len(rows) == 1 or rows[name].nunique(dropna=False) > 1]
    if not 0 < len(shown) <= _MOST_IN_A_LABEL:
        return None

    def text(value: object) -> str:
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    columns = [[f"{name} = {text(value)}" for value in rows[name].tolist()] for name in shown]
    return [", ".join(parts) for parts in zip(*columns, strict=True)]


def _from_one_start(groups: dict[str, Sample]) -> dict[str, Sample]:
    """Curves after late entry are comparable from where every group has a few at risk."""
    entries = (np.sort(each.log_entry) for each in groups.values())
    start = max(each[min(9, len(each) // 4)] for each in entries)
    kept = {name: np.flatnonzero(each.log_time > start) for name, each in groups.items()}
    return {name: groups[name].take(rows) for name, rows in kept.items() if len(rows)}


def _kaplan_meier_at(sample: Sample, time: float) -> tuple[float, float]:
    """Survival beyond ``time``, and its error."""
    curve = survival_plots.kaplan_meier(sample, sample.observed)
    past = curve[curve.index <= np.log(time)]
    survival, error = past.iloc[-1] if len(past) else (1.0, 0.0)
    return (np.nan, np.nan) if survival and curve.index[-1] < np.log(time) else (survival, error)
