"""Screening the columns of a model one at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from survaft._checks import check_choice
from survaft._runtime import column_blocks, single_blas_thread
from survaft._typing import Bools, Floats
from survaft.estimators.rank import RankEstimator
from survaft.fitting import cautions, estimates
from survaft.inference.column_scores import ColumnScores
from survaft.models.base import Model
from survaft.models.double_selection import columns_named
from survaft.models.rank import RankAFT
from survaft.results.double_selection import adjusted
from survaft.scoring.screening import Screen
from survaft.selection.refit import widen
from survaft.solvers.plain import fit_plain


@dataclass(frozen=True)
class ScreenResults:
    """Columns from the strongest to the weakest.

    Attributes
    ----------
    scores : Series
        Each column's statistic.
    selected : list of str
        The names kept.
    pvalues : Series
        Of each column's rank score test, in the same order. It allows for strata, weights, clusters
        and ``adjust``, but not for the other columns. A constant column has NaN.
    """

    scores: pd.Series
    selected: list[str]
    pvalues: Any = None

    def adjusted_pvalues(self, method: str = "fdr_bh") -> pd.Series:
        """Corrected over all the columns, by any method of statsmodels' ``multipletests``."""
        return adjusted(self.pvalues, method)

    def summary_frame(self, method: str = "fdr_bh") -> pd.DataFrame:
        """The statistic, ``p`` and ``p_adjusted`` of every column."""
        return self.scores.to_frame().assign(
            p=self.pvalues, p_adjusted=self.adjusted_pvalues(method)
        )

    def __repr__(self) -> str:
        head = f"Screening keeps {len(self.selected)} of {len(self.scores)} columns. The strongest:"
        table = self.scores if self.pvalues is None else self.summary_frame()
        return f"{head}\n{table.head(10).to_string(float_format='{:.3g}'.format)}"


@single_blas_thread()
def screen(
    *data: Any, method: str | None = None, keep: int | None = None, adjust: Any = ()
) -> ScreenResults:
    """Rank and test columns by their own association with survival.

    Screening all rows and then cross-validating gives scores that are far too good. Use
    ``fit_cv(screen=...)``, which screens inside each fold.

    Parameters
    ----------
    *data
        A model; a formula and a data frame; or time, event and exog.
    method : {"somers", "concordance", "correlation", "score"}, optional
        Somers' D, the default; the c-statistic, (D + 1) / 2, which keeps the same columns; the
        Kaplan-Meier weighted correlation with log time; or the z of the rank score test. Higher
        values go with longer survival, and columns are ranked by distance from no association.
        Only the last allows for strata and ``adjust``.
    keep : int, optional
        By default, n / log n.
    adjust : list of str
        Columns or terms to adjust each test for. They are not ranked themselves.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.screen("Surv(time, event) ~ .", sa.datasets.load_nki70(), keep=1).selected
    ['PRC1']
    """
    if len(data) == 2:
        model: Model = RankAFT.from_formula(*data, eval_env=2)
    elif len(data) == 3:
        model = RankAFT(*data)
    elif len(data) == 1 and isinstance(data[0], Model):
        model = data[0]
    else:
        raise ValueError("screen takes a model, (formula, data) or (time, event, exog).")
    sample, design = model.data.sample, model.data.schema.design.columns
    held = columns_named(design, adjust, "adjust")
    method = ("score" if held.any() else "somers") if method is None else method
    check_choice("The screening method", method, ["somers", "concordance", "correlation", "score"])
    if held.any() and method != "score":
        raise ValueError(f"method={method!r} cannot be adjusted. Leave it out, or use 'score'.")
    rule = Screen("somers" if method == "score" else method, keep)
    if method == "score":
        sample.refuse_intervals("The rank score", "Use 'somers', which then has no p-values.")
    z = _z_scores(model, held) if sample.bounds is None else np.full(len(held), np.nan)
    if method == "score":
        values, order = z, np.argsort(-np.nan_to_num(np.abs(z).round(10)), kind="stable")
    else:
        values, order = rule.rank(sample, sample.exog)
    order = order[~held[order]]
    scores = pd.Series(values, design.names, name=method).iloc[order]
    pvalues = pd.Series(2 * ndtr(-np.abs(z[order])), scores.index, name="p")
    return ScreenResults(scores, list(scores.index[: rule.count(sample.n_subjects)]), pvalues)


def _z_scores(model: Model, held: Bools) -> Floats:
    sample, names = model.data.sample.by_law.merged, model._columns
    estimator = RankEstimator(model._estimator.score_rho)
    cautions.caution_unbounded(names, estimates.find_unbounded(estimator, sample, names, held))
    point = widen(fit_plain(estimator, sample.with_columns(held)), held, 0.0)
    cautions.caution_unconverged(not point.converged, "the fit of the columns to adjust for")
    scores, z = ColumnScores(sample, point, estimator.rho), np.full(len(names), np.nan)
    rest = np.flatnonzero(~held)
    for block in column_blocks(len(sample), len(rest)):
        targets = rest[block]
        z[targets] = scores.at_zero(targets, scores.partialled(targets, np.flatnonzero(held)))
    return z
