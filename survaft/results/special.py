"""Results with something more, or less, than the common ones."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survaft._typing import Floats
from survaft.losses.kaplan_meier import LawMaker, robust_scale
from survaft.results.fit import FitResults

_NO_TIMES = (
    "Partial rank regression gives a score that orders subjects, and no times or residuals. "
    "Use predict(which='linear'), or rank_aft or buckley_james for times."
)


class BuckleyJamesResults(FitResults):
    """Adds the last E-step: imputed times, robustness weights and the scale."""

    @cached_property
    def _last_step(self) -> tuple[Floats, Floats, float, bool, float]:
        estimator, resid = self._estimate.estimator, self.resid.to_numpy()
        law = LawMaker(self.model.data.sample)(resid)
        scale, fallback = (estimator.scale, False) if estimator.scale else robust_scale(law)
        weights = estimator.loss.robustness(resid / max(scale, 1e-12))
        return law.expect(resid), law.expect(weights), scale, fallback, law.tail_mass

    @property
    def imputed_times(self) -> pd.Series:
        """The observed time of an event, or exp E[log time] for a censored row."""
        return np.exp(self.fittedvalues + self._last_step[0])

    @property
    def robustness_weights(self) -> pd.Series:
        """Each row's weight psi(x) / x, from 1 down to 0 for an outlier.

        A censored row has the expectation over its possible residuals. For the absolute loss, it is
        the scale over the residual's size, up to 1.
        """
        return pd.Series(self._last_step[1], index=self.model.data.index, copy=True)

    @property
    def scale(self) -> float:
        """The robust scale of the residuals: their Kaplan-Meier median absolute deviation."""
        return self._last_step[2]

    @property
    def tail_mass(self) -> float:
        """The residuals' Kaplan-Meier mass beyond their last event. It biases the intercept."""
        return self._last_step[4]

    def _own_facts(self) -> dict[str, str]:
        kind = " (mean dev.)" if self._last_step[3] else ""
        return {
            "Robust scale": f"{self.scale:.4g}{kind}",
            "Mass in the tail": f"{self.tail_mass:.1%}",
            "Iterations": str(self.n_iter),
        }

    def _reading(self) -> str:
        if self.tail_mass <= 0.1:
            return super()._reading()
        return super()._reading() + " With this much mass in the tail, the intercept is too low."


class StuteResults(FitResults):
    """Adds the measures of how far follow-up supports the weights.

    Attributes
    ----------
    tail_mass, effective_nobs, censoring_penalty : float
        As on the model.
    tuning : DataFrame or None
        After ``fit_khan_shaw``, the score of each setting that was tried.
    """

    tuning: pd.DataFrame | None = None

    @property
    def tail_mass(self) -> float:
        return vars(self.model)["tail_mass"]

    @property
    def effective_nobs(self) -> float:
        return vars(self.model)["effective_nobs"]

    @property
    def censoring_penalty(self) -> float:
        return self._estimate.estimator.censoring_penalty

    def _own_facts(self) -> dict[str, str]:
        facts = {
            "Mass in the tail": f"{self.tail_mass:.1%}",
            "Effective sample size": f"{self.effective_nobs:.1f}",
        }
        if self.censoring_penalty:
            facts["Censoring penalty"] = f"{self.censoring_penalty:g}"
        return facts


class PartialRankResults(FitResults):
    """Coefficients relative to the anchor's. They are not log time ratios."""

    @property
    def anchor(self) -> str:
        """The column whose coefficient is fixed at +1 or -1."""
        return self.model.exog_names[self._estimate.estimator.anchor]

    @property
    def bandwidth(self) -> float:
        """The width of the sigmoid, in the units of the score."""
        return self._estimate.estimator.bandwidth

    @property
    def resid(self) -> pd.Series:
        """Not defined: the score is not on the scale of log time."""
        raise ValueError(_NO_TIMES)

    def predict(self, newdata: Any = None, which: str = "linear") -> pd.Series:
        """The score x'b. Larger values mean longer survival, but it is not a time."""
        if which != "linear":
            raise ValueError(_NO_TIMES)
        return super().predict(newdata)

    def summary_frame(self, alpha: float = 0.05, *, interval: str = "normal") -> pd.DataFrame:
        """Every coefficient with its error, test and interval, as numbers."""
        return super().summary_frame(alpha, interval=interval).iloc[:, :6]

    def _table(self, frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
        return super()._table(frame, alpha).rename(index={self.anchor: f"{self.anchor} (fixed)"})

    def _own_facts(self) -> dict[str, str]:
        return {"Anchor": self.anchor, "Bandwidth": f"{self.bandwidth:.4g}"}

    def _reading(self) -> str:
        return (
            f"The coefficient of the anchor, {self.anchor}, is fixed, and the others are relative "
            "to it. A positive one means longer survival. They are not time ratios."
        )
