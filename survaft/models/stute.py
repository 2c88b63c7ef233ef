"""Stute's weighted least squares, and Khan and Shaw's methods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from survaft._checks import check_choice, check_number
from survaft._options import Options
from survaft._runtime import single_blas_thread
from survaft._typing import Column, Matrix, Seed, Table, Vector
from survaft.estimators.base import Estimator
from survaft.estimators.stute import StuteEstimator
from survaft.inference.censoring import censoring_depends_on_columns
from survaft.losses.kaplan_meier import kaplan_meier_jumps
from survaft.models.argument_types import (
    ColumnKeys,
    Folds,
    Scope,
)
from survaft.models.base import Model
from survaft.models.model_data import entry_point
from survaft.penalties.adaptive import AdaptiveElasticNet, WeightedElasticNet
from survaft.results.fit import FitResults
from survaft.results.stute import StuteResults
from survaft.selection.folds import make_splits
from survaft.selection.khan_shaw import averaged_aicc
from survaft.solvers.path import PathSolver

_METHODS = {"aenet": AdaptiveElasticNet, "wenet": WeightedElasticNet}


class StuteAFT(Model[StuteResults]):
    """log(time) = intercept + x'b + error, by least squares with Kaplan-Meier weights w.

    With r the residual, it minimizes

        (1/2) sum_i w_i r_i^2 + (censoring_penalty / 2n) sum_censored (r_i)_+^2 + penalty.

    Censoring must not depend on the covariates, and follow-up must reach the longest survival
    times. Errors are sandwich ones by default. The criteria of ``fit_cv`` are ``"squared_error"``
    (the default) and those of :class:`RankAFT`; ``path.select`` also takes ``"cp"``.

    Parameters
    ----------
    time, event, exog, weights, freq_weights, offset, cluster, missing
        As for :class:`RankAFT`. The model adds the intercept.
    censoring_penalty : float
        The charge for predicting a time below a row's censoring time.
    tail : {"efron", "none"}
        Whether the largest time counts as an event, so that the weights sum to one.
    weighting : {"kaplan-meier", "synthetic"}
        ``"synthetic"`` is ordinary least squares on event log(time) / G(time), where G is the
        censoring curve. It is much noisier, and depends on the unit of time.

    Attributes
    ----------
    tail_mass : float
        The Kaplan-Meier mass that censoring leaves on the last time.
    effective_nobs : float
        (sum w)^2 / sum w^2.

    Examples
    --------
    >>> import survaft as sa
    >>> data, truth = sa.datasets.simulate_khan_shaw(seed=0)
    >>> fit = sa.stute("Surv(time, event) ~ .", data).fit_khan_shaw("AEnet", seed=0)
    >>> {"x1", "x2", "x3", "x4", "x5"} <= set(fit.selected)
    True
    """

    _estimator: StuteEstimator
    _results_class: ClassVar[type[FitResults]] = StuteResults

    def __init__(
        self,
        time: Column,
        event: Column | None,
        exog: Matrix | Table,
        *,
        censoring_penalty: float = 0.0,
        tail: str = "efron",
        weighting: str = "kaplan-meier",
        weights: Column | None = None,
        cluster: Column | None = None,
        freq_weights: Column | None = None,
        offset: Column | None = None,
        missing: str = "drop",
    ) -> None:
        self.censoring_penalty = check_number(
            "censoring_penalty", censoring_penalty, 0, closed=True
        )
        check_choice("tail", tail, ["efron", "none"])
        check_choice("weighting", weighting, ["kaplan-meier", "synthetic"])
        if weighting == "synthetic" and censoring_penalty:
            raise ValueError("censoring_penalty goes with weighting='kaplan-meier' only.")
        self._estimator = StuteEstimator(
            self.censoring_penalty, tail == "efron", weighting == "synthetic"
        )
        self._read(
            time, event, exog, missing, weights=weights, freq_weights=freq_weights,
            cluster=cluster, offset=offset,
        )  # fmt: skip
        self._jumps, self.tail_mass = kaplan_meier_jumps(self.data.sample, tail == "efron")
        self.effective_nobs = float(
            self._jumps.sum() ** 2 / (self._jumps @ (self._jumps / self.data.sample.copies))
        )

    @property
    def measures(self) -> dict[str, float]:
        return {"tail_mass": self.tail_mass, "effective_nobs": self.effective_nobs}

    @property
    def title(self) -> str:
        kind = "synthetic responses" if self._estimator.synthetic else "Kaplan-Meier weights"
        return f"Stute least squares ({kind})"

    @property
    def km_weights(self) -> pd.Series:
        """Each row's Kaplan-Meier jump."""
        return pd.Series(self._jumps, index=self.data.index, copy=True)

    @single_blas_thread()
    def fit_khan_shaw(
        self,
        method: str = "AEnet",
        *,
        lambda2s: Sequence[float] = (0, 0.6, 1.1, 1.7, 2.2, 2.8, 3.3, 3.9, 4.4, 5.0),
        censoring_penalties: Sequence[float] = (0, 1.0, 1.4, 1.8, 2.2, 2.6, 3.0),
        unpenalized: ColumnKeys = (),
        weigh_l1: bool = True,
        cv: Folds = 5,
        n_alphas: int = 30,
        alpha_min_ratio: float = 1e-3,
        seed: Seed = None,
        n_jobs: int | None = None,
        refit: bool = False,
        cov_type: str | None = None,
        n_resamples: int = 200,
        progress: bool | None = None,
    ) -> StuteResults:
        """One of Khan and Shaw's four methods, tuned as in their paper.

        lambda1 and lambda2 are chosen by cross-validation. A constrained method then chooses the
        censoring penalty by their AICc score. The default grids are the paper's.

        Parameters
        ----------
        method : {"AEnet", "WEnet", "AEnetCC", "WEnetCC"}
        lambda2s, censoring_penalties : sequence of float
        unpenalized : list of str, optional
        weigh_l1 : bool
            As for :class:`WeightedElasticNet`.
        cv, n_alphas, alpha_min_ratio, seed, n_jobs, progress
            As for :meth:`fit_cv`.
        refit, cov_type, n_resamples
            As for :meth:`fit_regularized`, for the final fit.
        """
        name = str(method).lower()
        check_choice("method", name, [*_METHODS, *(each + "cc" for each in _METHODS)])
        if self.censoring_penalty or self._estimator.synthetic:
            raise ValueError("fit_khan_shaw needs Kaplan-Meier weights and no censoring_penalty.")
        kind, rng = _METHODS[name.removesuffix("cc")], np.random.default_rng(seed)
        if not weigh_l1 and kind is not WeightedElasticNet:
            raise ValueError("weigh_l1 is for the methods WEnet and WEnetCC.")
        given: dict[str, Any] = {"unpenalized": unpenalized} | (
            {} if weigh_l1 else {"weigh_l1": False}
        )
        options = Options(cov_type, n_resamples, rng, n_jobs, progress)
        fold_seed = int(rng.integers(2**63))
        tuned = self.fit_cv(
            [kind(lambda2=value, **given) for value in lambda2s], cv,
            n_alphas=n_alphas, alpha_min_ratio=alpha_min_ratio, seed=fold_seed, n_jobs=n_jobs,
            progress=progress,
        )  # fmt: skip
        spec, alpha, table = tuned.path._spec, tuned.alpha_min, tuned.scores
        if name.endswith("cc"):
            sample = self.data.sample
            splits = make_splits(cv, self.data, 1, np.random.default_rng(fold_seed))[0]
            specs, scores = [], []
            for value in censoring_penalties:
                value = check_number("censoring_penalties", value, 0, closed=True)
                specs.append(
                    replace(spec, estimator=replace(self._estimator, censoring_penalty=value))
                )
                (point,) = PathSolver(specs[-1], sample).solve([alpha])
                scores.append(averaged_aicc(specs[-1], sample, point, splits))
            spec = specs[int(np.argmin(scores))]
            table = pd.DataFrame(
                {"aicc": scores}, pd.Index(censoring_penalties, name="censoring_penalty")
            )
        fit = self._penalized_results(tuned.penalty, spec, alpha, None, refit, options)
        fit.tuning = table
        return fit

    def _arguments(self) -> dict[str, Any]:
        return {
            "censoring_penalty": self.censoring_penalty,
            "tail": "efron" if self._estimator.efron else "none",
            "weighting": "synthetic" if self._estimator.synthetic else "kaplan-meier",
        }

    def _doubts(self, estimator: Estimator) -> tuple[str, ...]:
        faults = []
        if self.tail_mass > 0.1:
            faults.append(
                f"An estimated {self.tail_mass:.0%} of subjects outlive the follow-up, so "
                "Stute's estimate is biased."
            )
        n_events = self.data.sample.n_events
        if self.effective_nobs < min(max(10, n_events / 4), n_events / 2):
            faults.append(
                f"The weights make the {n_events} events worth only {self.effective_nobs:.1f}."
            )
        if not faults and censoring_depends_on_columns(self.data.sample):
            return (
                "Censoring depends on the covariates, so Stute's estimate is biased. rank_aft and "
                "buckley_james allow for that.",
            )
        advice = "rank_aft does not need follow-up to reach the longest survival times."
        return (" ".join([*faults, advice]),) if faults else ()


@entry_point(StuteAFT)
def stute(
    formula: str,
    data: Table,
    *,
    censoring_penalty: float = 0.0,
    tail: str = "efron",
    weighting: str = "kaplan-meier",
    weights: Column | None = None,
    cluster: Column | None = None,
    freq_weights: Column | None = None,
    offset: Column | None = None,
    missing: str = "drop",
    subset: Vector | None = None,
    eval_env: Scope = 0,
) -> StuteAFT:
    """Make a model for Stute's weighted least squares from a formula.

    The model is log(time) = intercept + x'b + error, and each event is weighted by its jump in the
    Kaplan-Meier curve. Censoring must not depend on the covariates, and follow-up must reach the
    longest survival times.

    Parameters
    ----------
    formula : str
        A patsy formula with ``Surv(time, event)`` on the left.
        On the right, ``.`` stands for every column that is not otherwise used.
    data : DataFrame
        A mapping of columns, a record array, or a polars or pyarrow table also serves.
    censoring_penalty : float
        The charge for predicting a time below a row's censoring time.
    tail : {"efron", "none"}
        Whether the largest time counts as an event, so that the weights sum to one.
    weighting : {"kaplan-meier", "synthetic"}
        ``"synthetic"`` is ordinary least squares on event log(time) / G(time), where G is the
        censoring curve. It is much noisier, and depends on the unit of time.
    weights : array or column name, optional
        Sampling weights.
    cluster : array or column name, optional
        Labels of dependent rows. Standard errors allow for them, and folds keep them together.
    freq_weights : array or column name, optional
        Counts. Estimates and errors are those of the rows repeated so many times.
    offset : array or column name, optional
        A part of the log time whose coefficient is known to be 1.
    missing : {"drop", "raise"}
        What to do with rows that lack a value.
    subset : boolean mask or index labels, optional
        The rows to use.
    eval_env : int, dict or patsy.EvalEnvironment
        Where to find names that are not columns: this many frames above the caller, or here.

    Returns
    -------
    StuteAFT
        The model, not yet fitted. Call ``fit()``, or ``fit_cv()`` for a penalized fit.

    See Also
    --------
    StuteAFT : The same model from arrays, with its objective and its methods.
    rank_aft : Needs neither assumption about censoring.

    Examples
    --------
    >>> import survaft as sa
    >>> data, truth = sa.datasets.simulate_khan_shaw(seed=0)
    >>> model = sa.stute("Surv(time, event) ~ x1 + x2", data)
    >>> model.fit().params.index.tolist()
    ['Intercept', 'x1', 'x2']
    """
    return StuteAFT.from_formula(
        formula,
        data,
        censoring_penalty=censoring_penalty,
        tail=tail,
        weighting=weighting,
        weights=weights,
        cluster=cluster,
        freq_weights=freq_weights,
        offset=offset,
        missing=missing,
        subset=subset,
        eval_env=eval_env,
    )
