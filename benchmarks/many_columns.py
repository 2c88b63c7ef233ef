"""Tests and validation with more columns than rows: python benchmarks/many_columns.py [SECTION ...]

Effects are planted in simulated and real matrices. Errors are normal, with a deviation of 1, and
censoring depends on a real effect and on a column of no effect.
"""

from __future__ import annotations

from harness import arrays, over_seeds, print_row, survset, timed

# isort: split
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr
from statsmodels.stats.multitest import multipletests

import survaft as sa
from survaft._options import Options
from survaft.inference.column_scores import crossings
from survaft.selection.double import double_selection
from survaft.selection.neighbours import Neighbours

from sections import run_sections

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


def neighbours_of(exog: Any) -> list[Any]:
    """They do not depend on the outcome, so one search serves every set on a matrix."""
    n, p = exog.shape
    sample = sa.RankAFT(np.arange(1.0, n + 1), np.ones(n), exog).data.sample
    search = Neighbours(sample, np.zeros(p, dtype=bool))
    return [each for block in np.array_split(np.arange(p), 20) for each in search.of(block)]


def one_set(exog: Any, known: Any, n_effects: int, seed: int) -> list[float]:
    rng, p = np.random.default_rng(seed), exog.shape[1]
    real, coef = rng.choice(p, 11, replace=False), np.zeros(p)
    coef[real[:n_effects]] = EFFECTS[:n_effects]
    model = sa.RankAFT(*outcomes(exog, coef, real[[0, 10]], rng), exog)
    selection, tests, _ = double_selection(
        model._estimator, model.data.sample, np.arange(p), np.zeros(p, dtype=bool), np.arange(p),
        Options(seed=0), lambda targets: [row[row >= 0] for row in known[targets]],
    )  # fmt: skip
    low, high = (crossings(tests.values, tests.scores, z) for z in (1.959964, -1.959964))
    covered, pvalues = (low <= coef) & (coef <= high), np.nan_to_num(2 * ndtr(-abs(tests.z)), nan=1)
    likeness = np.abs(exog[:, real[:10]].T @ exog) * (coef == 0)
    likeness[np.arange(10), real[:10]] = 0
    distant = (likeness.max(axis=0) < np.median(likeness.max(axis=0))) & (coef == 0)
    holm, found = (multipletests(pvalues, *how)[0] for how in [(0.05, "holm"), (0.1, "fdr_bh")])
    return [
        covered[real[:10]].mean(), covered[likeness.argmax(axis=1)].mean(), covered[distant].mean(),
        holm[coef == 0].any(), found[coef == 0].sum() / max(found.sum(), 1), found[real[:10]].mean(),
        1 - model.event.mean(), selection.chosen.sum(), tests.n_controls.mean(),
    ]  # fmt: skip


def tests(n_sets: int = 300) -> None:
    print_row(
        "Matrix", "Coverage: effects", "neighbours", "distant nulls", "False discoveries", "Power",
        "No effect: Holm rejects", header=True,
    )  # fmt: skip
    for name, exog in matrices().items():
        lists = neighbours_of(exog)
        known = np.full((len(lists), max(map(len, lists))), -1)
        for row, each in zip(known, lists, strict=True):
            row[: len(each)] = each
        planted, null = (
            over_seeds(partial(one_set, exog, known, k), n_sets).mean(axis=0) for k in (10, 0)
        )
        cells = (f"{share:.1%}" for share in [*planted[[0, 1, 2, 4, 5]], null[3]])
        print_row(f"{name}, {exog.shape[0]} x {exog.shape[1]:,}", *cells)


def speed() -> None:
    model = sa.RankAFT(*arrays(survset("DBCD")))
    tuning, testing = timed(lambda: model.fit_cv(seed=0))[0], timed(model.fit_double_selection)[0]
    print_row("DBCD: fit_cv", tuning, "fit_double_selection", testing, "ratio", testing / tuning)


if __name__ == "__main__":
    run_sections([tests, speed])
