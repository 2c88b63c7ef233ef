"""Results with something more, or less, than the common ones."""

from __future__ import annotations

from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from survaft._kernels.residual_law import ResidualLaw
from survaft.losses.kaplan_meier import LawMaker, robust_scale, tail_mass
from survaft.prediction.question import Question
from survaft.results.fit import FitResults
from survaft.results.saving import RemovedModel

_NO_TIMES = (
    "Partial rank regression gives a score that orders subjects, and no times or residuals. "
    "Use predict(which='linear'), or rank_aft or buckley_james for times."
)


class BuckleyJamesResults(FitResults):
    """Adds the last E-step: imputed times, robustness weights and the scale."""

    @cached_property
    def _law_facts(self) -> tuple[float, bool, float]:
        """The scale, whether it is the fallback, and the mass in the tail."""
        law, estimate = self._law(), self._estimate
        fixed = estimate.estimator.scale or estimate.scale_floor
        scale, fallback = (fixed, False) if fixed else robust_scale(law)
        return scale, fallback, tail_mass(law, self.model.data.sample)

    @property
    def _knows_law(self) -> bool:
        """False for a fit taken from a path that was saved without its data."""
        return "_law_facts" in vars(self) or not isinstance(self.model, RemovedModel)

    def _law(self) -> ResidualLaw:
        return LawMaker(self.model.data.sample)(self.resid.to_numpy(copy=True))

    def _without_data(self, model: RemovedModel) -> Self:
        stripped = super()._without_data(model)
        stripped._law_facts = self._law_facts
        return stripped

    @property
    def imputed_times(self) -> pd.Series:
        """The observed time of an event, or exp E[log time] for a censored row."""
        return np.exp(self.fittedvalues + self._law().expect(self.resid.to_numpy()))

    @property
    def robustness_weights(self) -> pd.Series:
        """Each row's weight psi(x) / x, from 1 down to 0 for an outlier.

        A censored row has the expectation over its possible residuals. For the absolute loss, it is
        the scale over the residual's size, up to 1.
        """
        scaled = self.resid.to_numpy() / max(self.scale, 1e-12)
        weights = self._law().expect(self._estimate.estimator.loss._robustness(scaled))
        return pd.Series(weights, index=self.model.data.index)

    @property
    def scale(self) -> float:
        """The robust scale of the residuals: their Kaplan-Meier median absolute deviation."""
        return self._law_facts[0]

    @property
    def tail_mass(self) -> float:
        """The residuals' Kaplan-Meier mass that censoring leaves on the largest one.

        It biases the intercept.
        """
        return self._law_facts[2]

    def _own_facts(self) -> dict[str, str]:
        if not self._knows_law:
            return {"Iterations": str(self.n_iter)}
        kind = " (mean dev.)" if self._law_facts[1] else ""
        return {
            "Robust scale": f"{self.scale:.4g}{kind}",
            "Mass in the tail": f"{self.tail_mass:.1%}",
            "Iterations": str(self.n_iter),
        }

    def _reading(self) -> str:
        if not self._knows_law or self.tail_mass <= 0.1:
            return super()._reading()
        return super()._reading() + " With this much mass in the tail, the intercept is too low."


class StuteResults(FitResults):
    """Adds the measures of how far follow-up supports the weights.

    Attributes
    ----------
    tail_mass, effective_nobs : float
        As on the model.
    censoring_penalty : float
        The model's, or the one that ``fit_khan_shaw`` chose.
    tuning : DataFrame or None
        After ``fit_khan_shaw``, the score of each setting that was tried.
    """

    tuning: pd.DataFrame | None = None

    @property
    def tail_mass(self) -> float:
        return self._estimate.estimator.tail_mass

    @property
    def effective_nobs(self) -> float:
        return self._estimate.estimator.effective_nobs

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

    def _check_question(self, question: Question) -> None:
        if question.which != "linear":
            raise ValueError(_NO_TIMES)

    def _without_data(self, model: RemovedModel) -> Self:
        stripped = super()._without_data(model)
        stripped._curves = {}
        return stripped

    def summary_frame(self, alpha: float = 0.05, *, interval: str | None = None) -> pd.DataFrame:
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
