"""Times survaft beside its peers, in one run: python benchmarks/speed.py [SECTION ...]"""

from __future__ import annotations

from harness import (
    arrays,
    pbc,
    peak_memory,
    print_environment,
    print_row,
    r_version,
    run_r,
    survset,
    timed,
    wilms,
)

# isort: split
import sys
import warnings
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

import survaft as sa

from augmented import huber_lasso_path

SECTIONS: dict[str, Callable[[], None]] = {}


def section(function: Callable[[], None]) -> Callable[[], None]:
    SECTIONS[function.__name__] = function
    return function


def compare(work: str, ours: float, peer: str, theirs: float | None) -> None:
    if theirs is None:
        print_row(work, f"{ours:.3g} s", peer, "not installed", "")
    else:
        print_row(work, f"{ours:.3g} s", peer, f"{theirs:.3g} s", theirs / ours)


@cache
def penaft_on_dbcd() -> float | None:
    return (
        run_r("penaft", survset("DBCD"), penalty="EN")["seconds"] if r_version("penAFT") else None
    )


def surpyval_seconds(model: str, frame: pd.DataFrame) -> float | None:
    if find_spec("surpyval") is None:
        return None
    import surpyval

    time, event, exog = arrays(frame)
    return timed(lambda: getattr(surpyval, model).fit(time, exog, c=1 - event))[0]


def clinical_sets() -> dict[str, pd.DataFrame]:
    tumours = wilms()
    if tumours is None:
        print_row("Wilms tumour", "needs R's survival package for its data", "", "", "")
    return {"PBC": pbc()} if tumours is None else {"PBC": pbc(), "Wilms tumour": tumours}


def beside_penaft(
    work: str, frame: pd.DataFrame, penalty: Any, n_alphas: int, ratio: float, **theirs: Any
) -> None:
    """Each package builds its own grid, and its time includes that and the scaling."""
    data = arrays(frame)
    ours, path = timed(lambda: sa.RankAFT(*data).fit_path(penalty, None, n_alphas, ratio))
    assert path.gap.max() <= 1e-6
    options = {"nlambda": n_alphas, "lambda.ratio.min": ratio, "penalty": "EN", **theirs}
    seconds = run_r("penaft", frame, **options)["seconds"] if r_version("penAFT") else None
    compare(work, ours, "penAFT", seconds)


@section
def lasso() -> None:
    simulated = sa.datasets.simulate_suder_molstad(390, 1000, seed=0)[0]
    beside_penaft("Lasso path, simulated 390 x 1000", simulated, "lasso", 100, 0.25)
    data = arrays(survset("DBCD"))
    ours = timed(lambda: sa.RankAFT(*data).fit_path())[0]
    compare("Lasso path, DBCD 295 x 4919", ours, "penAFT", penaft_on_dbcd())


@section
def exact() -> None:
    data = arrays(survset("DBCD"))
    ours, path = timed(lambda: sa.RankAFT(*data).fit_exact_path(alpha_min_ratio=0.1))
    work = f"Exact lasso path, DBCD, {len(path.alphas):,} knots"
    compare(work, ours, "penAFT, 50 alphas", penaft_on_dbcd())


@section
def plain() -> None:
    for name, frame in clinical_sets().items():
        ours = timed(lambda data=arrays(frame): sa.RankAFT(*data).fit())[0]  # noqa: B008
        compare(
            f"Gehan fit with errors, {name}", ours, "SurPyval", surpyval_seconds("RankAFT", frame)
        )


@section
def perturbation() -> None:
    data = arrays(pbc())
    ours = timed(lambda: sa.RankAFT(*data).fit("perturbation", n_resamples=200, seed=0))[0]
    theirs = run_r("aftgee_perturbation", pbc())["seconds"] if r_version("aftgee") else None
    compare("200 perturbation resamples, PBC", ours, "aftgee", theirs)


def memory(work: str, n: int, p: int, call: str) -> tuple[float, float]:
    """Time and peak memory of a call on simulated arrays t, e and x, in a process of its own."""
    seconds, megabytes = peak_memory(
        f"rng = np.random.default_rng(0); x = rng.standard_normal(({n}, {p}))\n"
        f"t = np.exp(x[:, :4] @ [1, -0.7, 0.5, 0.5] + rng.standard_normal({n}))\n"
        f"c = rng.exponential(3, {n}); t, e = np.minimum(t, c), t <= c\n"
        f"start = time.perf_counter(); fit = {call}; seconds = time.perf_counter() - start\n"
        "assert np.all(getattr(fit, 'converged', True))"
    )
    print_row(f"{work}, {n:,} x {p}", f"{seconds:.3g} s, {megabytes:.0f} MB", "", "", "")
    return seconds, megabytes


@section
def buckley_james() -> None:
    for name, frame in clinical_sets().items():
        ours = timed(lambda data=arrays(frame): sa.BuckleyJames(*data).fit("none"))[0]  # noqa: B008
        compare(f"Buckley-James, {name}", ours, "SurPyval", surpyval_seconds("BuckleyJames", frame))
    data = arrays(sa.datasets.simulate_li(1000, outliers=True, seed=0)[0])
    ours, path = timed(lambda: sa.BuckleyJames(*data, loss="huber").fit_path(n_alphas=20, tol=1e-5))
    theirs, params = timed(lambda: huber_lasso_path(*data, path.alphas))
    assert np.abs(params - path.params.to_numpy()).max() < 0.02
    compare("Huber lasso path, 1000 x 40", ours, "augmented rows in NumPy", theirs)
    memory("Huber fit", 200_000, 20, "sa.BuckleyJames(t, e, x, loss='huber').fit('none')")


@section
def stute() -> None:
    time, event, exog = arrays(survset("DBCD"))
    exog = np.ascontiguousarray((exog - exog.mean(axis=0)) / exog.std(axis=0, ddof=1))
    weights, y = sa.StuteAFT(time, event, exog).km_weights.to_numpy(), np.log(time)
    # glmnet's ridge term matches ours only if the response has a weighted variance of 1.
    time = np.exp(y / np.sqrt(weights @ (y - weights @ y) ** 2))
    frame = pd.DataFrame(np.column_stack([time, event, exog]))
    for name, l1_ratio in [("lasso", 1.0), ("elastic net", 0.5)]:
        for ratio in (0.1, 0.01):
            penalty = sa.ElasticNet(l1_ratio)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sa.ModelWarning)
                ours, path = timed(
                    lambda p=penalty, r=ratio: sa.StuteAFT(time, event, exog).fit_path(
                        p, None, 50, r
                    )
                )
            theirs = None
            if r_version("glmnet"):
                options = {"alphas": path.alphas, "l1_ratio": l1_ratio, "optima": path.objective}
                theirs = run_r("glmnet_path", frame, weights=weights, **options)["seconds"]
            compare(f"Stute {name} path to {ratio}, DBCD", ours, "glmnet", theirs)


@section
def partial_rank() -> None:
    data = arrays(sa.datasets.simulate_dai_li(200, 1000, seed=0)[0])
    ours = timed(lambda: sa.PartialRank(*data).fit_path("scad", n_alphas=100))[0]
    theirs, slow = timed(
        lambda: sa.PartialRank(*data).fit_path("scad", n_alphas=100, solver="coordinate")
    )
    work = "Partial rank SCAD path, 200 x 1000, with the bandwidth choice"
    compare(work, ours, "the paper's solver", theirs)
    model = sa.PartialRank(*data, bandwidth=slow.at(slow.alphas[0]).bandwidth)
    lead = slow.objective - model.fit_path("scad", slow.alphas).objective
    print_row(
        "Its objective at one bandwidth",
        f"as good at {np.sum(lead >= -1e-9)} of 100 alphas",
        "",
        f"worst lead {lead.min():.2g}",
        f"mean lead {lead.mean():.2g}",
    )
    for n in (5000, 20_000):
        memory("Partial rank fit with errors", n, 4, "sa.PartialRank(t, e, x).fit()")


if __name__ == "__main__":
    unknown = set(sys.argv[1:]) - set(SECTIONS)
    if unknown:
        sys.exit(f"Unknown section {', '.join(unknown)}. The sections are {', '.join(SECTIONS)}.")
    print_environment(["penAFT", "aftgee", "glmnet"])
    print_row("Work", "survaft", "Peer", "Peer's time", "Peer / survaft", header=True)
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
