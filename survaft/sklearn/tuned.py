"""Estimators that choose alpha by cross-validation, in the manner of LassoCV."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from survaft._checks import check_choice
from survaft.models.buckley_james import BuckleyJames
from survaft.models.flexible import FlexibleAFT
from survaft.models.partial_rank import PartialRank
from survaft.models.rank import RankAFT
from survaft.models.stute import StuteAFT
from survaft.sklearn.base import Regressor, SurvivalCurves


class _Tuned(Regressor):
    def __init__(
        self, penalty: Any, alphas: Any, eps: float | None, cv: Any, rule: str,
        criterion: str | None, screen: Any, standardize: bool, n_jobs: int | None,
        random_state: Any, predict_risk: bool,
    ) -> None:  # fmt: skip
        self.penalty, self.alphas, self.eps, self.cv, self.rule = penalty, alphas, eps, cv, rule
        self.criterion, self.screen, self.standardize = criterion, screen, standardize
        self.n_jobs, self.random_state, self.predict_risk = n_jobs, random_state, predict_risk

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Tune and fit. Folds keep any ``groups`` whole.

        ``alphas`` is a grid or its length, ``eps`` is ``alpha_min_ratio``, and ``rule`` is
        ``"min"`` or ``"1se"``. The other parameters are those of ``fit_cv``. This sets ``alpha_``,
        the grid ``alphas_``, the chosen fit ``results_``, and the whole tuning ``cv_results_``.
        """
        check_choice("rule", self.rule, ["min", "1se"])
        grid = {"alphas" if np.ndim(self.alphas) else "n_alphas": self.alphas}
        seed = self.random_state
        self.cv_results_ = tuned = self._make_model(X, y, sample_weight, groups).fit_cv(
            vars(self)["penalty"], 5 if self.cv is None else self.cv,
            criterion=self.criterion, screen=self.screen,
            seed=seed.randint(2**31 - 1) if isinstance(seed, np.random.RandomState) else seed,
            n_jobs=self.n_jobs, alpha_min_ratio=self.eps, standardize=self.standardize, **grid,
        )  # fmt: skip
        best = tuned.best if self.rule == "min" else tuned.best_1se
        self.alpha_, self.alphas_ = best.alpha, tuned.path.alphas
        return self._keep(best)


class RankAFTRegressorCV(_Tuned, SurvivalCurves):
    """:class:`survaft.RankAFT` with alpha chosen by cross-validation."""

    _model, _model_options = RankAFT, ("rank_weights", "rho")

    def __init__(
        self,
        *,
        penalty: Any = "lasso",
        alphas: Any = 50,
        eps: float | None = None,
        cv: Any = 5,
        rule: str = "min",
        criterion: str | None = None,
        screen: Any = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        random_state: Any = 0,
        rank_weights: str = "gehan",
        rho: float | None = None,
        predict_risk: bool = False,
    ) -> None:
        super().__init__(
            penalty, alphas, eps, cv, rule, criterion, screen, standardize, n_jobs, random_state,
            predict_risk,
        )  # fmt: skip
        self.rank_weights, self.rho = rank_weights, rho


class BuckleyJamesRegressorCV(_Tuned, SurvivalCurves):
    """:class:`survaft.BuckleyJames` with alpha chosen by cross-validation."""

    _model, _model_options = BuckleyJames, ("loss",)

    def __init__(
        self,
        *,
        penalty: Any = "lasso",
        alphas: Any = 50,
        eps: float | None = None,
        cv: Any = 5,
        rule: str = "min",
        criterion: str | None = None,
        screen: Any = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        random_state: Any = 0,
        loss: Any = "squared",
        predict_risk: bool = False,
    ) -> None:
        super().__init__(
            penalty, alphas, eps, cv, rule, criterion, screen, standardize, n_jobs, random_state,
            predict_risk,
        )  # fmt: skip
        self.loss = loss


class StuteRegressorCV(_Tuned, SurvivalCurves):
    """:class:`survaft.StuteAFT` with alpha chosen by cross-validation."""

    _model, _model_options = StuteAFT, ("censoring_penalty", "tail", "weighting")

    def __init__(
        self,
        *,
        penalty: Any = "lasso",
        alphas: Any = 50,
        eps: float | None = None,
        cv: Any = 5,
        rule: str = "min",
        criterion: str | None = None,
        screen: Any = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        random_state: Any = 0,
        censoring_penalty: float = 0.0,
        tail: str = "efron",
        weighting: str = "kaplan-meier",
        predict_risk: bool = False,
    ) -> None:
        super().__init__(
            penalty, alphas, eps, cv, rule, criterion, screen, standardize, n_jobs, random_state,
            predict_risk,
        )  # fmt: skip
        self.censoring_penalty, self.tail, self.weighting = censoring_penalty, tail, weighting


class PartialRankRegressorCV(_Tuned):
    """:class:`survaft.PartialRank` with alpha chosen by cross-validation."""

    _model, _model_options = PartialRank, ("anchor", "bandwidth")

    def __init__(
        self,
        *,
        penalty: Any = "lasso",
        alphas: Any = 50,
        eps: float | None = None,
        cv: Any = 5,
        rule: str = "min",
        criterion: str | None = None,
        screen: Any = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        random_state: Any = 0,
        anchor: Any = None,
        bandwidth: Any = "auto",
        predict_risk: bool = False,
    ) -> None:
        super().__init__(
            penalty, alphas, eps, cv, rule, criterion, screen, standardize, n_jobs, random_state,
            predict_risk,
        )  # fmt: skip
        self.anchor, self.bandwidth = anchor, bandwidth


class FlexibleAFTRegressorCV(_Tuned, SurvivalCurves):
    """:class:`survaft.FlexibleAFT` with alpha chosen by cross-validation."""

    _model, _model_options = FlexibleAFT, ("resolution", "rounding", "smoothing")

    def __init__(
        self,
        *,
        penalty: Any = "lasso",
        alphas: Any = 50,
        eps: float | None = None,
        cv: Any = 5,
        rule: str = "min",
        criterion: str | None = None,
        screen: Any = None,
        standardize: bool = True,
        n_jobs: int | None = None,
        random_state: Any = 0,
        resolution: float | None = None,
        rounding: str | None = None,
        smoothing: float | None = None,
        predict_risk: bool = False,
    ) -> None:
        super().__init__(
            penalty, alphas, eps, cv, rule, criterion, screen, standardize, n_jobs, random_state,
            predict_risk,
        )  # fmt: skip
        self.resolution, self.rounding, self.smoothing = resolution, rounding, smoothing
