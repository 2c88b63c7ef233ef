"""Judging and drawing one fit."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import check_count, check_number
from survaft._typing import Floats
from survaft.data.columns import as_frame, is_frame
from survaft.data.dataset import Dataset
from survaft.data.sample import Sample
from survaft.data.schema import Schema
from survaft.data.variables import check_variable, levels_of, row_variables
from survaft.exceptions import ExtrapolationWarning
from survaft.prediction.question import Question, check_time
from survaft.results.plots import curves as survival_plots
from survaft.results.plots import diagnostics
from survaft.results.plots.style import level_text
from survaft.results.prediction import Predictions
from survaft.results.risk_groups import RiskGroups

_MOST_GROUPS = 6
_MOST_IN_A_LABEL = 4
_MOST_BINS = 10_000
"""Each group of a calibration table needs a Kaplan-Meier curve of its own."""


class Validation(Predictions):
    """Mixed into the results of one fit."""

    @cached_property
    def _percentiles(self) -> Floats:
        """The 1st to 99th of the training scores."""
        sample = self.model.data.sample
        scores = sample.with_offset(self._point.predict(sample.exog))
        return sample.quantiles(scores, np.arange(1, 100) / 100)

    def risk_groups(self, newdata: Any = None, quantiles: Any = 0.5) -> RiskGroups:
        """Split new subjects at quantiles of the training scores, and compare their survival.

        Parameters
        ----------
        newdata : DataFrame
            With the response. On the training rows, the log-rank test would mean nothing.
        quantiles : float or list of float
            From 0.01 to 0.99. With 0.15, the high-risk group is like the worst 15% in training.
        """
        levels = [
            check_number("quantiles", q, 0.01, 0.99, closed=True) for q in np.unique(quantiles)
        ]
        cuts = np.interp(levels, np.arange(1, 100) / 100, self._percentiles)
        if newdata is None:
            sample, index = self.model.data.sample, self.model.data.index
        else:
            sample, rows = self._read_sample(newdata)
            index = rows.index
        sample.refuse_entry("The test of risk groups", "Use score(), or predict_survival().")
        linear = sample.with_offset(self._point.predict(sample.exog))
        return RiskGroups(sample, index, linear, cuts, self._has_seen(sample))

    def calibration(self, newdata: Any, time: float, *, n_groups: int = 5) -> pd.DataFrame:
        """Predicted and Kaplan-Meier survival at ``time``, in equal groups of new subjects.

        The observed value is NaN for a group that nobody was followed in for that long.
        """
        sample, frame = self._schema.read_sample(newdata)
        sample.refuse_entry("Calibration", "Use score() or check().")
        predicted = (
            self.predict_survival(frame, [time := check_time("time", time)]).to_numpy().ravel()
        )
        shares = np.linspace(0, 1, check_count("n_groups", n_groups, most=_MOST_BINS) + 1)
        edges = sample.quantiles(predicted, shares)
        groups, rows = np.searchsorted(edges[1:-1], predicted), []
        for members in (groups == k for k in np.unique(groups)):
            group = sample.take(np.flatnonzero(members))
            mean = np.average(predicted[members], weights=group.weights)
            rows.append((group.size, mean, *_kaplan_meier_at(group, time)))
        return pd.DataFrame(rows, columns=["n", "predicted", "observed", "se"])

    def plot_calibration(
        self, newdata: Any, time: float, *, n_groups: int = 5, ax: Any = None
    ) -> Any:
        """Draw :meth:`calibration` with 95% intervals, and return the axes."""
        return diagnostics.calibration(self.calibration(newdata, time, n_groups=n_groups), time, ax)

    def plot_survival(
        self, newdata: Any, times: Any = None, *, given: Any = None, path: bool = False,
        ax: Any = None,
    ) -> Any:  # fmt: skip
        """Draw each row's predicted survival, as far as the data show it, and return the axes.

        By default, times run from zero, or from ``given``, to the longest in training. ``given``
        and ``path`` are as for :meth:`predict_survival`. The legend has the rows' labels if they
        are text, and else the values in which the rows differ.
        """
        question = Question.checked("survival", None, None, 0 if times is None else times)
        subjects = self._subjects(newdata, question, given, None, path)
        starts = subjects.given if len(subjects.given) else np.zeros(1)
        if times is None:
            end = max(self.model.data.longest_time, starts.min())
            times = np.linspace(starts.min(), end, survival_plots.N_TIMES)
        question = Question.checked("survival", None, None, times)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*beyond the", ExtrapolationWarning)
            curves = subjects.label(self._answer(question, subjects), question)[subjects.complete]
        grid = curves.columns.to_numpy()
        last = [getattr(self._curves.get(stratum), "last", np.inf) for stratum in subjects.strata]
        known = subjects.clock(self._point, grid) <= np.array(last)[:, None]
        known &= grid >= subjects.given[:, None]
        labels = [level_text(label) for label in curves.index]
        if not path and is_frame(newdata) and curves.index.dtype.kind in "iu":
            rows = as_frame(newdata)[subjects.complete]
            labels = _differences(rows, self._schema) or labels
        common = float(starts[0]) if np.ptp(starts) == 0 else None
        smooth = self._point.law is not None
        return survival_plots.survival_curves(curves.where(known), labels, common, smooth, ax)

    def plot_residuals(self, by: Any = None, *, ax: Any = None) -> Any:
        """Draw the residuals' Kaplan-Meier curve in groups of rows, and return the axes.

        If the model holds the curves agree, within a stratum.

        Parameters
        ----------
        by : str or array, optional
            One of the formula's variables, or a value for each row. A number with many values is
            cut in thirds. By default it is the prediction.
        ax : matplotlib axes, optional
        """
        return diagnostics.residual_curves(*self._residual_groups(by), ax)

    def plot_qq(self, by: Any = None, *, ax: Any = None) -> Any:
        """Draw each group's quantiles of the residuals against the first's, and return the axes.

        A constant time ratio puts them on the diagonal. ``by`` is as for :meth:`plot_residuals`.
        """
        groups, title = self._residual_groups(by)
        if len(groups) < 2:
            raise ValueError("All the rows are in one group, so there is nothing to compare.")
        return diagnostics.quantiles(groups, title, ax)

    def _residual_groups(self, by: Any) -> tuple[dict[str, Sample], str]:
        self._check_question(Question("survival"))
        data, order = self.model.data, None
        sample = data.sample
        sample.refuse_intervals("A Kaplan-Meier curve of residuals", "Use plot_law().")
        fitted = self._point.predict(sample.exog)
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
