"""The longest wait for Ctrl-C in large fits. It needs a Unix timer.

A signal is sent every 20 ms, and the longest stretch of processor time in which Python could not
handle it is reported. Each fit is stopped after 12 s of processor time.
"""

from __future__ import annotations

from harness import print_row, simulate

# isort: split
import signal
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

import survaft as sa


def longest_wait(call: Callable[..., Any], data: Any) -> float:
    seen = [time.process_time()]

    def handler(*_: Any) -> None:
        seen.append(time.process_time())
        if seen[-1] - seen[0] > 12:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
    with suppress(KeyboardInterrupt):
        call(*data)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return float(np.diff([*seen, time.process_time()]).max())


CASES = [
    ("Gehan fit", 1_000_000, 20, lambda *data: sa.RankAFT(*data).fit()),
    ("Gehan lasso", 100_000, 500, lambda *data: sa.RankAFT(*data).fit_regularized(1e-4)),
    ("Gehan ridge", 500, 20_000, lambda *data: sa.RankAFT(*data).fit_regularized(1, "ridge")),
    ("Gehan ADMM", 5000, 20, lambda *data: sa.RankAFT(*data).fit_regularized(0.1, solver="admm")),
    ("Tukey fit", 1_000_000, 20, lambda *data: sa.BuckleyJames(*data, loss="tukey").fit("none")),
    ("Stute fit", 100_000, 500, lambda *data: sa.StuteAFT(*data).fit()),
    ("Partial rank fit", 20_000, 4, lambda *data: sa.PartialRank(*data).fit()),
    ("Flexible fit", 1_000_000, 20, lambda *data: sa.FlexibleAFT(*data).fit()),
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", sa.ModelWarning)
    print_row("Work", "Size", "Longest wait, s", header=True)
    for name, n, p, call in CASES:
        print_row(name, f"{n:,} x {p:,}", longest_wait(call, simulate(n, p)))
