"""The table that the speed benchmarks print, a section at a time."""

from __future__ import annotations

from harness import HERE, print_environment, print_row, r_version, run_r

# isort: split
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


def run_sections(sections: list[Callable[[], None]]) -> None:
    """Run the sections that the command line names, or all of them."""
    by_name = {each.__name__: each for each in sections}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"Unknown section {', '.join(unknown)}. The sections are {', '.join(by_name)}.")
    print_environment(["penAFT", "aftgee", "glmnet"])
    print_row("Work", "survaft", "Beside", "Its time", "Its time / ours", header=True)
    for name in sys.argv[1:] or by_name:
        by_name[name]()


def compare(work: str, ours: float, peer: str, theirs: float | None) -> None:
    if theirs is None:
        print_row(work, f"{ours:.3g} s", peer, "not installed", "")
    else:
        ratio = theirs / ours
        print_row(
            work, f"{ours:.3g} s", peer, f"{theirs:.3g} s", f"{ratio:,.{2 if ratio < 20 else 0}f}"
        )


def in_r(package: str, task: str, data: Any, **options: Any) -> float | None:
    """A peer's seconds on times, events and columns, or None if its package is not installed."""
    frame = pd.DataFrame(np.column_stack(data))
    return run_r(task, frame, **options)["seconds"] if r_version(package) else None


def isolated(n: int, p: int, call: str, maker: str = "simulate") -> tuple[float, float]:
    """Seconds for a call on simulated arrays t, e and x, and the peak megabytes of its process."""
    script = f"""
import time, numpy as np, survaft as sa
from harness import {maker}
t, e, x = {maker}({n}, {p})
start = time.perf_counter()
fit = {call}
seconds = time.perf_counter() - start
assert np.all(getattr(fit, "converged", True))
print(seconds, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, cwd=HERE)
    seconds, kibibytes = map(float, done.stdout.split()[-2:])
    return seconds, kibibytes * 1024 / 1e6


def memory(work: str, n: int, p: int, call: str, maker: str = "simulate") -> None:
    """Print the time and peak memory of an :func:`isolated` call."""
    seconds, megabytes = isolated(n, p, call, maker)
    print_row(f"{work}, {n:,} x {p:,}", f"{seconds:.3g} s, {megabytes:,.0f} MB", "", "", "")
