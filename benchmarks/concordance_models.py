"""Each model on five expression sets: python benchmarks/concordance_models.py [N_SPLITS]

Each split trains on two thirds of the events and of the censored rows, and tests on the rest. Every
model has a lasso penalty, tuned by 5-fold cross-validation with its default criterion over 20
alphas down to 0.1 of the largest. Cells are the mean of Harrell's C, and its standard deviation
over splits. An empty model scores 0.5. Splits overlap, so more of them cannot settle a small lead.
"""

from __future__ import annotations

from harness import arrays, over_seeds, print_row, r_version, run_r, survset

# isort: split
import sys
from functools import partial

import numpy as np
import pandas as pd

import survaft as sa

SETS = ["nki70", "MCLcleaned", "NSBCD", "DBCD", "vdv"]
MODELS = {
    "Gehan": sa.RankAFT,
    "Buckley-James, Huber": partial(sa.BuckleyJames, loss="huber"),
    "Stute": sa.StuteAFT,
    "Partial rank": sa.PartialRank,
}
N_ALPHAS = 20


def one_split(frame: pd.DataFrame, with_cox: bool, seed: int) -> list[float]:
    """Each model's concordance, and then the number of models that reported non-convergence."""
    train = frame.groupby("event").sample(frac=2 / 3, random_state=seed)
    time, event, exog = arrays(frame.drop(train.index))
    tuned = [kind(*arrays(train)).fit_cv(n_alphas=N_ALPHAS, seed=seed) for kind in MODELS.values()]
    predictions = [cv.best.predict(exog) for cv in tuned]
    if with_cox:
        predictions.append(-exog @ run_r("glmnet_cox", train, nlambda=N_ALPHAS, seed=seed)["lasso"])
    scores = [sa.metrics.concordance(time, event, predicted) for predicted in predictions]
    return [*scores, sum(not cv.converged for cv in tuned)]


if __name__ == "__main__":
    with_cox = r_version("glmnet") is not None
    if not with_cox:
        print("R's glmnet is not installed, so there is no Cox model.\n")
    labels = [*MODELS, *["Cox (glmnet)"] * with_cox]
    print_row(
        "Set", "Rows x columns, events", *labels, "Tunings with a fit unconverged", header=True
    )
    for name in SETS:
        frame = survset(name)
        found = over_seeds(partial(one_split, frame, with_cox), int([*sys.argv, 10][1]))
        cells = [f"{each.mean():.3f} ({np.std(each, ddof=1):.3f})" for each in found.T[:-1]]
        size = f"{len(frame)} x {frame.shape[1] - 2}, {frame['event'].sum():.0f}"
        print_row(name, size, *cells, f"{found[:, -1].sum():.0f} of {len(found) * len(MODELS)}")
