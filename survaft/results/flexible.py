"""The results of the likelihood model."""

from __future__ import annotations

from collections.abc import Hashable
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import ndtri

from survaft._checks import listing
from survaft._typing import Axes, Column, Hypothesis, Times
from survaft.losses.error_law import ErrorLaw
from survaft.prediction.question import Question
from survaft.prediction.smooth import SmoothCurve
from survaft.results.arguments import NewData
from survaft.results.fit import FitResults
from survaft.results.plots import laws
from survaft.results.score import ScoreTestResults

_GRID_REACH = 3.1
"""As a normal score. The table of the law runs from about its 0.1% point to its 99.9% point."""
_GRID_POINTS = 400


class FlexibleResults(FitResults):
    """Adds the likelihood, the law of the errors, and hazards.

    ``conf_int(method="score")`` gives intervals of the profile likelihood. They stand in for Wald's
    where those fail.
    """

    @property
    def _law(self) -> ErrorLaw:
        return self._point.fitted_law

    @property
    def llf(self) -> float:
        """The log-likelihood of the times, with no penalty. Weights are scaled to a mean of 1."""
        return self._law.llf

    @property
    def smoothing(self) -> float:
        """The weight of the law's roughness. Infinity is the normal law."""
        return self._law.smoothing

    @property
    def scale(self) -> float | pd.Series:
        """The spread of the errors in log time: a number, or a Series with one for each stratum.

        It is the interquartile range over 1.349. For the normal law that is the standard deviation,
        which R's ``survreg`` calls the scale. It multiplies no covariance.
        """
        quartiles = ndtri([0.25, 0.75])
        scales = [
            float(np.ptp(cast(SmoothCurve, curve).resid_at(quartiles)) / np.ptp(quartiles))
            for curve in self._view.predictor.curves.values()
        ]
        levels = self.model.data.schema.strata_levels
        if len(scales) == 1:
            return scales[0]
        return pd.Series(scales, pd.Index(levels, tupleize_cols=False), name="scale")

    @property
    def df_law(self) -> float:
        """The law's effective number of parameters: 2 for a normal one, in each stratum."""
        return self._law.df

    @property
    def aic(self) -> float:
        """Akaike's criterion: -2 ``llf`` + 2 (``df_model`` + ``df_law``)."""
        return -2 * self.llf + 2 * (self.df_model + self.df_law)

    @property
    def bic(self) -> float:
        """The Bayesian criterion: -2 ``llf`` + log(events) (``df_model`` + ``df_law``)."""
        return -2 * self.llf + float(np.log(self.n_events)) * (self.df_model + self.df_law)

    def lr_test(self, hypothesis: Hypothesis) -> ScoreTestResults:
        """The likelihood-ratio test of terms or constraints, given as for :meth:`score_test`."""
        return self.score_test(hypothesis)

    def predict_hazard(
        self,
        newdata: NewData | None,
        times: Times,
        *,
        offset: Column | None = None,
        path: bool = False,
    ) -> pd.DataFrame:
        """The hazard at each time, laid out as by :meth:`predict_survival`."""
        question = Question.checked("hazard", None, None, times)
        return self._view.predictor.predict(question, newdata, None, offset, path)

    def _curve(self, stratum: Hashable) -> SmoothCurve:
        levels = list(self.model.data.schema.strata_levels) or [None]
        if stratum not in levels:
            raise ValueError(f"stratum must be one of {listing(levels, 10)}; got {stratum!r}.")
        return cast(SmoothCurve, self._view.predictor.curves[levels.index(stratum)])

    def error_law(self, stratum: Hashable = None) -> pd.DataFrame:
        """The ``density`` and ``cdf`` of log time less the linear predictor, on a grid.

        ``seen`` is false beyond the data, where the law is only continued.
        """
        curve = self._curve(stratum)
        low, high = curve.resid_at(np.array([-_GRID_REACH, _GRID_REACH]))
        grid = np.linspace(low, high, _GRID_POINTS)
        columns = {
            "density": np.exp(curve.log_density(grid)),
            "cdf": 1 - curve._at(grid),
            "seen": (curve.least <= grid) & (grid <= curve.last),
        }
        return pd.DataFrame(columns, pd.Index(grid, name="error"))

    def plot_law(self, stratum: Hashable = None, *, ax: Axes | None = None) -> Axes:
        """Draw the errors' density beside the nearest normal, logistic and extreme-value ones."""
        return laws.error_law(self.error_law(stratum), ax)

    def _own_facts(self) -> dict[str, str]:
        shares = np.array(
            [cast(SmoothCurve, curve).seen for curve in self._view.predictor.curves.values()]
        )
        law = "normal" if self.smoothing == np.inf else f"smooth, {self.df_law:.1f} df"
        return {
            "Error law": law,
            "Law seen": f"{shares[:, 0].max():.0%} to {shares[:, 1].min():.0%}",
            "Log-likelihood": f"{self.llf:.2f}",
            "AIC": f"{self.aic:.2f}",
        }
