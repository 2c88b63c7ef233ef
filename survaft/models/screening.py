"""Screening the columns of a model one at a time."""

from __future__ import annotations

import sys
from collections import ChainMap, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from survaft._checks import check_choice
from survaft._runtime import column_blocks, single_blas_thread
from survaft._typing import Bools, Floats, Ints, Matrix, Table, Vector
from survaft.data.column_gaps import covariates_only, design_gaps, filled
from survaft.data.columns import as_frame
from survaft.data.dataset import Dataset
from survaft.data.intake import exog_frame
from survaft.data.rows import labelled_like
from survaft.data.sample import Sample
from survaft.data.support import EXACT_TIMES, Support
from survaft.estimators.rank import RankEstimator
from survaft.exceptions import ModelWarning
from survaft.fitting import cautions, estimates
from survaft.inference.column_scores import ColumnScores
from survaft.models.argument_types import (
    ColumnKeys,
)
from survaft.models.base import Model
from survaft.models.double_selection import columns_named
from survaft.models.rank import RankAFT
from survaft.results.double_selection import adjusted
from survaft.scoring.screening import Screen
from survaft.selection.refit import widen
from survaft.solvers.plain import fit_plain

RANK_SCORE = Support("The rank score", EXACT_TIMES, "Use 'somers', which then has no p-values.")
_MANY_DROPPED = 0.1
"""A model that has lost this share of its rows gives tests that are plainly weaker."""
_FRAMES_TO_CALLER = 3
"""Past ``screen`` and its decorator."""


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
    n_rows : Series
        The rows on which each column was judged.
    """

    scores: pd.Series
    selected: list[str]
    pvalues: pd.Series | None = None
    n_rows: pd.Series | None = None

    def adjusted_pvalues(self, method: str = "fdr_bh") -> pd.Series:
        """Corrected over all the columns, by any method of statsmodels' ``multipletests``."""
        return adjusted(self.pvalues, method)

    def summary_frame(self, method: str = "fdr_bh") -> pd.DataFrame:
        """The statistic, ``p``, ``p_adjusted`` and the rows ``n`` of every column."""
        frame = self.scores.to_frame().assign(
            p=self.pvalues, p_adjusted=self.adjusted_pvalues(method)
        )
        return frame if self.n_rows is None else frame.assign(n=self.n_rows)

    def __repr__(self) -> str:
        head = f"Screening keeps {len(self.selected)} of {len(self.scores)} columns. The strongest:"
        table = self.scores if self.pvalues is None else self.summary_frame()
        return f"{head}\n{table.head(10).to_string(float_format='{:.3g}'.format)}"


@single_blas_thread()
def screen(
    *data: Model | str | Table | Matrix | Vector | None,
    method: str | None = None,
    keep: int | None = None,
    adjust: ColumnKeys = (),
    **options: Any,
) -> ScreenResults:
    """Rank and test columns by their own association with survival.

    Screening all rows and then cross-validating gives scores that are far too good. Use
    ``fit_cv(screen=...)``, which screens inside each fold.

    Parameters
    ----------
    *data
        A model; a formula and a data frame; or time, event and exog. With the last two, each
        column is judged on the rows that it has. A model has already dropped its incomplete rows.
    method : {"somers", "concordance", "correlation", "score"}, optional
        Somers' D, the default; the c-statistic, (D + 1) / 2, which keeps the same columns; the
        Kaplan-Meier weighted correlation with log time; or the z of the rank score test. Higher
        values go with longer survival, and columns are ranked by distance from no association.
        Only the last allows for strata and ``adjust``.
    keep : int, optional
        By default, n / log n.
    adjust : list of str
        Columns or terms to adjust each test for. They are not ranked themselves.
    **options
        Those of ``rank_aft``, such as ``weights``, with a formula or arrays.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.screen("Surv(time, event) ~ .", sa.datasets.load_nki70(), keep=1).selected
    ['PRC1']
    """
    model, gaps = _model_and_gaps(data, options)
    design = model.data.schema.design.columns
    held = columns_named(design, adjust, "adjust")
    method = ("score" if held.any() else "somers") if method is None else method
    check_choice("The screening method", method, ["somers", "concordance", "correlation", "score"])
    if held.any() and method != "score":
        raise ValueError(f"method={method!r} cannot be adjusted. Leave it out, or use 'score'.")
    rule = Screen("somers" if method == "score" else method, keep)
    if method == "score":
        RANK_SCORE.check(model.data.sample.follow_up)
    for note in model.data.schema.notes:
        cautions.caution(note, ModelWarning)

    values = np.full(len(held), np.nan)
    z = np.full(len(held), np.nan)
    n_rows = np.zeros(len(held), dtype=int)
    for sample, columns in _own_rows(model.data, gaps, held):
        n_rows[columns] = sample.size
        if not sample.n_events or len(sample) < 2:
            continue
        if RANK_SCORE.takes(sample.follow_up):
            names = [design.names[j] for j in columns]
            z[columns] = _z_scores(
                sample, names, held[columns], model._estimator.inference.rank_weights
            )
        values[columns] = z[columns] if method == "score" else rule.rank(sample, sample.exog)[0]
    distance = np.abs(values - 0.5 * (method == "concordance"))
    order = np.argsort(-np.nan_to_num(distance.round(10)), kind="stable")
    order = order[~held[order]]
    scores = pd.Series(values, design.names, name=method).iloc[order]
    return ScreenResults(
        scores,
        list(scores.index[: rule.count(model.data.sample.n_subjects)]),
        pd.Series(2 * ndtr(-np.abs(z[order])), scores.index, name="p"),
        pd.Series(n_rows[order], scores.index, name="n"),
    )


def _model_and_gaps(
    data: tuple[Any, ...], options: dict[str, Any]
) -> tuple[Model, dict[str, Bools]]:
    """A model that keeps the rows with missing covariates, and where each column had those."""
    if len(data) == 1 and isinstance(data[0], Model):
        if options:
            raise ValueError(f"{min(options)} is an option of the model. Give it there.")
        read = data[0].data
        if read.n_missing > _MANY_DROPPED * (read.nobs + read.n_missing):
            cautions.caution(
                f"The model dropped {read.n_missing:,} rows that lack some column, and has "
                f"{read.nobs:,} left. To screen each column on its own rows, give screen the "
                "formula and data, or the arrays, with any options of the model.",
                ModelWarning,
            )
        return data[0], {}
    named = [value for value in options.values() if isinstance(value, str)]
    named += options["strata"] if isinstance(options.get("strata"), list) else []
    if len(data) == 2:
        caller = sys._getframe(_FRAMES_TO_CALLER)
        scope = ChainMap(caller.f_locals, caller.f_globals)
        frame, names = covariates_only(data[0], as_frame(data[1]), scope)
        frame, gaps = filled(frame, [name for name in names if name not in named])
        frame = labelled_like(frame, data[1], options.values()) if gaps else data[1]
        return RankAFT.from_formula(data[0], frame, eval_env=scope, **options), gaps
    if len(data) != 3:
        raise ValueError("screen takes a model, (formula, data) or (time, event, exog).")
    time, event, exog = data
    gaps = {}
    if not hasattr(exog, "toarray"):
        frame = exog_frame(exog)
        frame, gaps = filled(frame, [name for name in frame.columns if name not in named])
        exog = labelled_like(frame, exog, [time, event, *options.values()]) if gaps else exog
    return RankAFT(time, event, exog, **options), gaps


def _own_rows(data: Dataset, gaps: dict[str, Bools], held: Bools) -> Iterator[tuple[Sample, Ints]]:
    """Samples of the columns that lack the same rows, with the ``held`` ones, and their places."""
    if not gaps:
        yield data.sample, np.arange(len(held))
        return
    missing = design_gaps(data, gaps)
    missing |= missing[:, held].any(axis=1, keepdims=True)
    groups = defaultdict(list)
    for column in np.flatnonzero(~held):
        groups[np.packbits(missing[:, column]).tobytes()].append(column)
    for group in groups.values():
        columns = np.union1d(group, np.flatnonzero(held)).astype(np.intp)
        if len(rows := np.flatnonzero(~missing[:, group[0]])):
            yield data.sample.with_columns(columns).take(rows), columns


def _z_scores(sample: Sample, names: list[str], held: Bools, rho: float | None) -> Floats:
    sample = sample.by_law.merged
    estimator = RankEstimator(rho)
    cautions.caution_unbounded(names, estimates.find_unbounded(estimator, sample, names, held))
    point = widen(fit_plain(estimator, sample.with_columns(held)), held, 0.0)
    cautions.caution_unconverged(not point.converged, "the fit of the columns to adjust for")
    scores, z = ColumnScores(sample, point, estimator.rho), np.full(len(names), np.nan)
    rest = np.flatnonzero(~held)
    for block in column_blocks(len(sample), len(rest)):
        targets = rest[block]
        z[targets] = scores.at_zero(targets, scores.partialled(targets, np.flatnonzero(held)))
    return z
