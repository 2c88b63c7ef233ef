"""The likelihood model: python benchmarks/flexible.py [SECTION ...]

The designs are in tests/visits.py. Pairs are for a binary and a normal column.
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
from visits import LAWS, SCHEMES, draw

import survaft as sa


def one_set(law: str, scheme: str, n: int, seed: int) -> list[Any]:
    formula, data, options = draw(law, scheme, n, 0.5, np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sa.flexible_aft(formula, data, **options).fit()
    limits = fit.conf_int()
    return [fit.params - 0.5, fit.bse, (limits[0] <= 0.5) & (limits[1] >= 0.5), [bool(caught)] * 2]


def coverage(n_sets: int = 500, sizes: Any = (300, 2000)) -> None:
    print_row("Rows", "Errors", "Seen at", "Bias / error", "Coverage", "Warned", header=True)
    for n in sizes:
        for law in LAWS:
            for scheme in SCHEMES:
                found = over_seeds(partial(one_set, law, scheme, n), n_sets)
                miss, error, covered, warned = np.nanmean(found, axis=0)
                bias = ", ".join(f"{each:.2f}" for each in miss / error)
                rates = ", ".join(f"{100 * each:.1f}" for each in covered)
                print_row(n, law, scheme, bias, rates, f"{warned[0]:.1%}")


def one_crowded(n: int, p: int, law: str, seed: int) -> float:
    rng = np.random.default_rng(seed)
    data = draw(law, "right-censored", n, 0.5, rng)[1]
    data[[f"x{j + 1}" for j in range(2, p)]] = rng.normal(size=(n, p - 2))
    limits = sa.flexible_aft("Surv(time, event) ~ .", data).fit().conf_int()
    truth = 0.5 * (np.arange(p) < 2)
    return float(np.mean((limits[0] <= truth) & (truth <= limits[1])))


def columns(n_sets: int = 200) -> None:
    print_row("Rows", "Columns", *LAWS, header=True)
    for n, p in [(40, 3), (60, 8), (150, 10), (300, 20)]:
        rates = (over_seeds(partial(one_crowded, n, p, law), n_sets).mean() for law in LAWS)
        print_row(n, p, *(f"{100 * each:.1f}" for each in rates))


def one_race(law: str, seed: int) -> list[Any]:
    formula, data, _ = draw(law, "right-censored", 2000, 0.5, np.random.default_rng(seed))
    ranks = [sa.rank_aft(formula, data, rank_weights=w) for w in ("gehan", "logrank", "prentice")]
    return [model.fit("none").params for model in (sa.flexible_aft(formula, data), *ranks)]


def efficiency(n_sets: int = 500) -> None:
    print_row("Errors", "Best rank weights", "Spread over theirs", header=True)
    for law in LAWS:
        ours, *ranks = over_seeds(partial(one_race, law), n_sets).std(axis=0)
        ratios = ", ".join(f"{each:.3f}" for each in ours / np.min(ranks, axis=0))
        print_row(law, ["Gehan", "log-rank", "Prentice"][np.argmin(np.prod(ranks, axis=1))], ratios)


def speed() -> None:
    print_row("Rows", "Seconds", "Peak / design", "smoothSurv", "Ratio", header=True)
    for n in (5000, 100_000, 1_000_000):
        rng = np.random.default_rng(0)
        data = draw("extreme value", "rare visits", n, 0.5, rng)[1]
        data[[f"x{j}" for j in range(3, 11)]] = rng.normal(size=(n, 8))
        call = partial(sa.flexible_aft, "Interval(left, right) ~ .", data)
        seconds = timed(lambda call=call: call().fit())[0]
        tracemalloc.start()
        call().fit()
        peak = tracemalloc.get_traced_memory()[1] / (80 * n)
        tracemalloc.stop()
        columns = ["left", "right", *data.filter(like="x")]
        theirs = run_r("smooth_surv", data[columns])["seconds"] if n == 5000 else np.nan
        print_row(f"{n:,}", seconds, peak, theirs, theirs / seconds)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["coverage", "columns", "efficiency", "speed"]:
        {each.__name__: each for each in (coverage, columns, efficiency, speed)}[name]()
        print()
