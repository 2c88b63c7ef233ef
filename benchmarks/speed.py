"""Times of Gehan regression beside its peers: python benchmarks/speed.py [SECTION ...]

With the peers installed, all the sections take about an hour, nearly all of it theirs.
"""

from __future__ import annotations

from harness import arrays, r_version, run_r, simulate, survset, survset_names, timed

# isort: split
from functools import partial
from subprocess import TimeoutExpired
from typing import Any

import numpy as np
import pandas as pd

import survaft as sa

from sections import compare, isolated, memory, run_sections

PATIENCE = 600.0
"""Seconds after which penAFT is stopped."""
GEHAN_FIT = "sa.RankAFT(t, e, x).fit()"


def beside_penaft(
    work: str, frame: pd.DataFrame, penalty: Any, n_alphas: int, ratio: float, /, **theirs: Any
) -> float | None:
    """Each package builds its own grid, and its time includes that and the scaling."""
    data = arrays(frame)
    ours, path = timed(lambda: sa.RankAFT(*data).fit_path(penalty, None, n_alphas, ratio))
    assert path.gap.max() <= 1e-6
    options = {"nlambda": n_alphas, "lambda.ratio.min": ratio, "penalty": "EN", **theirs}
    peer, seconds = "penAFT", None
    if r_version("penAFT"):
        try:
            seconds = run_r("penaft", frame, PATIENCE, **options)["seconds"]
        except TimeoutExpired:
            peer, seconds = "penAFT, stopped unfinished", PATIENCE
    compare(f"{work}, {len(frame)} x {frame.shape[1] - 2:,}", ours, peer, seconds)
    return seconds


def simulated() -> None:
    """The designs and the grid of Suder and Molstad's timings."""
    frame = sa.datasets.simulate_suder_molstad(390, 1000, seed=0)[0]
    beside_penaft("Lasso path, simulated", frame, "lasso", 100, 0.25)
    beside_penaft("Elastic net path, simulated", frame, sa.ElasticNet(0.5), 100, 0.25, alpha=0.5)
    frame = sa.datasets.simulate_suder_molstad(390, 1000, grouped=True, seed=0)[0]
    groups = np.arange(1000) // 10
    penalty = sa.SparseGroupLasso(groups, 0.5)
    theirs = {"penalty": "SG", "alpha": 0.5, "groups": (groups + 1).tolist()}
    beside_penaft("Sparse group lasso path, simulated", frame, penalty, 100, 0.25, **theirs)


def dbcd() -> None:
    frame = survset("DBCD")
    data, theirs = arrays(frame), beside_penaft("Default path, DBCD", frame, "lasso", 50, 0.1)
    ours, path = timed(lambda: sa.RankAFT(*data).fit_exact_path(alpha_min_ratio=0.1))
    compare(f"Exact path, DBCD, {len(path.alphas):,} knots", ours, "penAFT, 50 alphas", theirs)


def expression() -> None:
    for name in survset_names(min_numeric=50):
        if name != "DBCD":
            beside_penaft(f"Default path, {name}", survset(name).dropna(), "lasso", 50, 0.1)


def cross_validation() -> None:
    frame = survset("DBCD")
    model = sa.RankAFT(*arrays(frame))
    # In turns, so that a drift in the machine's speed falls on both alike.
    turns = [timed(partial(model.fit_cv, seed=0, n_jobs=k), most=1)[0] for k in [1, 2] * 9]
    one, two = np.median(turns[::2]), np.median(turns[1::2])
    theirs = run_r("glmnet_cox_cv", frame)["seconds"] if r_version("glmnet") else None
    compare("5-fold CV, DBCD", one, "glmnet's Cox CV", theirs)
    compare("The same on two workers", two, "one worker", one)


def rows() -> None:
    small, large = (
        np.median([isolated(n, 20, GEHAN_FIT)[0] for _ in range(3)]) for n in (50_000, 500_000)
    )
    compare("Fit with errors, 50,000 x 20", small, "the same at 500,000 rows", large)
    memory("Lasso path", 100_000, 500, "sa.RankAFT(t, e, x).fit_path()")


def million() -> None:
    from statsmodels.duration.hazard_regression import PHReg

    ours = memory("Fit with errors", 1_000_000, 20, GEHAN_FIT)
    time, event, exog = simulate(1_000_000, 20)
    compare("The same", ours, "PHReg", timed(lambda: PHReg(time, exog, event).fit().bse)[0])


def formula() -> None:
    time, event, exog = simulate(500, 20_000)
    frame = pd.DataFrame(exog).add_prefix("gene").assign(time=time, event=event)
    ours = timed(lambda: sa.rank_aft("Surv(time, event) ~ .", frame))[0]
    theirs = timed(lambda: sa.RankAFT(time, event, exog))[0]
    compare("Reading `~ .`, 500 x 20,000", ours, "reading arrays", theirs)


if __name__ == "__main__":
    run_sections([simulated, dbcd, expression, cross_validation, rows, million, formula])
