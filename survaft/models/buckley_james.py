"""Robust, penalized Buckley-James regression."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

from survaft._checks import check_count, check_number
from survaft.estimators.buckley_james import BuckleyJamesEstimator
from survaft.exceptions import ModelWarning
from survaft.fitting import cautions
from survaft.fitting.record import Estimate
from survaft.losses.kaplan_meier import LawMaker, least_scale, robust_scale
from survaft.losses.robust import as_loss
from survaft.models.base import Model
from survaft.results.buckley_james import BuckleyJamesResults
from survaft.results.fit import FitResults

_COLLAPSED = (
    "The fit passes through half the data, so the robust scale has collapsed to its floor and the "
    "robustness weights mean little. Use a larger alpha, fewer columns, or a fixed scale."
)


class BuckleyJames(Model):
    """log(time) = intercept + x'b + error, with censored residuals filled in from their own law.

    With r the residual and d its robust scale, each M-step minimizes

        mean_i E[d rho(r_i / d)] + penalty,

    where a censored row's expectation is over the Kaplan-Meier estimate of the larger residuals.
    d is 1 for the squared and absolute losses. Errors are by perturbation by default. The criteria
    of ``fit_cv`` are those of :class:`RankAFT`, with the same default, and Li et al.'s
    ``"event_loss"`` (VE1) and ``"expected_loss"`` (VE2), which needs long follow-up.

    Parameters
    ----------
    time, event, exog, weights, freq_weights, offset, cluster, missing
        As for :class:`RankAFT`. The model adds the intercept.
    loss : {"squared", "absolute", "huber", "tukey"} or loss object
        See :mod:`survaft.losses` for other constants, and for a loss of your own.
    scale : float, optional
        Hold d at this value. By default each E-step estimates it.
    max_iter : int
        The most iterations for one fit.

    Examples
    --------
    >>> import survaft as sa
    >>> pbc = sa.datasets.load_pbc()
    >>> model = sa.buckley_james("Surv(time, status == 2) ~ age + np.log(bili)", pbc, loss="huber")
    >>> model.fit(n_resamples=20, seed=0).params.index.tolist()
    ['Intercept', 'age', 'np.log(bili)']
    """

    _estimator: BuckleyJamesEstimator
    _default_cov_type: ClassVar[str] = "perturbation"
    _results_class: ClassVar[type[FitResults]] = BuckleyJamesResults

    def __init__(
        self,
        time: Any,
        event: Any,
        exog: Any,
        *,
        loss: Any = "squared",
        scale: float | None = None,
        max_iter: int = 1000,
        weights: Any = None,
        cluster: Any = None,
        freq_weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
    ) -> None:
        self.loss = as_loss(loss)
        if scale is not None:
            scale = check_number("scale", scale, 0)
            if not self.loss._scaled:
                raise ValueError(f"The loss {self.loss!r} has no scale to fix.")
        self._estimator = BuckleyJamesEstimator(self.loss, scale, check_count("max_iter", max_iter))
        self._read(
            time, event, exog, missing, weights=weights, freq_weights=freq_weights,
            cluster=cluster, offset=offset,
        )  # fmt: skip

    @property
    def title(self) -> str:
        return f"Buckley-James regression ({repr(self.loss).removesuffix('()')} loss)"

    def _arguments(self) -> dict[str, Any]:
        estimator = self._estimator
        return {"loss": self.loss, "scale": estimator.scale, "max_iter": estimator.max_iter}

    def _finish(self, estimate: Estimate) -> FitResults:
        if self._estimator.scale or not self.loss._scaled:
            return super()._finish(estimate)
        sample, chosen = self.data.sample, estimate.refitted
        least = least_scale(sample, len(self._columns) if chosen is None else int(chosen.sum()))
        law = LawMaker(sample)(sample.log_time - estimate.point.predict(sample.exog))
        if robust_scale(law)[0] < least:
            notes = estimate.notes + cautions.caution(_COLLAPSED, ModelWarning)
            estimate = replace(estimate, notes=notes, scale_floor=least)
        return super()._finish(estimate)


buckley_james = BuckleyJames.from_formula
