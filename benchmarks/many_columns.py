"""Tests and validation with more columns than rows: python benchmarks/many_columns.py [SECTION ...]

Effects are planted in simulated and real matrices. Errors are normal, with a deviation of 1, and
censoring depends on a real effect and on a column of no effect.
"""

from __future__ import annotations

from harness import arrays, over_seeds, print_row, survset, timed

# isort: split
import sys
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr
from statsmodels.stats.multitest import multipletests

import survaft as sa
from survaft.inference.column_scores import ColumnScores, crossings
from survaft.selection.double import controls_of, with_factors
from survaft.selection.neighbours import Neighbours
from survaft.selection.noise_level import select_at_noise_level

EFFECTS = np.array([0.8, -0.7, 0.6, -0.5, 0.5, -0.4, 0.4, -0.3, 0.3, 0.2])


def autoregressive(n: int, p: int, rng: np.random.Generator, rho: float = 0.6) -> Any:
    columns = rng.standard_normal((p, n))
    for j in range(1, p):
        columns[j] = rho * columns[j - 1] + np.sqrt(1 - rho**2) * columns[j]
    return columns.T


def matrices() -> dict[str, Any]:
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((200, 5)) @ rng.standard_normal((5, 1000)) / np.sqrt(5)
    found = {
        "AR(0.6)": autoregressive(300, 500, rng),
        "Five factors": factors + rng.standard_normal((200, 1000)),
        **{name: arrays(survset(name))[2] for name in ("DBCD", "DLBCL")},
    }
    return {name: (x - x.mean(axis=0)) / x.std(axis=0) for name, x in found.items()}


def outcomes(exog: Any, coef: Any, drivers: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    survival = exog @ coef + rng.standard_normal(len(exog))
    censoring = exog[:, drivers] @ [0.5, -0.5] + 0.8 + 1.5 * rng.standard_normal(len(exog))
    return np.exp(np.minimum(survival, censoring)), survival <= censoring


def prepared(exog: Any) -> tuple[Any, Any]:
    """The factors and neighbours. With enough events, they do not depend on the outcome."""
    n, p = exog.shape
    sample = sa.RankAFT(np.arange(1.0, n + 1), np.ones(n), exog).data.sample
    wider, always = with_factors(sample, np.zeros(p, dtype=bool), None)
    search = Neighbours(wider, always)
    lists = [each for block in np.array_split(np.arange(p), 20) for each in search.of(block)]
    known = np.full((p, max(map(len, lists))), -1)
    for row, each in zip(known, lists, strict=True):
        row[: len(each)] = each
    return wider.exog, known


def one_set(wider: Any, known: Any, n_effects: int, seed: int) -> list[float]:
    rng, p, at = np.random.default_rng(seed), len(known), np.arange(wider.shape[1])
    exog = wider[:, :p]
    real, coef = rng.choice(p, 11, replace=False), np.zeros(p)
    coef[real[:n_effects]] = EFFECTS[:n_effects]
    model = sa.RankAFT(*outcomes(exog, coef, real[[0, 10]], rng), wider)
    # The steps of fit_double_selection, but with known neighbours, and intervals for effects only.
    # That of a null column covers zero exactly when its p is above 0.05.
    sample, z = model.data.sample, np.empty(p)
    selection = select_at_noise_level(model._estimator, sample, at >= p, at, rng)
    scores = ColumnScores(sample, selection.point, None)
    for block in [*np.array_split(at[:p], 20), real[:10]]:
        lists = [row[row >= 0] for row in known[block]]
        x = scores.instruments(block, controls_of(block, lists, selection.chosen, at))
        z[block] = scores.at_zero(block, x)
    low, high = (crossings(*scores.curves(block, x, z[block]), k) for k in (1.959964, -1.959964))
    pvalues = np.nan_to_num(2 * ndtr(-abs(z)), nan=1)
    covered = pvalues > 0.05
    covered[block] = (low <= coef[block]) & (coef[block] <= high)
    likeness = np.abs(exog[:, real[:10]].T @ exog) * (coef == 0)
    likeness[np.arange(10), real[:10]] = 0
    distant = (likeness.max(axis=0) < np.median(likeness.max(axis=0))) & (coef == 0)
    holm, found = (multipletests(pvalues, *how)[0] for how in [(0.05, "holm"), (0.1, "fdr_bh")])
    return [
        covered[real[:10]].mean(), covered[likeness.argmax(axis=1)].mean(), covered[distant].mean(),
        holm[coef == 0].any(), found[coef == 0].sum() / max(found.sum(), 1),
        found[real[:10]].mean(),
    ]  # fmt: skip


def tests() -> None:
    print_row(
        "Matrix", "Coverage: effects", "neighbours", "distant nulls", "False discoveries", "Power",
        "No effect: Holm rejects", header=True,
    )  # fmt: skip
    for name, exog in matrices().items():
        task = partial(one_set, *prepared(exog))
        planted, null = (
            over_seeds(partial(task, k), n_sets).mean(axis=0) for k, n_sets in [(10, 200), (0, 300)]
        )
        cells = (f"{share:.1%}" for share in [*planted[[0, 1, 2, 4, 5]], null[3]])
        print_row(f"{name}, {exog.shape[0]} x {exog.shape[1]:,}", *cells)


def draw(n: int, p: int, size: float, rng: np.random.Generator) -> tuple[Any, Any, Any]:
    exog, coef = autoregressive(n, p, rng), np.zeros(p)
    coef[: p // 10 * 10 : p // 10] = size * EFFECTS
    return *outcomes(exog, coef, [0, 5], rng), exog


def one_nested(size: float, penalty: str, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    model, new = sa.RankAFT(*draw(300, 500, size, rng)), draw(4000, 500, size, rng)
    nested = sa.nested_cv(model, penalty, n_alphas=12, seed=seed)
    fit = model.fit_cv(penalty, n_alphas=12, seed=seed).best
    (low, high), truth = nested.conf_int(), fit.score(new)
    return [nested.concordance, truth, fit.score(), low <= truth <= high]


def nested(n_sets: int = 50) -> None:
    print_row("Effects", "Penalty", "Nested C", "New rows", "Own rows", "Coverage", header=True)
    for size, penalty in [(0, "lasso"), (1, "lasso"), (0, "ridge"), (1, "ridge")]:
        found = over_seeds(partial(one_nested, size, penalty), n_sets).mean(axis=0)
        print_row("ten" if size else "none", penalty, *(f"{each:.3f}" for each in found))


def one_calibration(penalty: str, seed: int) -> list[Any]:
    rng = np.random.default_rng(seed)
    model, (_, _, new) = sa.RankAFT(*draw(300, 1000, 1, rng)), draw(3000, 1000, 1, rng)
    truth = new[:, ::100] @ EFFECTS + rng.standard_normal(len(new))
    shares = []
    for residuals in ("own", "out_of_fold"):
        fit = model.fit_cv(penalty, n_alphas=15, residuals=residuals, seed=seed).best
        limits = (np.log(fit.predict(new, "quantile", q=q)) for q in (0.1, 0.25, 0.5, 0.75))
        shares.append([np.mean(truth <= limit.fillna(np.inf)) for limit in limits])
    return shares


def calibration(n_sets: int = 20) -> None:
    print_row(
        "Penalty", "Residuals", *(f"By the {q}% quantile" for q in (10, 25, 50, 75)), header=True
    )
    for penalty in ("lasso", "ridge"):
        found = over_seeds(partial(one_calibration, penalty), n_sets).mean(axis=0)
        for name, shares in zip(["own", "out of fold"], found, strict=True):
            print_row(penalty, name, *(f"{share:.1%}" for share in shares))


def speed() -> None:
    model = sa.RankAFT(*arrays(survset("DBCD")))
    tuning, testing = timed(lambda: model.fit_cv(seed=0))[0], timed(model.fit_double_selection)[0]
    print_row("DBCD: fit_cv", tuning, "fit_double_selection", testing, "ratio", testing / tuning)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["tests", "nested", "calibration", "speed"]:
        {each.__name__: each for each in (tests, nested, calibration, speed)}[name]()
        print()
