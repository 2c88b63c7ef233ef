"""Nested cross-validation."""

from __future__ import annotations

from dataclasses import replace
from datetime import timedelta
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd
from scipy.special import ndtr

from survaft._checks import check_choice, check_count
from survaft._limits import check_repeats
from survaft._options import Options
from survaft._runtime import parallel_map, single_blas_thread
from survaft._typing import Floats, Seed, Times, Vector
from survaft.data.sample import Sample
from survaft.fitting import cautions
from survaft.models.argument_types import (
    Folds,
    Penalties,
    Screening,
)
from survaft.models.base import Model
from survaft.penalties.base import as_penalties
from survaft.results.nested import SHARED_ROWS, NestedCVResults
from survaft.results.reports.performance import Forecast, Measures, measured
from survaft.scoring.concordance import concordance
from survaft.scoring.criteria import concatenate, without_exog
from survaft.scoring.screening import Screen
from survaft.selection.cross_validation import Memo
from survaft.selection.folds import Split, make_splits, scores_every_row
from survaft.selection.nested import OuterFold, Procedure, Trained

_NOTE = (
    "Screening, pilots and tuning were repeated inside each outer fold. Each fold's model had "
    "fewer rows than the final one, so the figures are slightly pessimistic. Concordance compares "
    "rows within a fold, and the errors allow for the rows that the folds' models share."
)
_NO_CURVES = "Some stratum lies wholly in one fold, so there are no Brier scores."


@single_blas_thread()
def nested_cv(
    model: Model,
    penalty: Penalties = "lasso",
    *,
    outer: Folds = 5,
    repeats: int = 1,
    times: Times | None = None,
    tau: float | timedelta | None = None,
    choice: str = "best",
    cv: int = 5,
    criterion: str | None = None,
    screen: Screening | None = None,
    alphas: Vector | None = None,
    n_alphas: int = 50,
    alpha_min_ratio: float | None = None,
    standardize: bool = True,
    tol: float | None = None,
    solver: str | None = None,
    refit: bool = False,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> NestedCVResults:
    """Estimate how well ``model.fit_cv(...)`` predicts new rows, by repeating it in outer folds.

    Survival curves come from the inner folds' residuals, as with ``residuals="out_of_fold"``.

    Parameters
    ----------
    model : any survaft model
    penalty : Penalty, str, or a list of them
    outer : int, array, splitter or list of pairs
        The outer folds, as for ``fit_cv``'s ``cv``. They must cover every row.
    repeats : int
        Average over this many sets of outer folds.
    times, tau : optional
        As for ``validate``.
    choice : {"best", "best_1se"}
        Which fit of each inner cross-validation to judge.
    cv : int
        The number of inner folds.
    criterion, screen, alphas, n_alphas, alpha_min_ratio, standardize, tol, solver, refit
        As for ``fit_cv``.
    seed, n_jobs, progress
        Likewise.

    Examples
    --------
    >>> import survaft as sa
    >>> model = sa.rank_aft("Surv(time, event) ~ .", sa.datasets.load_nki70())
    >>> 0.55 < sa.nested_cv(model, "ridge", n_alphas=10, seed=0).concordance < 0.8
    True
    """
    if not isinstance(model, Model):
        raise ValueError("nested_cv takes a model, such as rank_aft(...), and not its results.")
    check_choice("choice", choice, ["best", "best_1se"])
    sample, rng, timed = model.data.sample, np.random.default_rng(seed), model._estimator.uses_times
    tuning = model._tuning(criterion, alphas, n_alphas, alpha_min_ratio, refit, timed)
    penalties, measures = as_penalties(penalty), Measures.checked(sample, times, tau)
    outer = check_count("outer", outer, 2) if isinstance(outer, Integral) else outer
    n_outer = check_count("repeats", repeats) * (
        min(outer, sample.size) if isinstance(outer, int) else 1
    )
    n_fits = n_outer * min(check_count("cv", cv, 2), sample.size) * len(penalties)
    n_fits *= n_alphas if alphas is None else np.size(alphas)
    what = f"Nested cross-validation with {n_fits:,} fits"
    check_repeats(what, "Use fewer folds, repeats or alphas", n_fits, (len(sample), 1))
    rounds = make_splits(outer, model.data, repeats, rng)
    if not all(scores_every_row(splits, sample) for splits in rounds):
        raise ValueError("The outer folds must cover every row. For one test set, use validate().")
    if 4 * max(map(len, rounds)) > sample.size:
        raise ValueError("Concordance compares rows within an outer fold. Use fewer, larger folds.")
    memo, rule = Memo(), Screen.of(screen)
    specs = [
        model._spec(each, standardize, tol, solver, screen=rule, memo=memo) for each in penalties
    ]
    free = np.logical_and.reduce([spec.penalty.terms.unpenalized for spec in specs])
    procedure = Procedure(specs, tuning, check_count("cv", cv, 2), choice == "best_1se", free)
    splits = [split for each in rounds for split in each]
    tasks = list(zip(splits, rng.integers(2**63, size=len(splits)).tolist(), strict=True))
    options = Options(seed=rng, n_jobs=n_jobs, progress=progress)
    fits = parallel_map(partial(procedure, sample), tasks, "outer folds", options)
    failures = sum(fit.n_unconverged for fit in fits)
    notes = model._data_notes(specs[0].estimator)
    notes += cautions.caution_unconverged(failures > 0, f"{failures} fits inside the folds")

    tables, gains, each = [], [], iter(fits)
    for one_round in rounds:
        tests, own = (
            [split.held_out(sample) for split in one_round],
            [next(each) for _ in one_round],
        )
        tuned = _forecasts(measures, tests, [fit.tuned for fit in own])
        tables.append(measured(measures, [tuned], 0.05, options, SHARED_ROWS))
        if len(baselines := [fit.baseline for fit in own if fit.baseline]) == len(own):
            parts = [tuned, _forecasts(measures, tests, baselines)]
            gains.append(measured(measures, parts, 0.05, options, SHARED_ROWS))
    table, gain = _mean(tables), _mean(gains) if len(gains) == len(rounds) else None
    if timed and not table.index.str.startswith("Brier").any():
        notes += (_NO_CURVES,)
    if gain is None and free.any():
        notes += ("The unpenalized columns alone have no fit in some fold, so no gain is shown.",)
    scheme = f"{len(rounds[0])} outer, {cv} inner" + f", {len(rounds)} times" * (len(rounds) > 1)
    facts = {"Penalty": ", ".join(map(repr, penalties)), "Folds": scheme}
    frequencies = pd.Series(np.mean([f.tuned.point.coef != 0 for f in fits], 0), model._columns)
    folds, by_row = _by_fold_and_row(sample, splits, fits)
    folds.insert(0, "penalty", [repr(penalties[fit.penalty]) for fit in fits])
    return NestedCVResults(
        model, table, gain, frequencies, folds, not failures, facts, (*notes, _NOTE), by_row
    )


def _forecasts(
    measures: Measures, tests: list[Sample], fits: list[Trained]
) -> tuple[Sample, Forecast]:
    """All the folds' rows, with each fold a stratum of its own."""
    rows, linear, chances = [], [], []
    for k, (test, fit) in enumerate(zip(tests, fits, strict=True)):
        forecast = measures.forecast(fit.point, fit.curves, test, test.strata_or_zeros)[0]
        rows.append(replace(without_exog(test), strata=test.strata_or_zeros * len(tests) + k))
        linear.append(forecast.linear - fit.centre)
        chances.append(np.full((len(test), 1), np.nan) if fit.curves is None else forecast.survival)
    pooled, survival = concatenate(rows), np.vstack(chances)  # type: ignore[arg-type]
    pooled = replace(pooled, strata=np.unique(pooled.strata_or_zeros, return_inverse=True)[1])
    return pooled, Forecast(np.concatenate(linear), None if np.isnan(survival).any() else survival)


def _mean(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Repeats reuse the same rows, so they steady the errors but do not shrink them."""
    table = pd.concat(tables).groupby(level=0, sort=False).mean()
    if "p" in table:
        error = table["std_err"].where(table["std_err"] > 1e-12)
        table["p"] = 2 * ndtr(-(table["difference"] / error).abs())
    return table


def _by_fold_and_row(
    sample: Sample, splits: list[Split], fits: list[OuterFold]
) -> tuple[pd.DataFrame, Floats]:
    """Each row has its mean prediction, and its mean rank within its fold."""
    totals, folds = np.zeros((len(sample), 3)), []
    for split, fit in zip(splits, fits, strict=True):
        test, point = split.held_out(sample), fit.tuned.point
        linear = point.predict(test.exog) - fit.tuned.centre
        folds.append((point.alpha, np.count_nonzero(point.coef), concordance(test, linear)[0]))
        linear = test.with_offset(linear)
        ranks = (pd.Series(linear).rank().to_numpy() - 0.5) / len(test)
        totals[np.asarray(split.test)] += (test.copies * [linear, ranks, np.ones(len(test))]).T
    table = pd.DataFrame(folds, columns=["alpha", "n_selected", "concordance"])
    return table.rename_axis("fold"), totals[:, :2] / totals[:, 2:]
