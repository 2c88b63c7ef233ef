"""Default Gehan paths on every SurvSet set with more than 50 numeric columns.

Three sets are also checked against certified optima. The exit status is 1 if anything fails.
"""

from __future__ import annotations

from harness import HERE, print_row, survset, survset_names

# isort: split
import json
import sys

import numpy as np

import survaft as sa


def main() -> bool:
    optima = json.loads((HERE / "gehan_optima.json").read_text())
    passed = True
    kinds = ["Lasso", "Elastic net", "Ridge", "Sparse group"]
    print_row("Set", "Size", *(f"{k}: worst gap" for k in kinds), "Off the optima", header=True)
    for name in survset_names(min_numeric=50):
        model = sa.rank_aft("Surv(time, event) ~ .", survset(name))
        grouped = sa.SparseGroupLasso(np.arange(len(model.exog_names)) // 10)
        paths = [model.fit_path(each) for each in ("lasso", "elastic_net", "ridge", grouped)]
        passed &= all(path.converged.all() for path in paths)
        error: float | str = ""
        if name in optima:
            objective = model.fit_path(alphas=optima[name]["alphas"]).objective
            error = float(np.abs(objective / optima[name]["objective"] - 1).max())
            passed &= error <= 1e-6
        size = " x ".join(map(str, model.exog.shape))
        print_row(name, size, *(float(path.gap.max()) for path in paths), error)
    return passed


if __name__ == "__main__":
    sys.exit(not main())
