"""Small degenerate Gehan problems beside HiGHS: python benchmarks/solver_strain.py [N_PROBLEMS]

Each has some of: heavy ties, duplicate rows, few events, one closing date, discrete columns,
weights and strata. Half are plain fits, and half lassos, some with a free column.
"""

from __future__ import annotations

from harness import over_seeds, print_row

# isort: split
import sys

import numpy as np

from degenerate import fit_beside_highs


def compare(seed: int) -> tuple[bool, bool, float]:
    fit, excess = fit_beside_highs(seed)
    return fit.penalty is not None, fit.converged, excess


if __name__ == "__main__":
    results = over_seeds(compare, int(sys.argv[1]) if sys.argv[1:] else 5000)
    print_row("Fit", "Problems", "Converged", "Largest relative distance from HiGHS", header=True)
    for name, rows in [("Plain", results[:, 0] == 0), ("Lasso", results[:, 0] == 1)]:
        converged, excess = results[rows, 1:].T
        print_row(name, int(rows.sum()), int(converged.sum()), float(np.abs(excess).max()))
