"""Contrasts, adjusted curves and checks: python benchmarks/reports.py intervals|checks|speed [N]

The designs have a normal covariate z, a uniform one, and a treatment that is likelier at high z.
"""

from __future__ import annotations

from harness import over_seeds, pbc, print_row, r_version, run_r, simulate, timed

# isort: split
import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import survaft as sa

FORMULA = "Surv(time, event) ~ arm + z + u"


def covariates(rng: np.random.Generator, n: int) -> pd.DataFrame:
    z = rng.normal(size=n)
    return pd.DataFrame({"z": z, "u": rng.uniform(-1, 1, n), "arm": 1 * (rng.random(n) < expit(z))})


def centre(d: pd.DataFrame, interaction: float = 0.0, square: float = 0.0) -> Any:
    return 0.5 * d.arm - 0.7 * d.z + 0.5 * d.u + interaction * d.arm * d.u + square * d.z**2


def draw(seed: int, n: int, **extra: float) -> pd.DataFrame:
    """Normal errors, and about 30% censored."""
    rng = np.random.default_rng([n, seed])
    frame = covariates(rng, n)
    time, censoring = np.exp(centre(frame, **extra) + rng.normal(size=n)), rng.exponential(5, n)
    return frame.assign(time=np.minimum(time, censoring), event=time <= censoring)


def true_values() -> dict[str, float]:
    rows, times = covariates(np.random.default_rng(0), 200_000), np.linspace(1e-9, 12, 601)
    linear = [centre(rows.assign(arm=arm), 0.4).to_numpy() for arm in (0, 1)]
    curves = np.array([[ndtr(each - np.log(time)).mean() for time in times] for each in linear])
    gap = (curves[1] - curves[0])[times <= 3 + 1e-6]
    return {
        "Time ratio in a subgroup": np.exp(0.7),
        "Time ratio on a spline": np.exp(-0.7),
        "Restricted mean difference": (gap.sum() - gap[-1] / 2) * (times[1] - times[0]),
        "Adjusted survival, control": np.interp(2, times, curves[0]),
        "Adjusted survival, treated": np.interp(2, times, curves[1]),
        "Difference in survival": np.interp(2, times, curves[1] - curves[0]),
        "Difference in medians": np.diff([np.interp(-0.5, -each, times) for each in curves]).item(),
    }


def limits(seed: int) -> Any:
    formula = "Surv(time, event) ~ arm * u + ns(z, df=3)"
    fit = sa.rank_aft(formula, draw(seed, 300, interaction=0.4)).fit()
    curves = fit.adjusted_survival("arm", n_resamples=100, seed=seed)
    tables = [
        fit.contrast({"arm": 1}, {"arm": 0}, at={"u": 0.5}), fit.contrast({"z": 1}, {"z": 0}),
        curves.rmst(3)[1:], curves.summary_frame(2), curves.survival(2)[1:], curves.median()[1:],
    ]  # fmt: skip
    return np.vstack([table[["ci_lower", "ci_upper"]] for table in tables])


def intervals(n_sets: int = 500) -> None:
    found = over_seeds(limits, n_sets)
    print_row("n = 300, 100 resamples", "Coverage, %", header=True)
    for (name, value), (low, high) in zip(
        true_values().items(), found.transpose(1, 2, 0), strict=True
    ):
        print_row(name, 100 * np.mean((low <= value) & (value <= high)))


def pvalues(n: int, square: float, seed: int) -> Any:
    frame = draw(seed, n, square=square)
    table = sa.rank_aft(FORMULA, frame).fit().check(n_paths=499, seed=seed).table["p"]
    wald = sa.rank_aft(f"{FORMULA} + I(z**2)", frame).fit().pvalues.iloc[-1]
    return [*table[["z", "u", "arm", "link", "omnibus"]], wald]


def checks(n_sets: int = 1000) -> None:
    print_row("n", "Square", "z", "u", "arm", "Link", "Omnibus", "Wald on the square", header=True)
    for n, square in [(100, 0.0), (500, 0.0), (100, 0.5), (500, 0.18)]:
        rejected = over_seeds(partial(pvalues, n, square), n_sets // (2 if square else 1)) <= 0.05
        print_row(n, square, *(100 * rejected.mean(axis=0)))


def speed() -> None:
    frame = pbc()
    model = sa.rank_aft("Surv(time, event) ~ .", frame)
    ours = timed(lambda: model.fit().check(n_paths=200, seed=0))[0]
    print_row("PBC, a fit and all seven tests", ours, header=False)
    if r_version("afttest"):
        seconds = run_r("lack_of_fit", frame)
        total = sum(seconds.values())
        print_row(f"afttest, the same: {seconds}", total, f"{total / ours:.0f} times ours")
    fit = sa.RankAFT(*simulate(50_000, 5)).fit()
    print_row("50,000 x 5, all seven tests", timed(lambda: fit.check(seed=0))[0])


if __name__ == "__main__":
    {"intervals": intervals, "checks": checks, "speed": speed}[sys.argv[1]](*map(int, sys.argv[2:]))
