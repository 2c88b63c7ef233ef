"""Judging and drawing one fit."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import check_count, check_number
from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.exceptions import ExtrapolationWarning
from survaft.prediction.question import Question, check_time
from survaft.results import plots
from survaft.results.prediction import Predictions
from survaft.results.risk_groups import RiskGroups


class Validation(Predictions):
    """Mixed into the results of one fit."""

    @cached_property
    def _percentiles(self) -> Floats:
        """The 1st to 99th of the training scores."""
        sample = self.model.data.sample
        scores = sample.with_offset(self._point.predict(sample.exog))
        if sample.counts is None:
            return np.percentile(scores, np.arange(1, 100))
        order = np.argsort(scores)
        ends = np.cumsum(sample.counts[order])
        places = np.column_stack([ends - sample.counts[order], ends - 1]).ravel()
        return np.interp(np.arange(1, 100) / 100 * (ends[-1] - 1), places, scores[order].repeat(2))

    def risk_groups(self, newdata: Any, quantiles: Any = 0.5) -> RiskGroups:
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
        sample, rows = self.model.data.schema.read_sample(newdata)
        return RiskGroups(
            sample, rows.index, sample.with_offset(self._point.predict(sample.exog)), cuts
        )

    def calibration(self, newdata: Any, time: float, *, n_groups: int = 5) -> pd.DataFrame:
        """Predicted and Kaplan-Meier survival at ``time``, in equal groups of new subjects.

        The observed value is NaN for a group that nobody was followed in for that long.
        """
        sample, frame = self.model.data.schema.read_sample(newdata)
        predicted = (
            self.predict_survival(frame, [time := check_time("time", time)]).to_numpy().ravel()
        )
        edges = np.quantile(predicted, np.linspace(0, 1, check_count("n_groups", n_groups) + 1))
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
        return plots.calibration(self.calibration(newdata, time, n_groups=n_groups), time, ax)

    def plot_survival(self, newdata: Any, times: Any = None, *, ax: Any = None) -> Any:
        """Draw each row's predicted survival, as far as the data show it, and return the axes.

        By default, times run from zero to the longest in training.
        """
        question = Question.checked("survival", None, None, 0 if times is None else times)
        subjects = self._subjects(newdata, question, None)
        times = np.linspace(0, self.model.data.longest_time, 400) if times is None else times
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ExtrapolationWarning)
            curves = self.predict_survival(newdata, times)[subjects.complete]
        last = [getattr(self._curves.get(stratum), "last", np.inf) for stratum in subjects.strata]
        known = np.exp(subjects.linear(self._point) + last)
        return plots.survival_curves(curves.where(curves.columns.to_numpy() <= known[:, None]), ax)

    def plot_residuals(self, *, ax: Any = None) -> Any:
        """Draw the residuals' Kaplan-Meier curve by thirds of the prediction, and return the axes.

        If the model holds, the three curves agree.
        """
        self._check_question(Question("survival"))
        sample = self.model.data.sample
        fitted = self._point.predict(sample.exog)
        return plots.residual_curves(
            sample.log_time - fitted, sample.event, sample.weights, fitted, ax
        )


def _kaplan_meier_at(sample: Sample, time: float) -> tuple[float, float]:
    """Survival beyond ``time``, and its error by Greenwood's formula extended to weights."""
    times, which = np.unique(sample.observed, return_inverse=True)
    deaths = np.bincount(which, sample.weights * sample.event)
    at_risk, squares = (
        np.cumsum(np.bincount(which, w)[::-1])[::-1]
        for w in (sample.weights, sample.weights * sample.own_weights)
    )
    past = times <= np.log(time)
    hazard = np.minimum(deaths / at_risk, 1)[past]
    survival = float(np.prod(1 - hazard))
    if survival < 1e-12:
        return 0.0, 0.0
    if times[-1] < np.log(time):
        return np.nan, np.nan
    variance = np.sum(hazard / (1 - hazard) * (squares / at_risk**2)[past])
    return survival, survival * float(np.sqrt(variance))
