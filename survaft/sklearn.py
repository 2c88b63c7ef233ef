"""scikit-learn estimators. They need scikit-learn, and take scikit-survival's structured ``y``.

``predict`` gives the linear predictor, of which larger values mean longer survival, and ``score``
is Harrell's concordance.

Examples
--------
>>> import numpy as np
>>> import survaft as sa
>>> from survaft.sklearn import RankAFTRegressor
>>> genes = sa.datasets.load_nki70()
>>> y = np.rec.fromarrays([genes["event"] == 1, genes["time"]])
>>> RankAFTRegressor(alpha=0.1).fit(genes.iloc[:, 7:], y).score(genes.iloc[:, 7:], y) > 0.6
True
"""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("survaft.sklearn needs scikit-learn 1.6 or later.") from error

from survaft import metrics
from survaft._typing import Floats
from survaft.models.buckley_james import BuckleyJames
from survaft.models.partial_rank import PartialRank
from survaft.models.rank import RankAFT
from survaft.models.stute import StuteAFT

__all__ = ["BuckleyJamesRegressor", "PartialRankRegressor", "RankAFTRegressor", "StuteRegressor"]


def _time_and_event(y: Any) -> tuple[Any, Any]:
    names = list(getattr(getattr(y, "dtype", None), "names", None) or ())
    flags = [name for name in names if y.dtype[name].kind == "b"]
    if len(names) != 2 or len(flags) != 1:
        raise ValueError(
            "y must be a structured array of a boolean event and a time, as from "
            "sksurv.util.Surv.from_arrays(event, time) or np.rec.fromarrays([event, time])."
        )
    return np.asarray(y[names[names[0] == flags[0]]]), np.asarray(y[flags[0]])


class _Regressor(BaseEstimator):
    """Parameters other than alpha, penalty and standardize go to the model's constructor."""

    _model: ClassVar[Any]

    def __init__(self, alpha: float, penalty: Any, standardize: bool) -> None:
        self.alpha, self.penalty, self.standardize = alpha, penalty, standardize

    def _frame(self, X: Any, reset: bool) -> Any:
        values = validate_data(self, X, reset=reset, dtype=float)
        names = getattr(self, "feature_names_in_", None)
        return values if names is None else pd.DataFrame(values, columns=names)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit at ``alpha``; 0 means no penalty. The full results are in ``results_``."""
        options = self.get_params(deep=False)
        alpha, penalty, standardize = map(options.pop, ("alpha", "penalty", "standardize"))
        weights = None if sample_weight is None else np.asarray(sample_weight)
        model = self._model(
            *_time_and_event(y), self._frame(X, True), weights=weights, missing="raise", **options
        )
        if alpha == 0:
            self.results_ = model.fit(cov_type="none")
        else:
            self.results_ = model.fit_regularized(alpha, penalty, standardize=standardize)
        params = self.results_.params.to_numpy()
        self.coef_ = params[-self.n_features_in_ :]
        self.intercept_ = float(params[0]) if len(params) > len(self.coef_) else 0.0
        return self

    def predict(self, X: Any) -> Floats:
        """The linear predictor. Larger values mean longer survival."""
        check_is_fitted(self)
        return np.asarray(self._frame(X, False)) @ self.coef_ + self.intercept_

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's concordance."""
        weights = None if sample_weight is None else np.asarray(sample_weight)
        return metrics.concordance(*_time_and_event(y), self.predict(X), weights=weights)


class RankAFTRegressor(_Regressor):
    """:class:`survaft.RankAFT` at one alpha."""

    _model = RankAFT

    def __init__(
        self,
        alpha: float = 0.0,
        *,
        penalty: Any = "lasso",
        standardize: bool = True,
        rank_weights: str = "gehan",
        rho: float | None = None,
    ) -> None:
        super().__init__(alpha, penalty, standardize)
        self.rank_weights, self.rho = rank_weights, rho


class BuckleyJamesRegressor(_Regressor):
    """:class:`survaft.BuckleyJames` at one alpha."""

    _model = BuckleyJames

    def __init__(
        self,
        alpha: float = 0.0,
        *,
        penalty: Any = "lasso",
        standardize: bool = True,
        loss: Any = "squared",
    ) -> None:
        super().__init__(alpha, penalty, standardize)
        self.loss = loss


class StuteRegressor(_Regressor):
    """:class:`survaft.StuteAFT` at one alpha."""

    _model = StuteAFT

    def __init__(
        self,
        alpha: float = 0.0,
        *,
        penalty: Any = "lasso",
        standardize: bool = True,
        censoring_penalty: float = 0.0,
        tail: str = "efron",
        weighting: str = "kaplan-meier",
    ) -> None:
        super().__init__(alpha, penalty, standardize)
        self.censoring_penalty, self.tail, self.weighting = censoring_penalty, tail, weighting


class PartialRankRegressor(_Regressor):
    """:class:`survaft.PartialRank` at one alpha."""

    _model = PartialRank

    def __init__(
        self,
        alpha: float = 0.0,
        *,
        penalty: Any = "lasso",
        standardize: bool = True,
        anchor: Any = None,
        bandwidth: Any = "auto",
    ) -> None:
        super().__init__(alpha, penalty, standardize)
        self.anchor, self.bandwidth = anchor, bandwidth
