"""Tables 1 and 2 of Khan and Shaw, and MCL: python benchmarks/paper_khan_shaw.py [N_SETS]

Cells are mean selection frequencies in percent for each block of columns, ours (the paper's), under
the log-normal model. To save time, lambda2 takes three of the paper's ten values.

The second table takes tuning out. It stops each path, at lambda2 = 0, where it has as many columns
as the paper selected. The third does so for other readings of the paper's censoring.
"""

from __future__ import annotations

from harness import over_seeds, print_row, survset

# isort: split
import sys
import warnings
from functools import partial
from typing import Any

import numpy as np

import survaft as sa

DOT = "Surv(time, event) ~ ."
METHODS = ["AEnet", "AEnetCC", "WEnet", "WEnetCC"]
# By (table, censoring, correlation), then method, then block. The last block is noise.
PAPER = {
    (1, 0.3, 0.0): [(99, 74.6, 1.6), (100, 53.6, 3.1), (99, 73.4, 1.3), (100, 36, 2.2)],
    (1, 0.3, 0.5): [(69.6, 43.8, 18.5), (80, 46.8, 25.8), (100, 62.8, 2.3), (95.4, 47.6, 9.6)],
    (1, 0.5, 0.0): [(99.6, 69.8, 18.2), (98.6, 33.6, 3.5), (99.8, 68.6, 9.9), (95.8, 21.6, 2.8)],
    (1, 0.5, 0.5): [(81.8, 52.2, 31.5), (56.4, 22.6, 10.5), (99, 59.4, 5.3), (76.2, 25.4, 6.6)],
    (2, 0.3, 0.0): [(84.8, 9.4), (89.8, 14.3), (80, 12.3), (87.3, 12.4)],
    (2, 0.3, 0.5): [(50.7, 21.1), (62, 40.3), (43.3, 1.4), (61.8, 11)],
    (2, 0.5, 0.0): [(68.1, 8.8), (76.4, 23.6), (56.8, 10.6), (75.4, 21.1)],
    (2, 0.5, 0.5): [(50.7, 26), (57.2, 37.9), (28.4, 1.8), (55.5, 12.4)],
}


def one_set(table: int, censored: float, rho: float, seed: int) -> Any:
    data, truth = sa.datasets.simulate_khan_shaw(
        wide=table == 2, rho=rho, censored=censored, seed=seed
    )
    model, shares = sa.stute(DOT, data), []
    for method in ("AEnet", "WEnet"):
        constrained = model.fit_khan_shaw(
            method + "CC", lambda2s=(0, 0.6, 2.2), n_alphas=20, seed=seed
        )
        # The constrained method's first stage is the unconstrained method.
        free = model.fit_regularized(constrained.alpha, constrained.penalty)
        for fit in (free, constrained):
            selected = fit.params[truth.index] != 0
            shares.append(selected.groupby(-truth).mean())
    return 100 * np.array(shares)


def at_papers_size(table: int, censored: float, rho: float, seed: int) -> Any:
    data, truth = sa.datasets.simulate_khan_shaw(
        wide=table == 2, rho=rho, censored=censored, seed=seed
    )
    kinds, shares = (sa.AdaptiveElasticNet, sa.WeightedElasticNet), []
    for kind, published in zip(kinds, PAPER[table, censored, rho][::2], strict=True):
        path = sa.stute(DOT, data).fit_path(kind(lambda2=0), n_alphas=60, alpha_min_ratio=1e-3)
        size = truth.groupby(-truth).size() @ published / 100
        params = path.params.iloc[np.argmin(np.abs(path.n_selected - size))]
        shares.append((params[truth.index] != 0).groupby(-truth).mean())
    return 100 * np.array(shares)


READINGS = {
    "Normal, variance 2": lambda y, rng: np.sqrt(2) * rng.standard_normal(len(y)),
    "Normal, as wide as log time": lambda y, rng: y.std() * rng.standard_normal(len(y)),
    "Uniform over the range of log time": lambda y, rng: np.ptp(y) * rng.random(len(y)),
    "Uniform time": lambda y, rng: np.log(rng.random(len(y))),
    "Rows flagged at random": None,
}


def by_reading(table: int, censored: float, reading: str, seed: int) -> Any:
    rng = np.random.default_rng(seed)
    data, truth = sa.datasets.simulate_khan_shaw(wide=table == 2, seed=seed)
    y = 1 + data[truth.index].to_numpy() @ truth.to_numpy() + rng.standard_normal(len(data))
    event, observed = rng.random(len(y)) > censored, y
    if draw := READINGS[reading]:
        limit = draw(y, rng)
        limit += np.quantile(y - limit, 1 - censored)
        event, observed = y <= limit, np.minimum(y, limit)
    model, shares = sa.StuteAFT(np.exp(observed), event, data[truth.index]), []
    penalties = [sa.WeightedElasticNet(lambda2=0, weigh_l1=each) for each in (True, False)]
    for penalty, k in zip([sa.AdaptiveElasticNet(lambda2=0), *penalties], [0, 2, 2], strict=True):
        path = model.fit_path(penalty, n_alphas=60, alpha_min_ratio=1e-3)
        size = truth.groupby(-truth).size() @ PAPER[table, censored, 0.0][k] / 100
        params = path.params.iloc[np.argmin(np.abs(path.n_selected - size))]
        shares.append((params[truth.index] != 0).groupby(-truth).mean())
    return 100 * np.array(shares)


def print_readings(n_sets: int = 20) -> None:
    print_row("Table, censoring", "Reading", "AEnet", "WEnet", "With weigh_l1=False", header=True)
    for table, censored, _ in list(PAPER)[::2]:
        for reading in READINGS:
            found = over_seeds(partial(by_reading, table, censored, reading), n_sets).mean(axis=0)
            cells = (", ".join(f"{share:.0f}" for share in row) for row in found)
            print_row(f"{table}, {censored:.0%}", reading, *cells)


def print_table(title: str, measure: Any, methods: slice) -> None:
    print_row(title, *METHODS[methods], header=True)
    for design, published in PAPER.items():
        found = over_seeds(partial(measure, *design), int([*sys.argv, 30][1])).mean(axis=0)
        cells = [
            ", ".join(f"{a:.0f} ({b:.0f})" for a, b in zip(ours, theirs, strict=True))
            for ours, theirs in zip(found, published[methods], strict=True)
        ]
        print_row(", ".join(map(str, design)), *cells)


if __name__ == "__main__":
    print_table("Table, censoring, correlation", one_set, slice(None))
    print()
    print_table("At the paper's size", at_papers_size, slice(None, None, 2))
    print()
    print_readings()
    print()
    warnings.simplefilter("ignore", sa.ModelWarning)
    model = sa.stute(DOT, survset("MCLcleaned"))
    counts = [len(model.fit_khan_shaw(method, seed=0).selected) for method in METHODS]
    print_row("Genes selected on MCL", *map("{} ({})".format, counts, (45, 18, 39, 40)))
