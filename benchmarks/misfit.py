"""Saying when the model does not fit: python benchmarks/misfit.py [SECTION ...]

The designs that break the model are in tests/misfits.py, and awkward_grid.py runs them. This
measures the other side: that true models are left in peace, and that tests hold their level.
"""

from __future__ import annotations

from harness import over_seeds, pbc, print_row, run_r

# isort: split
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import misfits
import numpy as np
import pandas as pd
from beside_survreg import SETS
from scipy import stats
from visits import LAWS

import survaft as sa

MODELS: dict[str, Callable[..., Any]] = {
    "Gehan": sa.RankAFT,
    "log-rank": partial(sa.RankAFT, rank_weights="logrank"),
    "flexible": sa.FlexibleAFT,
}
ROWS = ["independent", "weights", "strata", "clusters", "late entry"]


def with_warnings(call: Callable[[], Any]) -> tuple[Any, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [str(each.message) for each in caught]


def true_model(
    law: str, rows: str, n: int, rng: np.random.Generator, n_columns: int = 2
) -> tuple[Any, dict[str, Any]]:
    """A binary and a normal column, each with a slope of 0.5, and any others with none."""
    drawn = 3 * n if rows == "late entry" else n
    exog = rng.normal(size=(drawn, n_columns))
    exog[:, 0] = rng.integers(2, size=drawn)
    error = LAWS[law](rng, drawn)
    options: dict[str, Any] = {}
    if rows == "weights":
        options["weights"] = rng.uniform(0.3, 3, n)
    elif rows == "strata":
        options["strata"] = np.arange(n) % 4
        error = error * (0.7 + 0.2 * options["strata"]) + 0.3 * options["strata"]
    elif rows == "clusters":
        options["cluster"] = np.arange(n) // 4
        error = error + 0.7 * rng.normal(size=n)[options["cluster"]]
    failure = np.exp(0.5 * exog[:, :2].sum(axis=1) + error)
    censoring = rng.exponential(8, drawn)
    kept = np.arange(n)
    if rows == "late entry":
        entry = rng.uniform(0, 1, drawn)
        censoring += entry
        kept = np.flatnonzero(failure > entry)[:n]
        options["entry"] = entry[kept]
    data = np.minimum(failure, censoring), failure <= censoring, exog
    return tuple(each[kept] for each in data), options


def one_true_set(model: str, law: str, rows: str, seed: int) -> list[float]:
    data, options = true_model(law, rows, 200, np.random.default_rng(seed))
    fit, said = with_warnings(MODELS[model](*data, **options).fit)
    limits = fit.conf_int()
    covered = (limits[0] <= 0.5) & (limits[1] >= 0.5)
    rejected = fit.diagnostics["p"] < 0.05
    return [rejected.iloc[:2].mean(), rejected["global"], bool(said), covered.mean()]


def level(n_sets: int = 1000) -> None:
    """True models of 200 rows. Cells have percents: a term, global, any warning, coverage."""
    print_row("Errors", "Rows", *MODELS, header=True)
    designs = [(law, ROWS[0]) for law in LAWS] + [("extreme value", rows) for rows in ROWS[1:]]
    for law, rows in designs:
        cells = []
        for model in MODELS:
            sets = n_sets // 2 if model == "flexible" else n_sets
            rates = over_seeds(partial(one_true_set, model, law, rows), sets).mean(axis=0)
            cells.append(", ".join(f"{100 * each:.1f}" for each in rates))
        print_row(law, rows, *cells)


def time_ratios_by_quantile(time: Any, event: Any, high: Any) -> str:
    """The ratio of two groups' Kaplan-Meier quantiles, early and late in what both curves show."""
    from statsmodels.duration.survfunc import SurvfuncRight

    curves = [SurvfuncRight(time[rows], event[rows]) for rows in (high, ~high)]
    reached = 1 - max(curve.surv_prob.min() for curve in curves)
    ratios = (
        curves[0].quantile(q) / curves[1].quantile(q) for q in reached * np.array([0.1, 0.85])
    )
    return " to ".join(f"{each:.2g}" for each in ratios)


def real() -> None:
    """R's data sets, with two kinds of evidence for each misfit that owe nothing to the test."""
    print_row("Set", "Column", "p", "Drift", "Unadjusted ratio", "Scale p", header=True)
    silent_gaps, clumped = {}, []
    for name, (_, formula) in SETS.items():
        data = run_r("survreg_z", pbc(), set=name, formula=formula, step=0)
        time, event = np.array(data["time"], float), np.array(data["event"], bool)
        exog = pd.DataFrame(data["exog"], columns=np.atleast_1d(data["names"]))
        gehan, said = with_warnings(sa.RankAFT(time, event, exog).fit)
        flexible, flexible_said = with_warnings(sa.FlexibleAFT(time, event, exog).fit)
        if not flexible_said:
            silent_gaps[name] = ((flexible.params - gehan.params).abs() / gehan.bse).max()
        clumped += [name for text in said if "clumps" in text]
        for column in exog:
            if any("not constant" in text and repr(column) in text for text in said):
                high = (exog[column] > exog[column].mean()).to_numpy()
                frame = pd.DataFrame({"time": time, "event": event, "high": high}).join(exog)
                test = gehan.diagnostics.loc[column]
                ratios = time_ratios_by_quantile(time, event, high)
                scale_p = np.exp(run_r("survreg_scales", frame)["log_p"])
                print_row(name, column, f"{test.p:.0e}", test.drift, ratios, f"{scale_p:.0e}")
    worst = max(silent_gaps, key=silent_gaps.__getitem__)
    print(f"\nClumped: {', '.join(clumped)}.")
    print(
        f"Among the {len(silent_gaps)} flexible fits with no warning, the largest gap from Gehan's "
        f"estimate is {silent_gaps[worst]:.1f} of its errors, in {worst}."
    )


def far_p_values(weights: str, n_carriers: int, counts: Any, n_draws: int, k: int) -> Any:
    """For carriers drawn at random, given that ``counts[k]`` of them have the event."""
    time, event, _ = misfits.carriers(0)
    rng = np.random.default_rng(k)
    exog = np.zeros((len(time), n_draws))
    for column in exog.T:
        column[rng.choice(np.flatnonzero(event), counts[k], replace=False)] = 1
        column[rng.choice(np.flatnonzero(~event), n_carriers - counts[k], replace=False)] = 1
    scored = sa.screen(sa.RankAFT(time, event, exog, rank_weights=weights)).pvalues
    fits = (sa.RankAFT(time, event, each, rank_weights=weights).fit() for each in exog.T[:12])
    in_summary = [fit.pvalues.item() for fit in fits]
    return [[np.mean(np.array(p) < each) for each in (1e-4, 1e-5)] for p in (scored, in_summary)]


def tail(n_draws: int = 40) -> None:
    """Null rejections over the level, at 1e-4 and 1e-5, with 20,000 rows and 3% events.

    The carriers' count of events is hypergeometric. Each count is simulated, and weighted by its
    chance, which measures a rate of 1e-5 far better than a million plain draws would.
    """
    print_row("Carriers", "Weights", "Score test", "Summary", header=True)
    event = misfits.carriers(0)[1]
    for n_carriers in (20, 50, 200, 1000):
        law = stats.hypergeom(len(event), event.sum(), n_carriers)
        counts = np.arange(n_carriers + 1)
        counts = counts[law.pmf(counts) > 1e-9]
        for weights in ("gehan", "logrank"):
            task = partial(far_p_values, weights, n_carriers, counts, n_draws)
            rates = np.tensordot(law.pmf(counts), over_seeds(task, len(counts)), 1) / [1e-4, 1e-5]
            print_row(n_carriers, weights, *("; ".join(f"{r:.2f}" for r in row) for row in rates))


def early_survival_missed(seed: int) -> bool:
    data, _ = true_model("normal", ROWS[0], 200, np.random.default_rng(seed))
    time = np.exp(stats.norm.ppf(0.002))
    new = np.zeros((1, 2))
    fit = sa.RankAFT(*data).fit()
    limits = fit.get_prediction(new, "survival", times=[time], n_resamples=100, seed=0).conf_int()
    return not limits[0].item() <= 0.998 <= limits[1].item()


def clustered_difference_missed(seed: int) -> bool:
    rng = np.random.default_rng(seed)
    cluster = np.arange(320) // 20
    time = np.exp(0.6 * rng.normal(size=16)[cluster] + rng.normal(size=320))
    fit = sa.RankAFT(time, np.ones(320), cluster % 2, cluster=cluster).fit()
    return bool(fit.adjusted_survival("x1", n_resamples=60, seed=0).survival(1)["p"].iloc[1] < 0.05)


def repeated_rows_called_coarse(seed: int) -> bool:
    rng = np.random.default_rng(seed)
    data, _ = true_model("normal", ROWS[0], 150, rng)
    rows = rng.integers(150, size=150)
    return bool(sa.FlexibleAFT(*(each[rows] for each in data)).fit().pvalues.isna().any())


def crowded_fit_warned(seed: int) -> bool:
    data, _ = true_model("normal", ROWS[0], 100, np.random.default_rng(seed), n_columns=20)
    return any("bends" in text for text in with_warnings(sa.RankAFT(*data).fit)[1])


def null_columns_rejected(model: str, seed: int) -> bool:
    (time, event, exog), _ = true_model(
        "extreme value", ROWS[0], 150, np.random.default_rng(seed), n_columns=12
    )
    fits = (MODELS[model](time, event, each).fit() for each in (exog[:, :2], exog))
    return bool(sa.anova(*fits)["p"].item() < 0.05)


def auc_missed(fit: Any, truth: float, seed: int) -> bool:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=120)
    failure, censoring = np.exp(x + rng.normal(size=120)), rng.exponential(2, 120)
    new = np.minimum(failure, censoring), failure <= censoring, x[:, None]
    row = fit.validate(new, times=[1], n_resamples=100).table.loc["AUC at 1"]
    return not row.ci_lower <= truth <= row.ci_upper


def small(n_sets: int = 500) -> None:
    """Where small samples made an interval miss, a test reject or a fit warn too often."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=400_000)
    time = np.exp(x + rng.normal(size=len(x)))
    pairs = np.sum(time > 1) * np.sum(time <= 1)
    truth = stats.mannwhitneyu(x[time > 1], x[time <= 1]).statistic / pairs
    trained = sa.RankAFT(time[:500], np.ones(500), x[:500]).fit()
    cases = {
        "Misses of a survival of 0.998, 200 rows": early_survival_missed,
        "Misses of an adjusted difference, 16 clusters of 20": clustered_difference_missed,
        "Misses of the AUC, 120 censored rows": partial(auc_missed, trained, truth),
        "No p-values, for 150 rows drawn with replacement": repeated_rows_called_coarse,
        "Warnings that the score bends, 100 rows and 20 columns": crowded_fit_warned,
    }
    for model in MODELS:
        cases[f"Rejections of 10 null columns, 150 rows, {model}"] = partial(
            null_columns_rejected, model
        )
    print_row("Case", "Percent", header=True)
    for name, case in cases.items():
        print_row(name, f"{100 * over_seeds(case, n_sets).mean():.1f}")


SECTIONS = {"level": level, "real": real, "tail": tail, "small": small}

if __name__ == "__main__":
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
        print()
