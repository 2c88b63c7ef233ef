"""Which penalty predicts best on wide data: python benchmarks/concordance.py [N_SPLITS]

Each split trains on two thirds of the events and of the censored rows, and tests on the rest. All
fits are tuned by 5-fold cross-validation over 20 alphas. Cells are the mean of Harrell's C, and an
empty model scores 0.5. Splits overlap, so more of them cannot settle a small lead.

The second table has ways to average fits. The best on every other set, in alphabetical order, is
the one to judge on the rest.
"""

from __future__ import annotations

from harness import arrays, over_seeds, print_row, r_version, run_r, survset, survset_names

# isort: split
import sys
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import survaft as sa

PENALTIES = {"lasso": sa.Lasso(), "net": sa.ElasticNet(0.5), "ridge": sa.Ridge()}
N_ALPHAS = 20
SINGLE = [f"{model} {name}" for model in ("Gehan", "Cox") for name in PENALTIES]


def over_folds(train: pd.DataFrame, cv: Any, seed: int) -> Any:
    """The mean of the fits that leave out each fifth of the rows."""
    fold = np.random.default_rng(seed).permutation(len(train)) % 5
    models = (sa.RankAFT(*arrays(train[fold != k])) for k in range(5))
    return np.mean([m.fit_regularized(cv.alpha_min, cv.penalty).params for m in models], axis=0)


def over_alphas(cv: Any) -> Any:
    """The mean of the fits that score within a standard error of the best."""
    best = cv.scores.loc[cv.alpha_min]
    return cv.path.params[cv.scores["mean"] <= best["mean"] + best["se"]].mean().to_numpy()


def one_split(frame: pd.DataFrame, seed: int) -> dict[str, float]:
    train = frame.groupby("event").sample(frac=2 / 3, random_state=seed)
    test = frame.drop(train.index)
    train = train.loc[:, train.std() > 0]
    model = sa.RankAFT(*arrays(train))
    tuned = {k: model.fit_cv(each, n_alphas=N_ALPHAS, seed=seed) for k, each in PENALTIES.items()}
    coefs = {f"Gehan {name}": cv.best.params.to_numpy() for name, cv in tuned.items()}
    cox = run_r("glmnet_cox", train, nlambda=N_ALPHAS, seed=seed, every_penalty=True)
    coefs |= {f"Cox {name}": -np.array(cox[name]) for name in PENALTIES}
    coefs |= {
        "ridge + lasso": coefs["Gehan ridge"] + coefs["Gehan lasso"],
        "ridge + net": coefs["Gehan ridge"] + coefs["Gehan net"],
        "ridge over alphas": over_alphas(tuned["ridge"]),
        "net over alphas": over_alphas(tuned["net"]),
        "ridge + net over alphas": over_alphas(tuned["ridge"]) + over_alphas(tuned["net"]),
        "ridge over folds": over_folds(train, tuned["ridge"], seed),
        "net over folds": over_folds(train, tuned["net"], seed),
        "Cox ridge + lasso": coefs["Cox ridge"] + coefs["Cox lasso"],
    }
    time, event, exog = arrays(test[train.columns])
    return {k: sa.metrics.concordance(time, event, exog @ coef) for k, coef in coefs.items()}


if __name__ == "__main__":
    if r_version("glmnet") is None:
        sys.exit("This needs R's glmnet.")
    print_row("Set", "Rows x columns, events", *SINGLE, header=True)
    means = {}
    for name in survset_names(min_numeric=50):
        frame = survset(name).dropna()
        found = over_seeds(partial(one_split, frame), int([*sys.argv, 10][1]))
        means[name] = pd.DataFrame(list(found)).mean()
        size = f"{len(frame)} x {frame.shape[1] - 2:,}, {frame['event'].sum():.0f}"
        print_row(name, size, *(f"{c:.3f}" for c in means[name][SINGLE]))
    table = pd.DataFrame(means)
    halves = table.iloc[:, ::2].mean(axis=1), table.iloc[:, 1::2].mean(axis=1), table.mean(axis=1)
    print()
    print_row("Method", "Sets for choosing", "Sets for judging", "All", header=True)
    for method in table.index:
        print_row(method, *(f"{half[method]:.3f}" for half in halves))
    print("\nChosen:", halves[0].drop([*SINGLE, "Cox ridge + lasso"]).idxmax())
