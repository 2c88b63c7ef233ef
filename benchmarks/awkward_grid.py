"""Defaults on awkward designs: python benchmarks/awkward_grid.py [N_SETS] [MODEL,...] [KIND] [COV]

A cell has four numbers: the percent of sets whose 95% interval misses the truth with no warning of
the true cause, the percent that warn of it, the quiet fits' mean error over the spread of their
estimates, and the percent of the warned fits' intervals that cover. A dash stands for one that has
too few fits. A cell is marked ! if the first is over 8 or the third over 1.15.

The designs are in tests/awkward.py. KIND is a regular expression for the designs to run, and COV is
a cov_type to use in place of the default.
"""

from __future__ import annotations

from harness import over_seeds, print_row

# isort: split
import re
import sys
from functools import partial

from awkward import MODELS, grid, judge, outcome


def main(n_sets: str = "500", models: str = "", kind: str = "", cov: str | None = None) -> None:
    chosen = models.split(",") if models else list(MODELS)
    print_row("Design", *chosen, header=True)
    for design in grid():
        if not re.search(kind, str(design)) or not any(map(design.suits, chosen)):
            continue
        cells = dict.fromkeys(chosen, "")
        for model in filter(design.suits, chosen):
            task = partial(outcome, design, model, cov_type=cov)
            missed, warned, ratio, covered = judge(over_seeds(task, int(n_sets)))
            cells[model] = (
                f"{100 * missed:.1f}, {100 * warned:.0f}, {ratio:.2f}, {100 * covered:.0f}"
            )
            if missed > 0.08 or ratio > 1.15:
                cells[model] += " !"
        print_row(str(design), *(cell.replace("nan", "-") for cell in cells.values()))


if __name__ == "__main__":
    main(*sys.argv[1:])
