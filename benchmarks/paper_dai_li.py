"""Tables 1 to 4 of Dai and Li: python benchmarks/paper_dai_li.py [N_SETS]

Cells are ours (the paper's). Bias is the squared distance between unit vectors, and AUC is the
concordance on 1,000 new rows.
"""

from __future__ import annotations

from harness import arrays, over_seeds, print_row

# isort: split
import sys
from functools import partial
from typing import Any

import numpy as np

import survaft as sa
from survaft.scoring.concordance import concordance

MEASURES = ["FNR %", "FPR %", "Size", "Right model %", "Bias", "AUC"]
FORMATS = [".1f", ".1f", ".1f", ".0f", ".3f", ".3f"]
# By (table, errors, n, rho).
PAPER = {
    (1, "extreme-value", 100, 0.0): (0, 0, 5.0, 99, 0.007, 0.930),
    (1, "extreme-value", 200, 0.0): (0, 0, 5.0, 100, 0.004, 0.932),
    (1, "extreme-value", 100, 0.5): (0.8, 0.1, 5.0, 92, 0.019, 0.952),
    (1, "extreme-value", 200, 0.5): (0, 0, 5.0, 100, 0.005, 0.955),
    (2, "extreme-value", 100, 0.0): (2.2, 1.3, 5.5, 58, 0.063, 0.851),
    (2, "extreme-value", 200, 0.0): (0, 0.6, 5.3, 83, 0.017, 0.863),
    (2, "extreme-value", 100, 0.5): (8.4, 0.6, 4.9, 48, 0.118, 0.897),
    (2, "extreme-value", 200, 0.5): (0.4, 0.1, 5.0, 92, 0.025, 0.907),
    (3, "extreme-value", 100, 0.0): (1.2, 0, 5.3, 84, 0.029, 0.924),
    (3, "extreme-value", 200, 0.0): (0, 0, 5.0, 97, 0.003, 0.932),
    (3, "extreme-value", 100, 0.5): (5.2, 0, 5.0, 68, 0.070, 0.944),
    (3, "extreme-value", 200, 0.5): (0, 0, 5.0, 99, 0.006, 0.954),
    (4, "uniform", 100, 0.0): (1.2, 2.0, 5.8, 51, 0.062, 0.866),
    (4, "uniform", 100, 0.5): (13.6, 0.7, 4.7, 34, 0.170, 0.906),
    (4, "two-point", 100, 0.0): (0.4, 0.6, 5.3, 81, 0.022, 0.894),
    (4, "two-point", 100, 0.5): (9.2, 0.5, 4.8, 49, 0.111, 0.922),
    (4, "laplace", 100, 0.0): (3.2, 1.9, 5.7, 50, 0.083, 0.852),
    (4, "laplace", 100, 0.5): (15.2, 1.0, 4.7, 22, 0.195, 0.895),
}


def one_set(table: int, errors: str, n: int, rho: float, seed: int) -> Any:
    data, truth = sa.datasets.simulate_dai_li(
        n + 1000,
        1000 if table == 3 else 50,
        rho=rho,
        weak=table in (2, 4),
        errors=errors,
        seed=seed,
    )
    path = sa.PartialRank(*arrays(data[:n])).fit_path("scad", tol=1e-4)
    coef, truth = path.select("aic").params.to_numpy(), truth.to_numpy()
    test = sa.PartialRank(*arrays(data[n:])).data.sample
    return (
        100 * np.mean(coef[:5] == 0),
        100 * np.mean(coef[5:] != 0),
        np.count_nonzero(coef),
        100 * np.array_equal(coef != 0, truth != 0),
        np.sum((coef / np.linalg.norm(coef) - truth / np.linalg.norm(truth)) ** 2),
        concordance(test, test.exog @ coef)[0],
    )


if __name__ == "__main__":
    print_row("Table, errors, n, rho", *MEASURES, header=True)
    for design, published in PAPER.items():
        found = over_seeds(partial(one_set, *design), int([*sys.argv, 100][1])).mean(axis=0)
        cells = zip(found, published, FORMATS, strict=True)
        print_row(", ".join(map(str, design)), *(f"{a:{f}} ({b:{f}})" for a, b, f in cells))
