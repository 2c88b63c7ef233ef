"""The exact lasso path beside HiGHS, at 20 random alphas on each of three sets."""

from __future__ import annotations

from harness import HERE, arrays, print_row, survset

# isort: split
import sys

import numpy as np

import survaft as sa

sys.path.append(str(HERE.parent / "tests"))
import twins

rng = np.random.default_rng(0)
binary = (rng.random((150, 30)) < 0.3) * 1.0
times = np.ceil(2 * np.exp(binary[:, :4] @ [1, -1, 0.5, 0.5] + rng.normal(size=150) / 2))
rows = np.r_[:110, :40]
sets = {
    "nki70": arrays(survset("nki70")),
    "MCLcleaned": arrays(survset("MCLcleaned")),
    "Binary columns, tied times, repeated rows": (times[rows], rows % 3 > 0, binary[rows]),
}
print_row("Set", "Knots", "Worst relative difference in the objective", header=True)
for name, (time, event, exog) in sets.items():
    path = sa.RankAFT(time, event, exog).fit_exact_path(alpha_min_ratio=0.1)
    scale, worst = exog.std(axis=0, ddof=1), 0.0
    for alpha in rng.uniform(path.alphas[-1], path.alphas[0], 20):
        fit = path.at(alpha)
        ours = twins.gehan_loss(fit.resid.to_numpy(), event) + alpha * scale @ abs(fit.params)
        optimum = twins.gehan_lasso_highs(time, event, exog / scale, alpha)[0]
        worst = max(worst, float(abs(ours / optimum - 1)))
    print_row(name, len(path.alphas), worst)
