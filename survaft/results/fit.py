"""The results of one fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from survaft._checks import check_choice, check_count, check_number
from survaft.results.estimate import Described, Estimate, sample_facts
from survaft.results.summary import Summary, number, p_value


class FitResults:
    """Coefficients on the log-time scale, and their uncertainty.

    A positive coefficient means longer survival, and its exponential is a time ratio. Where there
    is no standard error, ``bse``, ``tvalues``, ``pvalues`` and the intervals are NaN.

    Attributes
    ----------
    model : the model that was fitted
    nobs, n_events, n_dropped : int
        Rows and events used, and rows dropped for missing values.
    converged : bool
    objective : float
        The loss plus the penalty.
    gap : float
        The relative duality gap: a limit on how far ``objective`` is above the optimum.
    alpha, penalty
        The penalty's strength and kind; 0 and None for a plain fit.
    cov_type : str

    Examples
    --------
    >>> import survaft as sa
    >>> fit = sa.rank_aft("Surv(time, status == 2) ~ age + edema", sa.datasets.load_pbc()).fit()
    >>> fit.nobs, fit.n_events, fit.selected
    (418, 161, ['age', 'edema'])
    """

    use_t = False

    def __init__(self, model: Described, estimate: Estimate) -> None:
        self.model, self._estimate = model, estimate
        sample = model.data.sample
        self.nobs, self.n_events = len(sample), sample.n_events
        self.n_dropped = model.data.n_missing
        self.converged, self.n_iter = bool(estimate.converged), estimate.n_iter
        self.objective, self.gap = float(estimate.objective), float(estimate.gap)
        self.alpha, self.penalty = estimate.alpha, estimate.penalty
        self.cov_type = estimate.covariance.kind if estimate.covariance else "none"

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<{self.model.title}: {self.nobs} rows, {len(self.selected)} coefficients{state}>"

    def _labelled(self, values: Any) -> pd.Series:
        return pd.Series(values, index=self.model.exog_names, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, in the units of the data."""
        return self._labelled(self._estimate.coef)

    @property
    def selected(self) -> list[str]:
        """The names of the columns in the model: with a penalty, those that are not zero."""
        names = self.model.exog_names
        if self.penalty is None:
            return names
        return [names[j] for j in np.flatnonzero(self._estimate.coef)]

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        errors = np.full(len(self._estimate.coef), np.nan)
        covariance = self._estimate.covariance
        if covariance is not None:
            errors[covariance.columns] = np.sqrt(np.diag(covariance.matrix))
        return self._labelled(errors)

    @property
    def tvalues(self) -> pd.Series:
        """z statistics."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the normal distribution."""
        return self._labelled(2 * ndtr(-np.abs(self.tvalues.to_numpy())))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        covariance = self._estimate.covariance
        if covariance is None:
            raise ValueError("This fit has no covariance. Fit again with a cov_type.")
        names = pd.Index(self.model.exog_names)[covariance.columns]
        return pd.DataFrame(covariance.matrix, names, names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals of level 1 - ``alpha``, with the limits in columns 0 and 1."""
        reach = ndtri(1 - check_number("alpha", alpha, 0, 1) / 2) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    @property
    def fittedvalues(self) -> pd.Series:
        """The linear predictor of the rows used."""
        data = self.model.data
        return pd.Series(data.sample.exog @ self._estimate.coef, index=data.index)

    @property
    def resid(self) -> pd.Series:
        """Log time less the linear predictor. A censored row's true residual is larger."""
        return self.model.data.sample.log_time - self.fittedvalues

    def predict(self, newdata: Any = None, which: str = "linear") -> pd.Series:
        """Predict for new rows, or for the rows used.

        Parameters
        ----------
        newdata : DataFrame or array, optional
            Rows with a missing covariate get NaN. The index and length are kept.
        which : {"linear"}
            The linear predictor. Larger values mean longer survival.
        """
        check_choice("which", which, ["linear"])
        if newdata is None:
            return self.fittedvalues
        frame, complete, exog = self.model.data.schema.new_rows(newdata)
        predicted = np.full(len(frame), np.nan)
        predicted[complete] = exog @ self._estimate.coef
        return pd.Series(predicted, index=frame.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every coefficient with its error, test, interval and time ratio, as numbers."""
        limits = self.conf_int(alpha)
        frame = pd.DataFrame({
            "coef": self.params, "std_err": self.bse, "z": self.tvalues, "p": self.pvalues,
            "ci_lower": limits[0], "ci_upper": limits[1],
        })  # fmt: skip
        with np.errstate(over="ignore"):
            frame["time_ratio"] = np.exp(frame["coef"])
            frame["time_ratio_lower"] = np.exp(frame["ci_lower"])
            frame["time_ratio_upper"] = np.exp(frame["ci_upper"])
        return frame

    def summary(self, alpha: float = 0.05, *, max_rows: int = 200) -> Summary:
        """A report with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Parameters
        ----------
        alpha : float
            Intervals have level 1 - ``alpha``.
        max_rows : int
            A penalized fit lists its selected columns, up to this many.
        """
        frame = self.summary_frame(alpha).loc[self.selected]
        facts = sample_facts(self.model.data)
        notes = [*self._estimate.notes]
        if self.penalty is not None:
            facts["Penalty"] = repr(self.penalty)
            facts["alpha"] = f"{self.alpha:.4g}"
            facts["Standardized"] = "yes" if self._estimate.standardize else "no"
            facts["Selected"] = f"{len(frame):,} of {len(self._estimate.coef):,}"
            if frame.empty:
                notes.append("No column is selected at this alpha.")
            elif len(frame) > check_count("max_rows", max_rows):
                notes.append(f"The first {max_rows} selected columns are shown; params has all.")
                frame = frame.head(max_rows)
        facts["Objective"] = f"{self.objective:.7g}"
        facts["Converged"] = "yes" if self.converged else "NO"
        facts["Covariance"] = self.cov_type
        notes.append("A time ratio, exp(coef), above 1 means longer survival.")
        return Summary(self.model.title, facts, self._table(frame, alpha), notes)

    def _table(self, frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
        low, high = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
        headings = ["coef", "std err", "z", "P>|z|", low, high, "time ratio", low, high]
        text = frame.map(number).astype(object)
        text["z"] = ["" if np.isnan(z) else f"{z:.2f}" for z in frame["z"]]
        text["p"] = [p_value(p) for p in frame["p"]]
        text.columns = headings[: frame.shape[1]]
        if self._estimate.covariance is None:
            return text.loc[:, text.columns.isin(["coef", "time ratio"])]
        return text
