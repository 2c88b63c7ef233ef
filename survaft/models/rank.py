"""Rank regression for the accelerated failure time model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

from survaft._typing import Floats
from survaft.data.dataset import read_dataset
from survaft.data.sample import Sample
from survaft.inference.rank_sandwich import gehan_sandwich
from survaft.losses.gehan import GehanLoss
from survaft.models.base import Model
from survaft.selection.criteria import GEHAN, LINEAR_PREDICTOR, Criterion
from survaft.solvers.base import Problem
from survaft.solvers.newton import NewtonProblem


@dataclass(frozen=True)
class RankEstimator:
    def problem(self, sample: Sample, design: Floats) -> Problem:
        loss = GehanLoss(sample.event, sample.shares, sample.strata)
        return NewtonProblem(loss, design, sample.log_time - sample.shares @ sample.log_time)

    def sandwich(self, sample: Sample, design: Floats, coef: Floats) -> tuple[Floats, Floats]:
        return gehan_sandwich(sample, design, sample.log_time - design @ coef)


class RankAFT(Model):
    """log(time) = x'b + error, with an unknown error law, fitted by ranks of the residuals.

    With r = log(time) - x'b, the Gehan estimate minimizes

        n^-2 sum_i sum_j event_i (r_j - r_i)_+ + penalty.

    There is no intercept. Censoring may depend on the covariates. The criteria of ``fit_cv`` are
    ``"linear_predictor"`` (the default: this loss on all folds' residuals together) and
    ``"gehan"`` (its mean over folds).

    Parameters
    ----------
    time : array
        Positive times, on their own scale.
    event : array
        1 or True where the event was observed, 0 or False where the time is censored.
    exog : array or DataFrame
        Covariates, with no constant column. Text and categorical columns are coded as factors.
    weights : array or column name, optional
        Sampling weights. A pair of rows counts as the product of their weights.
    cluster : array or column name, optional
        Labels of dependent rows. They affect standard errors and folds, not the estimate.
    strata : array or column name, optional
        Labels of groups with error laws of their own. Rows are compared within a stratum only.
    missing : {"drop", "raise"}

    Examples
    --------
    >>> import survaft as sa
    >>> pbc = sa.datasets.load_pbc()
    >>> model = sa.RankAFT(pbc["time"], pbc["status"] == 2, pbc[["age", "edema"]])
    >>> model.fit().params.round(2).to_dict()
    {'age': -0.02, 'edema': -2.22}
    """

    _criteria: ClassVar[dict[str, Criterion]] = {
        "linear_predictor": LINEAR_PREDICTOR,
        "gehan": GEHAN,
    }

    def __init__(
        self,
        time: Any,
        event: Any,
        exog: Any,
        *,
        weights: Any = None,
        cluster: Any = None,
        strata: Any = None,
        missing: str = "drop",
    ) -> None:
        self._estimator = RankEstimator()
        self.data = read_dataset(
            time, event, exog, missing=missing, weights=weights, cluster=cluster, strata=strata
        )

    @property
    def title(self) -> str:
        return "Rank AFT regression (Gehan)"


rank_aft = RankAFT.from_formula
