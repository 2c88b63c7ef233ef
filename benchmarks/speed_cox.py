"""Gehan regression beside the fastest Cox software: python benchmarks/speed_cox.py [SECTION ...]"""

from __future__ import annotations

from harness import (
    arrays,
    pbc,
    print_row,
    simulate,
    survset,
    survset_names,
    timed,
)

# isort: split
import warnings
from functools import partial
from typing import Any

import numpy as np

import survaft as sa

from sections import compare, in_r, isolated, memory, run_sections

GEHAN_FIT = "sa.RankAFT(t, e, x).fit()"


def path_seconds(data: Any) -> float:
    seconds, path = timed(lambda: sa.RankAFT(*data).fit_path())
    assert path.gap.max() <= 1e-6
    return seconds


def fits() -> None:
    for data in (arrays(pbc()), simulate(5000, 10), simulate(50_000, 20), simulate(1_000_000, 20)):
        ours = timed(lambda data=data: sa.RankAFT(*data).fit(), budget=6)[0]
        work = "Fit with errors, {:,} x {}".format(*data[2].shape)
        compare(work, ours, "coxph.fit", in_r("survival", "cox_fit", data))


def wide() -> None:
    """Lassos of 50 alphas down to 0.1, on standardized columns. The peers have their defaults."""
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    coxnet = CoxnetSurvivalAnalysis(n_alphas=50, alpha_min_ratio=0.1, l1_ratio=1, normalize=True)
    for name in survset_names(min_numeric=50):
        time, event, exog = data = arrays(survset(name).dropna())
        ours, work = path_seconds(data), "Lasso path, {}, {} x {:,}".format(name, *exog.shape)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs = timed(partial(coxnet.fit, exog, Surv.from_arrays(event, time)))[0]
        compare(work, ours, "Coxnet", theirs)
        compare(
            "The same",
            ours,
            "glmnet",
            in_r("glmnet", "glmnet_cox_path", data, nlambda=50, repeats=5),
        )


def long() -> None:
    data = simulate(100_000, 500)
    theirs = in_r("glmnet", "glmnet_cox_path", data, nlambda=50, repeats=1)
    compare("Lasso path, 100,000 x 500", path_seconds(data), "glmnet", theirs)
    memory("Lasso path", 100_000, 500, "sa.RankAFT(t, e, x).fit_path()")


def cross_validation() -> None:
    data = arrays(survset("DBCD"))
    model = sa.RankAFT(*data)
    # In turns, so that a drift in the machine's speed falls on both alike.
    turns = [timed(partial(model.fit_cv, seed=0, n_jobs=k), most=1)[0] for k in [1, 2] * 9]
    one, two = np.median(turns[::2]), np.median(turns[1::2])
    compare("5-fold CV, DBCD", one, "glmnet", in_r("glmnet", "glmnet_cox_cv", data))
    compare("The same on two workers", two, "one worker", one)


def sparse() -> None:
    memory(
        "Lasso path, 0.5% filled", 100_000, 20_000, "sa.RankAFT(t, e, x).fit_path()", "sparse_rows"
    )


def ten_million() -> None:
    small, large = (
        np.median([isolated(n, 10, GEHAN_FIT) for _ in range(3)], axis=0) for n in (10**6, 10**7)
    )
    compare("Fit with errors, 1,000,000 x 10", small[0], "10,000,000 rows", large[0])
    # The caller's own arrays are 890 MB, of which the design is 800.
    print_row("Peak memory", f"{large[1]:,.0f} MB", "the design", "", f"{large[1] / 800:.2f} times")
    print_row("Beyond the caller's arrays", "", "", "", f"{(large[1] - 890) / 800:.2f} times")


if __name__ == "__main__":
    run_sections([fits, wide, long, cross_validation, sparse, ten_million])
