"""Times survaft beside its peers, in one run: python benchmarks/speed.py [SECTION ...]"""

from __future__ import annotations

from harness import (
    arrays,
    pbc,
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
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any

import pandas as pd

import survaft as sa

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


if __name__ == "__main__":
    unknown = set(sys.argv[1:]) - set(SECTIONS)
    if unknown:
        sys.exit(f"Unknown section {', '.join(unknown)}. The sections are {', '.join(SECTIONS)}.")
    print_environment(["penAFT", "aftgee", "glmnet"])
    print_row("Work", "survaft", "Peer", "Peer's time", "Peer / survaft", header=True)
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
