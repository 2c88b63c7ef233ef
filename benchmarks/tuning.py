"""Buckley-James criteria as follow-up shortens: python benchmarks/tuning.py [N_SETS]

Each set has 150 rows, normal errors, and 30 columns of which four have a slope of 0.4. Censoring is
uniform up to the end of follow-up. Cells are the mean squared error of the slopes of a lasso tuned
by 5-fold cross-validation. The empty model's is 0.64.
"""

from __future__ import annotations

from harness import over_seeds, print_row

# isort: split
import sys
from functools import partial
from itertools import product

import numpy as np

import survaft as sa

CRITERIA = ["linear_predictor", "expected_loss", "event_loss"]
SLOPES = np.repeat([0.4, 0], [4, 26])


def one_set(loss: str, follow_up: float, seed: int) -> list[float]:
    """The share censored, the mass beyond the last event, and then each criterion's error."""
    rng = np.random.default_rng(seed)
    exog = rng.standard_normal((150, len(SLOPES)))
    survival = np.exp(exog @ SLOPES + rng.standard_normal(len(exog)))
    censoring = rng.uniform(0, follow_up, len(exog))
    data = np.minimum(survival, censoring), survival <= censoring, exog
    model = sa.BuckleyJames(*data, loss=loss)
    fits = [model.fit_cv(criterion=name, n_alphas=15, seed=seed).best for name in CRITERIA]
    errors = [np.sum((fit.params.iloc[1:] - SLOPES) ** 2) for fit in fits]
    return [1 - data[1].mean(), sa.StuteAFT(*data).tail_mass, *errors]


if __name__ == "__main__":
    print_row("Loss", "Censored", "Beyond the last event", *CRITERIA, header=True)
    for loss, follow_up in product(["squared", "huber"], [20, 2.5, 1.2]):
        found = over_seeds(partial(one_set, loss, follow_up), int([*sys.argv, 50][1])).mean(axis=0)
        print_row(loss, *map("{:.0%}".format, found[:2]), *map("{:.2f}".format, found[2:]))
