"""The results of partial rank regression."""

from __future__ import annotations

from typing import cast

import pandas as pd

from survaft.estimators.partial_rank import PartialRankEstimator
from survaft.results.fit import FitResults


class PartialRankResults(FitResults):
    """Coefficients relative to the anchor's. They are not log time ratios."""

    @property
    def _estimator(self) -> PartialRankEstimator:
        return cast(PartialRankEstimator, self._estimate.estimator)

    @property
    def anchor(self) -> str:
        """The column whose coefficient is fixed at +1 or -1."""
        return self.model.exog_names[self._estimator.anchor]

    @property
    def bandwidth(self) -> float:
        """The width of the sigmoid, in the units of the score."""
        return self._estimator.bandwidth

    def _table(self, frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
        return super()._table(frame, alpha).rename(index={self.anchor: f"{self.anchor} (fixed)"})

    def _own_facts(self) -> dict[str, str]:
        return {"Anchor": self.anchor, "Bandwidth": f"{self.bandwidth:.4g}"}

    def _reading(self) -> str:
        return (
            f"The coefficient of the anchor, {self.anchor}, is fixed, and the others are relative "
            "to it. A positive one means longer survival. They are not time ratios."
        )
