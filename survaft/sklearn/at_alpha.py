"""Estimators that fit at one alpha."""

from __future__ import annotations

from typing import Any, Self

from survaft.models.buckley_james import BuckleyJames
from survaft.models.flexible import FlexibleAFT
from survaft.models.partial_rank import PartialRank
from survaft.models.rank import RankAFT
from survaft.models.stute import StuteAFT
from survaft.penalties.base import as_penalty
from survaft.sklearn.base import Regressor, SurvivalCurves


class _AtAlpha(Regressor):
    def __init__(self, alpha: float, penalty: Any, standardize: bool, predict_risk: bool) -> None:
        self.alpha, self.penalty, self.standardize = alpha, penalty, standardize
        self.predict_risk = predict_risk

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit at ``alpha``; 0 means no penalty. The full results are in ``results_``."""
        model, penalty = self._make_model(X, y, sample_weight), as_penalty(self.penalty)
        if self.alpha == 0:
            penalty.bind(model.data.schema.design.columns)  # a mistake in it is still a mistake
            return self._keep(model.fit("none"))
        return self._keep(model.fit_regularized(self.alpha, penalty, standardize=self.standardize))


class RankAFTRegressor(_AtAlpha, SurvivalCurves):
    """:class:`survaft.RankAFT` at one alpha."""

    _model, _model_options = RankAFT, ("rank_weights", "rho")

    def __init__(
        self,
        alpha: float = 0.0,
        *,
        penalty: Any = "lasso",
        standardize: bool = True,
        rank_weights: str = "gehan",
        rho: float | None = None,
        predict_risk: bool = False,
    ) -> None:
        super().__init__(alpha, penalty, standardize, predict_risk)
        self.rank_weights, self.rho = rank_weights, rho


class BuckleyJamesRegressor(_AtAlpha, SurvivalCurves):
    """:class:`survaft.BuckleyJames` at one alpha."""

    _model, _model_options = BuckleyJames, ("loss",)

    def __init__(
        self,
        alpha: float = 0.0,
        *,
        penalty: Any = "lasso",
        standardize: bool = True,
        loss: Any = "squared",
        predict_risk: bool = False,
    ) -> None:
        super().__init__(alpha, penalty, standardize, predict_risk)
        self.loss = loss


class StuteRegressor(_AtAlpha, SurvivalCurves):
    """:class:`survaft.StuteAFT` at one alpha."""

    _model, _model_options = StuteAFT, ("censoring_penalty", "tail", "weighting")

    def __init__(
        self,
        alpha: float = 0.0,
        *,
        penalty: Any = "lasso",
        standardize: bool = True,
        censoring_penalty: float = 0.0,
        tail: str = "efron",
        weighting: str = "kaplan-meier",
        predict_risk: bool = False,
    ) -> None:
        super().__init__(alpha, penalty, standardize, predict_risk)
        self.censoring_penalty, self.tail, self.weighting = censoring_penalty, tail, weighting


class PartialRankRegressor(_AtAlpha):
    """:class:`survaft.PartialRank` at one alpha."""

    _model, _model_options = PartialRank, ("anchor", "bandwidth")

    def __init__(
        self,
        alpha: float = 0.0,
        *,
        penalty: Any = "lasso",
        standardize: bool = True,
        anchor: Any = None,
        bandwidth: Any = "auto",
        predict_risk: bool = False,
    ) -> None:
        super().__init__(alpha, penalty, standardize, predict_risk)
        self.anchor, self.bandwidth = anchor, bandwidth


class FlexibleAFTRegressor(_AtAlpha, SurvivalCurves):
    """:class:`survaft.FlexibleAFT` at one alpha. ``y`` may come from :func:`make_intervals`."""

    _model, _model_options = FlexibleAFT, ("resolution", "rounding", "smoothing")

    def __init__(
        self,
        alpha: float = 0.0,
        *,
        penalty: Any = "lasso",
        standardize: bool = True,
        resolution: float | None = None,
        rounding: str | None = None,
        smoothing: float | None = None,
        predict_risk: bool = False,
    ) -> None:
        super().__init__(alpha, penalty, standardize, predict_risk)
        self.resolution, self.rounding, self.smoothing = resolution, rounding, smoothing
