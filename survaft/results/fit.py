"""The results of one fit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from survaft._checks import check_choice, check_count, check_number, listing
from survaft._runtime import single_blas_thread
from survaft._typing import Bools, Floats, Ints
from survaft.data.dataset import DELAYED, GAPS
from survaft.fitting.record import Estimate
from survaft.penalties.overlapping import OverlappingGroupLasso
from survaft.results import diagnostics
from survaft.results.described import Described, counted
from survaft.results.familiar import Familiar
from survaft.results.influence import Influence
from survaft.results.reports.methods import Reports
from survaft.results.saveable import Saveable
from survaft.results.summary import Summary, number, p_value
from survaft.results.validation import Validation

_HONEST = (
    "Scores on these rows are optimistic, and selection is no test: use nested_cv for performance, "
    "and rank_aft's fit_double_selection for p-values."
)


_UNSEEN = (
    " Before entry, covariates are taken to be those of a subject's first row; in a gap, those of "
    "the row before."
)


class FitResults(Validation, Reports, Familiar, Saveable):
    """Coefficients on the log-time scale, and their uncertainty.

    A positive coefficient means longer survival, and its exponential is a time ratio. Where there
    is no standard error, ``bse``, ``tvalues``, ``pvalues`` and the intervals are NaN. Where one
    cannot be trusted, the fit warns, and the last three come from the rank score test.

    Attributes
    ----------
    model : the model that was fitted
    nobs, n_events, n_dropped : int
        Rows and events used, and rows dropped for missing values.
    converged : bool
    status : {"converged", "cycle", "failed"}
        An iteration that circles in a narrow cycle counts as converged.
    cycle_length : int or None
        The cycle's period, or 0 if it wandered without repeating.
    objective : float
        The loss plus the penalty. After ``refit=True``, the loss alone.
    gap : float
        The relative duality gap: a limit on how far ``objective`` is above the optimum.
    alpha, penalty
        The penalty's strength and kind; 0 and None for a plain fit.
    cov_type : str
    n_failed_resamples : int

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
        self.nobs, self.n_events = model.data.nobs, model.data.n_events
        self.n_dropped = model.data.n_missing
        self._point = point = estimate.point
        self.converged, self.n_iter = bool(point.converged), point.n_iter
        self.cycle_length = point.cycle_length
        self.status = "converged" if point.converged else "failed"
        if point.cycle_length is not None:
            self.status = "cycle"
        self.objective, self.gap = float(point.objective), float(point.gap)
        self.alpha, self.penalty = point.alpha, estimate.penalty
        self.cov_type = estimate.covariance.kind if estimate.covariance else "none"
        self.n_failed_resamples = estimate.covariance.n_failed if estimate.covariance else 0

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<{self.model.title}: {self.nobs} rows, {len(self.selected)} coefficients{state}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _labelled(self, values: Floats | float) -> pd.Series:
        return pd.Series(values, index=self.model.exog_names, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, in the units of the data."""
        return self._labelled(self._point.params)

    @property
    def selected(self) -> list[str]:
        """The names of the columns in the model: with a penalty, those that are not zero."""
        names = self.model.data.schema.design.columns.names
        if self.penalty is None:
            return list(names)
        return [names[j] for j in np.flatnonzero(self._point.coef)]

    @property
    def cycle_width(self) -> pd.Series:
        """The range of each coefficient over the iteration's cycle; 0 if there was none."""
        width = self._point.cycle_width
        return self._labelled(0.0 if width is None else width)

    @property
    def penalty_weights(self) -> pd.Series:
        """The weight on each abs(b_j) at alpha = 1, with any that a pilot fit supplied."""
        weights = self._estimate.penalty_weights
        names = self.model.data.schema.design.columns.names
        return pd.Series(0.0 if weights is None else weights, index=names, copy=True)

    @property
    def sets(self) -> pd.DataFrame:
        """After an overlapping group lasso: each set's members ``found`` and ``missing``.

        ``norm`` is the size of its part of the coefficients, in the units that the penalty sees. It
        is 0 for a set that was not selected.
        """
        if self._point.set_norms is None or not isinstance(self.penalty, OverlappingGroupLasso):
            raise AttributeError("Only a fit with OverlappingGroupLasso has sets.")
        return self.penalty._table(self.model.data.schema.design.columns, self._point.set_norms)

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        errors = np.full(len(self._point.params), np.nan)
        covariance = self._estimate.covariance
        if covariance is not None:
            errors[covariance.positions] = np.sqrt(np.diag(covariance.matrix))
        return self._labelled(errors)

    @property
    def tvalues(self) -> pd.Series:
        """z statistics: Wald's, or the score test's where that cannot be trusted."""
        return self._z(None)

    def _by_score(self, method: str | None) -> Bools:
        """The parameters for which this method uses the score test."""
        if method in ("normal", "score") or self._untested:
            return np.full(len(self._point.params), method == "score")
        return self._doubted & self._estimate.estimator.uses_times

    def _withheld(self, method: str | None) -> Bools:
        """The parameters for which this method gives no Wald test."""
        if method in (None, "percentile"):
            return self._doubted | bool(self._untested)
        return self._by_score(method)

    def _z(self, method: str | None) -> pd.Series:
        z = (self.params / self.bse).mask(self._withheld(method))
        if (scored := self._by_score(method)).any():
            z[scored] = self._score_values(scored, 0.0)[scored]
        return z * np.nan if self._untested and method != "score" else z

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, from the normal distribution."""
        return self._labelled(2 * ndtr(-np.abs(self.tvalues.to_numpy())))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        covariance = self._estimate.covariance
        if covariance is None:
            raise ValueError("This fit has no covariance. Fit again with a cov_type.")
        names = pd.Index(self.model.exog_names)[covariance.positions]
        return pd.DataFrame(covariance.matrix, names, names, copy=True)

    @property
    def resamples(self) -> pd.DataFrame:
        """The coefficients of each resample. Subsamples are stretched to the estimate's spread."""
        covariance = self._estimate.covariance
        if covariance is None or covariance.draws is None:
            raise ValueError(
                "This needs a fit with cov_type 'bootstrap', 'perturbation' or 'subsample'."
            )
        names = pd.Index(self.model.exog_names)[covariance.positions]
        return pd.DataFrame(covariance.draws, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05, *, method: str | None = None) -> pd.DataFrame:
        """Intervals of level 1 - ``alpha``, with the limits in columns 0 and 1.

        Parameters
        ----------
        alpha : float
        method : {"normal", "score", "percentile"}, optional
            Wald's interval; the values that :meth:`score_test` accepts, which may have no limit; or
            the quantiles of the resamples. By default Wald's. The score's stands in for that,
            and for the quantiles, where they fail.
        """
        tail = check_number("alpha", alpha, 0, 1) / 2
        if method is not None:
            check_choice("method", method, ["normal", "score", "percentile"])
        reach = ndtri(1 - tail) * self.bse.mask(self._withheld(method))
        limits = pd.DataFrame({0: self.params - reach, 1: self.params + reach})
        if method == "percentile":
            limits = self.resamples.quantile([tail, 1 - tail]).T.set_axis([0, 1], axis=1)
            limits = limits.reindex(self.model.exog_names).where(reach.notna(), axis=0)
        if (scored := self._by_score(method)).any():
            limits[scored] = self._score_limits(scored, alpha)[scored]
        return limits

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The test of a constant time ratio, with a row for each term and one ``"global"``.

        It is to this model what R's ``cox.zph`` is to Cox's. ``statistic`` is a chi-squared on
        ``df`` degrees of freedom, and a small ``p`` says that the term's effect differs between
        early and late events. ``drift`` is the size of that change, and matters above about 0.2.
        For a term of one column it is positive if the time ratio is larger for late events. A term
        that cannot be tested has NaN.

        Examples
        --------
        >>> import survaft as sa
        >>> fit = sa.rank_aft("Surv(time, status == 2) ~ age + edema", sa.datasets.load_pbc()).fit()
        >>> fit.diagnostics.index.tolist()
        ['age', 'edema', 'global']
        """
        with single_blas_thread():
            return diagnostics.as_frame(self._estimate, self.model.data)

    @single_blas_thread()
    def get_influence(self) -> Influence:
        """Each row's leverage and its pull on each coefficient: see ``summary_frame()``.

        Examples
        --------
        >>> import survaft as sa
        >>> fit = sa.rank_aft("Surv(time, status == 2) ~ age + edema", sa.datasets.load_pbc()).fit()
        >>> fit.get_influence().summary_frame().columns.tolist()
        ['leverage', 'dfb_age', 'dfb_edema']
        """
        return Influence(
            self.model.data, self._estimate, self._plain_columns("influence"), self.bse
        )

    def _term_positions(self) -> dict[str, Ints]:
        first = int(self._point.intercept is not None)
        terms = self.model.data.schema.design.columns.terms
        positions = {name: first + np.arange(at.start, at.stop) for name, at in terms.items()}
        return {"Intercept": np.arange(1)} | positions if first else positions

    @property
    def fittedvalues(self) -> pd.Series:
        """The linear predictor of the rows used, with any offset."""
        data = self.model.data
        return pd.Series(data.sample.with_offset(self._point.predict(data.sample.exog)), data.index)

    @property
    def resid(self) -> pd.Series:
        """Log time less the linear predictor. A censored row's true residual is larger."""
        return self.model.data.sample.observed - self.fittedvalues

    def summary_frame(self, alpha: float = 0.05, *, interval: str | None = None) -> pd.DataFrame:
        """Every coefficient with its error, test, interval and time ratio, as numbers."""
        limits, z = self.conf_int(alpha, method=interval), self._z(interval)
        frame = pd.DataFrame({
            "coef": self.params, "std_err": self.bse, "z": z, "p": 2 * ndtr(-z.abs()),
            "ci_lower": limits[0], "ci_upper": limits[1],
        })  # fmt: skip
        with np.errstate(over="ignore"):
            frame["time_ratio"] = np.exp(frame["coef"])
            frame["time_ratio_lower"] = np.exp(frame["ci_lower"])
            frame["time_ratio_upper"] = np.exp(frame["ci_upper"])
        # The intercept's exponential is a time, and a spline's column cannot change alone.
        basis = self.model.data.schema.design.basis_columns
        frame.iloc[self._point.among_params(basis), -3:] = np.nan
        return frame

    def summary(
        self, alpha: float = 0.05, *, interval: str | None = None, max_rows: int = 200
    ) -> Summary:
        """A report with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Parameters
        ----------
        alpha : float
            Intervals have level 1 - ``alpha``.
        interval : {"normal", "score", "percentile"}, optional
            As for :meth:`conf_int`. With ``"score"``, z and p are the score test's too.
        max_rows : int
            A penalized fit lists its selected columns, up to this many.
        """
        intercept = self.model.exog_names[: self._point.intercept is not None]
        frame = self.summary_frame(alpha, interval=interval)
        if interval in (None, "percentile"):
            frame.loc[self._doubted, "std_err"] = np.nan
        frame = frame.loc[intercept + self.selected]
        facts = self.model.data.facts | self._own_facts()
        notes = [*self._estimate.cautions, *self._test_notes(interval)]
        if self.penalty is not None:
            facts["Penalty"] = repr(self.penalty)
            facts["alpha"] = f"{self.alpha:.4g}"
            facts["Standardized"] = "yes" if self._estimate.standardize else "no"
            facts["Selected"] = f"{len(self.selected):,} of {len(self._point.coef):,}"
            if self._estimate.out_of_fold:
                facts["Residuals"] = "out of fold"
            if self._point.set_norms is not None:
                sets = self.sets
                facts["Sets selected"] = f"{(sets['norm'] > 0).sum():,} of {len(sets):,}"
                facts["Members not in the data"] = f"{sets['missing'].sum():,}"
            notes.append(_HONEST)
            if not self._point.coef.any():
                notes.append("No column is selected at this alpha.")
            elif len(frame) > check_count("max_rows", max_rows):
                notes.append(f"The first {max_rows} selected columns are shown; params has all.")
                frame = frame.head(max_rows)
        if not np.isnan(self.objective):
            facts["Objective"] = f"{self.objective:.7g}"
        facts["Converged"] = "yes" if self.converged else "NO"
        covariance = self._estimate.covariance
        corrected = covariance is not None and covariance.corrected
        facts["Covariance"] = self.cov_type + ", corrected" * corrected
        if self._estimate.method:
            facts["Method"] = self._estimate.method
        if covariance is not None and covariance.draws is not None:
            facts["Resamples"] = f"{len(covariance.draws):,}, {covariance.n_failed:,} failed"
            facts["Intervals"] = interval or "normal"
        if interval == "score":
            facts["Intervals"] = interval
        if self.cycle_length is not None:
            period = f"period {self.cycle_length}" if self.cycle_length else "no period"
            facts["Converged"] += f" (cycle, {period})"
            notes.append(
                "The iteration ended in a cycle. Its point with the lowest objective is shown, "
                f"and no coefficient moves by more than {self.cycle_width.max():.2g} within it."
            )
        notes.append(self._reading())
        table = self._table(frame, alpha)
        if self._estimate.covariance is None and interval != "score":
            table = table.loc[:, table.columns.isin(["coef", "time ratio"])]
        tests = diagnostics.as_text(self._estimate.constancy)
        return Summary(self.model.title, facts, table, notes, tests)

    def _test_notes(self, interval: str | None) -> list[str]:
        if self._untested and interval != "score":
            return [f"There are no tests: {self._untested}."] * (self.cov_type != "none")
        scored, notes = self._by_score(interval), []
        if interval in (None, "percentile") and self._doubted.any():
            names = listing(self.params.index[self._doubted], 10)
            test = self._estimate.estimator.test_name
            instead = (
                f"z, p and the interval are the {test}'s"
                if (scored & ~self._hidden).any()
                else None
            )
            notes.append(
                f"Wald's test cannot be trusted for {names}: {instead or 'none is shown'}."
            )
        if scored.any() and self._estimate.coarse:
            notes.append(
                "The intervals take each time as spread over its rounding interval. They are "
                "rough, and need not hold the estimate."
            )
        return notes

    def _own_facts(self) -> dict[str, str]:
        return {}

    def _reading(self) -> str:
        data = self.model.data
        unseen = (counted(data, DELAYED) or counted(data, GAPS)) and counted(data, GAPS) is not None
        return f"A time ratio, exp(coef), above 1 means {data.schema.benefit}." + _UNSEEN * bool(
            unseen
        )

    def _table(self, frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
        low, high = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
        headings = [
            "coef",
            "std err",
            "z",
            "P>|z|",
            low,
            high,
            "time ratio",
            "TR lower",
            "TR upper",
        ]
        text = frame.map(number).astype(object)
        text["z"] = ["" if np.isnan(z) else f"{z:.2f}" for z in frame["z"]]
        text["p"] = [p_value(p) for p in frame["p"]]
        text.columns = headings[: frame.shape[1]]
        return text
