"""Times survaft beside its peers, in one run: python benchmarks/speed.py [SECTION ...]"""

from __future__ import annotations

from harness import print_environment, print_row, r_version, run_r, survset, timed

# isort: split
import sys
from collections.abc import Callable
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


def arrays(frame: pd.DataFrame) -> tuple[Any, Any, Any]:
    return frame["time"].to_numpy(), frame["event"].to_numpy(), frame.iloc[:, 2:].to_numpy(float)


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
    beside_penaft("Lasso path, DBCD 295 x 4919", survset("DBCD"), "lasso", 50, 0.1)


if __name__ == "__main__":
    unknown = set(sys.argv[1:]) - set(SECTIONS)
    if unknown:
        sys.exit(f"Unknown section {', '.join(unknown)}. The sections are {', '.join(SECTIONS)}.")
    print_environment(["penAFT"])
    print_row("Work", "survaft", "Peer", "Peer's time", "Peer / survaft", header=True)
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
