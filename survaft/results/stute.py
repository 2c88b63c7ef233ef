"""The results of Stute's least squares."""

from __future__ import annotations

from typing import cast

import pandas as pd

from survaft.estimators.stute import StuteEstimator
from survaft.results.fit import FitResults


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
    def _estimator(self) -> StuteEstimator:
        return cast(StuteEstimator, self._estimate.estimator)

    @property
    def tail_mass(self) -> float:
        """The Kaplan-Meier mass that censoring leaves on the last time."""
        return self.model.measures["tail_mass"]

    @property
    def effective_nobs(self) -> float:
        """The number of equally weighted rows that the Kaplan-Meier weights are worth."""
        return self.model.measures["effective_nobs"]

    @property
    def censoring_penalty(self) -> float:
        """The model's censoring penalty, or the one that ``fit_khan_shaw`` chose."""
        return self._estimator.censoring_penalty

    def _reading(self) -> str:
        return f"{super()._reading()} Censoring is assumed not to depend on the covariates."

    def _own_facts(self) -> dict[str, str]:
        facts = {
            "Mass in the tail": f"{self.tail_mass:.1%}",
            "Effective sample size": f"{self.effective_nobs:.1f}",
        }
        if self.censoring_penalty:
            facts["Censoring penalty"] = f"{self.censoring_penalty:g}"
        return facts
