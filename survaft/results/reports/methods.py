"""The reporting methods of one fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import check_choice
from survaft._options import Options
from survaft._runtime import single_blas_thread
from survaft.data.variables import check_variable, levels_of
from survaft.inference.lack_of_fit import cumulative_hazard
from survaft.inference.sandwich import residuals
from survaft.prediction.question import Question
from survaft.results.plots import effects
from survaft.results.prediction import Predictions
from survaft.results.reports import adjusted, checks, contrasts, layout, performance
from survaft.results.reports.table import Table
from survaft.results.score import ScoreTests

_FEW_VALUES = 10


class Reports(Predictions, ScoreTests):
    """Mixed into the results of one fit."""

    def contrast(
        self, setting: Any, reference: Any, *, at: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The time ratio of one setting of some variables to another.

        Parameters
        ----------
        setting, reference : dict
            Values in the data's own terms. A list in ``setting`` gives a row for each.
        at : dict, optional
            Values of other variables, with a row for each. One that the ratio depends on, and is
            not given, is held at its median or commonest value, which the index shows.
        alpha : float

        Returns
        -------
        DataFrame
            ``time_ratio``, ``ci_lower``, ``ci_upper`` and ``p``; with several values of ``at``,
            ``p_interaction`` tests that the ratio is the same at all. ``coef`` and ``std_err`` are
            on the log scale. A partial rank fit has the interval of ``coef``, and no ratio.

        Examples
        --------
        >>> import survaft as sa
        >>> fit = sa.rank_aft("Surv(time, status) ~ rx * sex", sa.datasets.load_colon()).fit()
        >>> fit.contrast({"rx": "Lev+5FU"}, {"rx": "Obs"}, at={"sex": [0, 1]}).index.tolist()
        [0, 1]
        """
        return contrasts.contrast(self, setting, reference, at, alpha)

    def plot_effect(
        self, variable: str, reference: Any = None, by: Any = None, *, values: Any = None,
        alpha: float = 0.05, ax: Any = None,
    ) -> Any:  # fmt: skip
        """Draw a variable's time ratio against a reference value, with a band. Return the axes.

        Parameters
        ----------
        variable : str
        reference : optional
            By default the median, or the reference level.
        by : str or dict, optional
            Another variable, with a curve for each of its levels, its quartiles, or these values.
        values : array, optional
            By default the levels, or a grid from the 2nd to the 98th percentile.
        alpha : float
        ax : matplotlib axes, optional
        """
        check_variable(self.model.data.schema, variable)
        if values is None:  # each score interval takes some twenty fits
            values, usual = self._grid(
                variable, np.linspace(0, 1, 12 if self._doubted.any() else 80)
            )
        elif reference is None:
            usual = self._grid(variable, np.zeros(1))[1]
        reference = usual if reference is None else reference
        if isinstance(by, str):
            check_variable(self.model.data.schema, by)
            by = {by: self._grid(by, None)[0]}
        table = self.contrast({variable: values}, {variable: reference}, at=by, alpha=alpha)
        return effects.effect(table, variable, values, reference, ax)

    def _grid(self, name: str, steps: Any) -> tuple[Any, Any]:
        """Values to show a variable at, and the usual one."""
        data = self.model.data
        frame, factors = data.variables, data.schema.design.factors.values()
        column = frame[name]
        coded = any(f.levels and f.expression.columns == [name] for f in factors)
        few = column.nunique() <= (_FEW_VALUES if coded or steps is None else 2)
        if column.dtype.kind not in "iuf" or few:
            return (levels := levels_of(data.schema, frame, name)), levels[0]
        low, high = column.quantile([0.02, 0.98])
        grid = (
            column.quantile([0.25, 0.5, 0.75]).unique()
            if steps is None
            else low + steps * (high - low)
        )
        return grid, column.median()

    @single_blas_thread()
    def adjusted_survival(
        self, variable: str, values: Any = None, *, own_curves: bool = False,
        n_resamples: int = 200, seed: Any = None, n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> adjusted.AdjustedSurvival:  # fmt: skip
        """Survival if every row had each level of a variable, averaged over the rows used.

        Parameters
        ----------
        variable : str
            It may define the strata. Each level then has a curve of its own shape.
        values : list, optional
            The reference comes first. By default, all the levels.
        own_curves : bool
            Take each level's curve from its own rows' residuals, so that its time ratio need not
            be constant. With no other variable, these are the Kaplan-Meier curves.
        n_resamples, seed, n_jobs, progress
            As for ``fit``.

        Examples
        --------
        >>> import survaft as sa
        >>> fit = sa.rank_aft("Surv(time, status) ~ rx + obstruct", sa.datasets.load_colon()).fit()
        >>> fit.adjusted_survival("rx", n_resamples=20, seed=0).rmst(1825).index.tolist()
        ['Obs', 'Lev', 'Lev+5FU']
        """
        options = Options("perturbation", n_resamples, seed, n_jobs, progress)
        return adjusted.adjusted_survival(self, variable, values, own_curves, options)

    @single_blas_thread()
    def check(
        self, variables: Any = None, *, n_paths: int = 1000, seed: Any = None
    ) -> checks.CheckResults:
        """Test each variable's form, the link, and the model as a whole.

        A factor's form cannot be wrong, so it is tested for a time ratio that stays constant.

        Parameters
        ----------
        variables : list of str, optional
            By default, all of them.
        n_paths : int
            The null paths that each p comes from.
        seed : int or Generator, optional

        Examples
        --------
        >>> import survaft as sa
        >>> fit = sa.rank_aft("Surv(time, status == 2) ~ age + edema", sa.datasets.load_pbc()).fit()
        >>> bool(fit.check(seed=0).table.loc["age", "p"] < 0.05)
        False
        """
        return checks.check(self, variables, n_paths, seed)

    def residuals(self, kind: str = "martingale") -> pd.Series:
        """``"martingale"``, ``"deviance"`` or ``"cox-snell"`` residuals of the rows used.

        The last is the Nelson-Aalen hazard of the residuals up to the row's own, and the first is
        the event less that. A positive one means an earlier event than expected.
        """
        check_choice("kind", kind, ["martingale", "deviance", "cox-snell"])
        self._check_question(Question("survival"))
        sample = self.model.data.sample
        sample.refuse_intervals("residuals()", "get_influence() shows which rows matter.")
        hazard = np.maximum(cumulative_hazard(sample.by_law, residuals(sample, self._point)), 0)
        values = hazard if kind == "cox-snell" else sample.event - hazard
        if kind == "deviance":
            square = -2 * (values + np.log(np.where(sample.event, hazard, 1)))
            values = np.sign(values) * np.sqrt(np.maximum(square, 0))
        return pd.Series(values, self.model.data.index, name=kind)

    def table(self, labels: Any = None, *, alpha: float = 0.05) -> Table:
        """A journal's table, which can be written as text, Markdown, HTML, LaTeX or CSV.

        Parameters
        ----------
        labels : dict, optional
            For a variable or a term: its label, a dict of its levels' labels, or a pair of both.
        alpha : float

        Examples
        --------
        >>> import survaft as sa
        >>> fit = sa.rank_aft("Surv(time, status) ~ sex", sa.datasets.load_colon()).fit()
        >>> fit.table({"sex": ("Sex", {0: "Female", 1: "Male"})}).text["Variable"].tolist()
        ['Sex', 'Female', 'Male']
        """
        return layout.table(self, labels, alpha)

    def plot_forest(self, alpha: float = 0.05, *, labels: Any = None, ax: Any = None) -> Any:
        """Draw the rows of :meth:`table`, and return the axes."""
        return effects.forest(self.table(labels, alpha=alpha), ax)

    @single_blas_thread()
    def validate(
        self, newdata: Any = None, times: Any = None, *, against: Any = None, tau: Any = None,
        alpha: float = 0.05, n_resamples: int = 200, seed: Any = 0, n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> performance.Performance:  # fmt: skip
        """Harrell's and Uno's C, AUC, Brier score and calibration slope, with intervals.

        Parameters
        ----------
        newdata : DataFrame, optional
            Rows with a response that the fit has not seen. With none, the figures are those of the
            rows used, less the bootstrap's estimate of their optimism.
        times : array, optional
            For the AUC and the Brier score. By default, the median time of the events.
        against : fit results, optional
            Another fit, to compare with on the new rows that both can score.
        tau : float, optional
            For Uno's C. By default, the time that a tenth of the rows reach.
        alpha : float
        n_resamples, seed, n_jobs, progress
            As for ``fit``.

        Examples
        --------
        >>> import survaft as sa
        >>> pbc = sa.datasets.load_pbc()
        >>> fit = sa.rank_aft("Surv(time, status == 2) ~ age + log(bili)", pbc[:312]).fit()
        >>> bool(fit.validate(pbc[312:], n_resamples=20).table.loc["Harrell's C", "ci_lower"] > 0.6)
        True
        """
        options = Options("perturbation", n_resamples, seed, n_jobs, progress)
        if against is not None and (newdata is None or not isinstance(against, Reports)):
            raise ValueError("against takes another fit, and needs new data to compare them on.")
        if newdata is None:
            return performance.corrected(self, times, tau, alpha, options)
        fits: list[Predictions] = [self] if against is None else [self, against]
        return performance.on_new_rows(fits, newdata, times, tau, alpha, options)
