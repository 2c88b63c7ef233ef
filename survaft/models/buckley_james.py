"""Robust, penalized Buckley-James regression."""

from __future__ import annotations

from typing import Any, ClassVar

from survaft._checks import check_count, check_number
from survaft.estimators.buckley_james import BuckleyJamesEstimator
from survaft.losses.robust import as_loss
from survaft.models.base import Model
from survaft.results.fit import FitResults
from survaft.results.special import BuckleyJamesResults


class BuckleyJames(Model):
    """log(time) = intercept + x'b + error, with censored residuals filled in from their own law.

    With r the residual and d its robust scale, each M-step minimizes

        mean_i E[d rho(r_i / d)] + penalty,

    where a censored row's expectation is over the Kaplan-Meier estimate of the larger residuals.
    d is 1 for the squared and absolute losses. Errors are by perturbation by default. The criteria
    of ``fit_cv`` are ``"expected_loss"`` (the default: Li et al.'s VE2), ``"event_loss"`` (their
    VE1), and those of :class:`RankAFT`.

    Parameters
    ----------
    time, event, exog, weights, cluster, missing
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
        missing: str = "drop",
    ) -> None:
        self.loss = as_loss(loss)
        if scale is not None:
            scale = check_number("scale", scale, 0)
            if not self.loss.scaled:
                raise ValueError(f"The loss {self.loss!r} has no scale to fix.")
        self._estimator = BuckleyJamesEstimator(self.loss, scale, check_count("max_iter", max_iter))
        self._read(time, event, exog, missing, weights=weights, cluster=cluster)

    @property
    def title(self) -> str:
        return f"Buckley-James regression ({repr(self.loss).removesuffix('()')} loss)"


buckley_james = BuckleyJames.from_formula
