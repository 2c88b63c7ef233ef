"""How often 95% intervals hold the truth: python benchmarks/coverage.py MODEL [N_SETS]

Each cell is the lowest and highest coverage among the coefficients, and the share of fits that
warn, in percent. A fit with no interval counts as a miss. Cells with a target are marked ! where
they are outside it, or 2% warn. For rank and
buckley_james, numbers after N_SETS run only those rows.
"""

from __future__ import annotations

from harness import over_seeds, print_row

# isort: split
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import survaft as sa

TRUTH = np.array([1.0, -0.5, 0.5])
SHIFTS: dict[str, float] = {}
ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "extreme-value": lambda rng, n: -rng.gumbel(size=n),
    "t3": lambda rng, n: rng.standard_t(3, n),
}


@dataclass(frozen=True)
class Design:
    """A normal, a binary and a uniform covariate. Log censoring times are normal, sd 2."""

    n: int = 200
    errors: str = "normal"
    censored: float = 0.3
    kind: str = ""

    def __str__(self) -> str:
        text = f"n = {self.n}, {self.errors}, {self.censored:.0%} censored"
        return f"{text}, {self.kind}" if self.kind else text

    def latent(self, rng: np.random.Generator, n: int) -> tuple[Any, Any, Any]:
        exog = np.column_stack([rng.normal(size=n), rng.random(n) < 0.5, rng.uniform(-1, 1, n)])
        noise = ERRORS[self.errors](rng, n)
        if self.kind == "pairs":  # a pair shares its binary covariate and half its variance
            exog[1::2, 1] = exog[::2, 1]
            noise = (noise + np.repeat(rng.normal(size=n // 2), 2)) / np.sqrt(2)
        survival = exog @ TRUTH + noise
        if self.kind == "four columns":
            exog = np.column_stack([exog, rng.normal(size=n)])
        return exog, survival, 2 * rng.normal(size=n)

    def censoring_shift(self) -> float:
        if str(self) not in SHIFTS:
            _, survival, censoring = self.latent(np.random.default_rng(0), 200_000)
            SHIFTS[str(self)] = float(np.quantile(survival - censoring, 1 - self.censored))
        return SHIFTS[str(self)]

    def draw(self, rng: np.random.Generator) -> tuple[tuple[Any, Any, Any], dict[str, Any]]:
        n = 3 * self.n if self.kind == "case-cohort" else self.n
        exog, survival, censoring = self.latent(rng, n)
        censoring += self.censoring_shift()
        time, event = np.exp(np.minimum(survival, censoring)), survival <= censoring
        options = {}
        if self.kind == "pairs":
            options["cluster"] = np.arange(n) // 2
        if self.kind == "case-cohort":  # all cases and a sample of the rest: self.n rows or so
            chance = (1 / 3 - (1 - self.censored)) / self.censored
            options["weights"] = np.where(event, 1, (rng.random(n) < chance) / chance)
        return (time, event, exog), options


def covers(fit: Callable[..., Any], design: Design, truth: Any, seed: int) -> Any:
    data, options = design.draw(np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sa.SurvaftWarning)
        limits = fit(*data, **options).conf_int().to_numpy()[-len(truth) :]
    return np.append((limits[:, 0] <= truth) & (truth <= limits[:, 1]), bool(caught))


def table(
    fits: dict[str, Callable[..., Any]],
    designs: dict[Any, tuple[float, float] | None],
    n_sets: int,
    truth: Any = TRUTH,
) -> None:
    print_row("Design", *fits, header=True)
    for design, target in designs.items():
        design.censoring_shift()  # once here, and then sent to the workers
        cells = []
        for fit in fits.values():
            hits = over_seeds(partial(covers, fit, design, truth), n_sets)
            *rates, warned = np.round(100 * hits.mean(axis=0), 1)
            low, high = min(rates), max(rates)
            missed = target and not (target[0] <= low <= high <= target[1] and warned < 2)
            cells.append(f"{low:.1f}-{high:.1f} ({warned:.1f}){' !' if missed else ''}")
        print_row(str(design), *cells)


def rank(n_sets: int = 1000, *rows: int) -> None:
    def fitter(**weights: Any) -> Callable[..., Any]:
        return lambda *data, **options: sa.RankAFT(*data, **weights, **options).fit()

    fits = {name: fitter(rank_weights=name) for name in ("gehan", "logrank", "prentice")}
    fits["g-rho, 0.5"] = fitter(rank_weights="g-rho", rho=0.5)
    judged = [Design(200, errors, censored) for errors in ERRORS for censored in (0.3, 0.6)]
    judged += [Design(kind="pairs"), Design(censored=0.85, kind="case-cohort")]
    reported = [Design(50), Design(50, censored=0.6)]
    designs = [*dict.fromkeys(judged, (93, 97)).items(), *dict.fromkeys(reported).items()]
    table(fits, dict([designs[row - 1] for row in rows] or designs), n_sets)


def buckley_james(n_sets: int = 1000, *rows: int) -> None:
    """The default, with 60 resamples in place of 200 to save time, and then the sandwich."""
    cases = list(product([None, "sandwich"], ["squared", "absolute", "huber", "tukey"]))
    for cov_type, loss in [cases[row - 1] for row in rows] or cases:

        def fit(*data: Any, loss: str = loss, cov_type: str | None = cov_type) -> Any:
            return sa.BuckleyJames(*data, loss=loss).fit(cov_type, n_resamples=60, seed=0)

        target = None if cov_type else (93, 97)
        table({f"{loss}, {cov_type or 'default'}": fit}, {Design(): target}, n_sets)


def stute(n_sets: int = 1000) -> None:
    fits = {
        "sandwich": lambda *data: sa.StuteAFT(*data).fit(),
        "subsample": lambda *data: sa.StuteAFT(*data).fit("subsample", n_resamples=100, seed=0),
    }
    table(fits, {Design(400): (93, 97)}, n_sets)
    table({"sandwich": fits["sandwich"]}, {Design(400, censored=0.6): None}, n_sets)


def partial_rank(n_sets: int = 1000) -> None:
    fits = {"sandwich": lambda *data: sa.PartialRank(*data, anchor="x1").fit()}
    designs = [Design(300, errors, kind="four columns") for errors in ("normal", "extreme-value")]
    table(fits, dict.fromkeys(designs, (93, 97)), n_sets, np.append(TRUTH[1:], 0))


def imputed(time: Any, event: Any, exog: Any) -> Any:
    """The first covariate is missing in 30% of rows, more often where the second is 1.

    It is imputed 10 times by Bayesian linear regression on the others and on the outcome.
    """
    rng = np.random.default_rng(int(time[0] * 1e9))
    lost, log_time = rng.random(len(time)) < 0.15 + 0.3 * exog[:, 1], np.log(time)
    known = np.column_stack([1 + 0 * time, exog[:, 1:], event, log_time, event * log_time])
    coef, squares = np.linalg.lstsq(known[~lost], exog[~lost, 0], rcond=None)[:2]
    spread, fits = np.linalg.inv(known[~lost].T @ known[~lost]), []
    for variance in squares / rng.chisquare(np.sum(~lost) - len(coef), 10):
        filled = exog.copy()
        mean = known[lost] @ rng.multivariate_normal(coef, variance * spread)
        filled[lost, 0] = rng.normal(mean, np.sqrt(variance))
        fits.append(sa.RankAFT(time, event, filled).fit())
    return sa.pool(fits)


def pooled(n_sets: int = 1000) -> None:
    table({"gehan, pooled": imputed}, {Design(): (93, 97)}, n_sets)


MODELS = {each.__name__: each for each in (rank, buckley_james, stute, partial_rank, pooled)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in MODELS:
        sys.exit(f"{__doc__}\nThe models are {', '.join(MODELS)}.")
    MODELS[sys.argv[1]](*map(int, sys.argv[2:]))
