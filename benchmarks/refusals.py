"""How soon oversize calls are refused, under a cap of 4 GB: python benchmarks/refusals.py"""

from __future__ import annotations

from harness import print_row

# isort: split
import resource
from time import perf_counter

import oversize


def main() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
    print_row("Call", "Seconds", "Outcome", header=True)
    calls = oversize.CALLS | {"all pairs of 200 columns": lambda: oversize.made(".*.", 200)}
    for name, call in calls.items():
        start = perf_counter()
        try:
            call()
            outcome = "ran"
        except ValueError:
            outcome = "refused"
        print_row(name, f"{perf_counter() - start:.3f}", outcome)


if __name__ == "__main__":
    main()
