"""Start-stop rows and correlated times: python benchmarks/start_stop.py [SECTION ...]

The designs are in tests/follow_up.py. A fit fails if it does not converge, or has a rival root.
"""

from __future__ import annotations

from harness import over_seeds, print_row, run_r, timed

# isort: split
import sys
import tracemalloc
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from follow_up import DESIGNS, FORMULA, correlated, treatment_switch, truth

import survaft as sa
from survaft.solvers.gee import CORRELATIONS


def one_set(design: str, weights: str, seed: int) -> list[Any]:
    data, true = DESIGNS[design](400, 0.5, np.random.default_rng(seed)), truth(design, 0.5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sa.rank_aft(FORMULA, data, subject="id", rank_weights=weights).fit()
        limits = fit.conf_int()
    failed = any(issubclass(each.category, sa.ConvergenceWarning) for each in caught)
    covered = (limits[0] <= true) & (true <= limits[1])
    return [fit.params - true, fit.bse, covered, [failed] * 2, [bool(caught)] * 2]


def coverage(n_sets: int = 1000, kinds: Any = ("gehan", "logrank")) -> None:
    print_row("Design", "Weights", "Bias / error", "Coverage", "Failed", "Warned", header=True)
    for design in DESIGNS:
        for weights in kinds:
            found = over_seeds(partial(one_set, design, weights), n_sets)
            failed, warned = found[:, 3:, 0].mean(axis=0)
            miss, error, covered = np.nanmean(found[found[:, 3, 0] == 0, :3], axis=0)
            cells = (f"{a:.2f}, {b:.2f}" for a, b in [miss / error])
            rates = f"{covered[0]:.1%}, {covered[1]:.1%}", f"{failed:.1%}", f"{warned:.1%}"
            print_row(design, weights, *cells, *rates)


def speed() -> None:
    print_row("Rows", "Weights", "Seconds", "coxph", "Ratio", "Peak / design", header=True)
    for n in (63_500, 635_000):
        rng = np.random.default_rng(0)
        data = treatment_switch(n, 0.5, rng)
        data[[f"x{j}" for j in range(3, 11)]] = rng.normal(size=(n, 8))[data["id"]]
        frame = data[["stop", "event", "start", *data.filter(like="x")]]
        cox = run_r("cox_start_stop", frame)["seconds"]
        for weights in ("gehan", "logrank"):
            formula = "Surv(start, stop, event) ~ ."
            make = partial(sa.rank_aft, formula, data, subject="id", rank_weights=weights)
            seconds = timed(lambda make=make: make().fit())[0]
            tracemalloc.start()
            make().fit()
            peak = tracemalloc.get_traced_memory()[1] / (80 * len(data))
            tracemalloc.stop()
            print_row(f"{len(data):,}", weights, seconds, cox, seconds / cox, peak)


def _gee(data: Any, correlation: str) -> Any:
    return sa.buckley_james("Surv(time, event) ~ .", data, cluster="id", correlation=correlation)


def one_gee(seed: int) -> list[Any]:
    data, rows = correlated(200, np.random.default_rng(seed)), []
    for correlation in CORRELATIONS:
        fit = _gee(data, correlation).fit(n_resamples=100, seed=seed)
        limits = fit.conf_int().iloc[1:]
        rows.append([fit.params.iloc[1:], (limits[0] <= 1) & (limits[1] >= 1)])
    return rows


def gee_spread(n_sets: int = 300) -> None:
    print_row("Correlation", "Mean", "Spread", "Coverage", header=True)
    for name, found in zip(CORRELATIONS, over_seeds(one_gee, n_sets).swapaxes(0, 1), strict=True):
        columns = found[:, 0].mean(axis=0), found[:, 0].std(axis=0), found[:, 1].mean(axis=0)
        print_row(name, *(f"{a:.3f}, {b:.3f}" for a, b in columns))


def gee_speed() -> None:
    print_row("Data", "Seconds", "aftgee", "Ratio", "Largest difference", header=True)
    sets = {f"{n:,} x 3": correlated(n, np.random.default_rng(0)) for n in (200, 500, 1000)}
    sets = {"kidney": pd.DataFrame(run_r("kidney", sets["200 x 3"])), **sets}
    for name, data in sets.items():
        theirs = run_r("aftgee_exchangeable", data)
        seconds, fit = timed(lambda data=data: _gee(data, "exchangeable").fit(seed=0))
        gap = f"{np.abs(fit.params / theirs['coef'] - 1).max():.2%}"
        print_row(name, seconds, theirs["seconds"], theirs["seconds"] / seconds, gap)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["coverage", "speed", "gee_spread", "gee_speed"]:
        {each.__name__: each for each in (coverage, speed, gee_spread, gee_speed)}[name]()
        print()
