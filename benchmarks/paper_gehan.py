"""Suder and Molstad's Figure 3, and Cai et al.'s Table 3: python benchmarks/paper_gehan.py [N_SETS]

The figure's point is n = 200, p = 500, sigma = 2, as means with standard errors. The paper prints
no numbers for it, and says that both Gehan fits beat both least squares fits on both measures.

The table's cells are ours (the paper's). MSE is the mean squared error of the linear predictor, P0+
the share of true zeros set to zero, and P0- that of the others.
"""

from __future__ import annotations

from harness import arrays, over_seeds, print_row

# isort: split
import sys
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import toeplitz

import survaft as sa

TUNINGS = ["Gehan-CV(LP)", "Gehan-Val", "WLS-Val", "WLS-Or"]
RHOS = [0.0, 0.5, 0.9]
METHODS = ["Gehan", "BJ", "IPW"]
FITS = ["oracle", "plain", "lasso", "adaptive lasso"]
# By (measure, n, fit), then rho and method.
CAI = {
    ("MSE", 50, "oracle"): (0.19, 0.23, 0.31, 0.21, 0.24, 0.41, 0.23, 0.25, 0.68),
    ("MSE", 50, "plain"): (0.70, 0.72, 0.60, 0.75, 0.75, 0.70, 0.76, 0.78, 0.97),
    ("MSE", 50, "lasso"): (0.49, 0.49, 0.64, 0.45, 0.48, 0.73, 0.34, 0.41, 0.84),
    ("MSE", 50, "adaptive lasso"): (0.49, 0.48, 0.61, 0.51, 0.52, 0.70, 0.42, 0.45, 0.88),
    ("MSE", 100, "oracle"): (0.08, 0.08, 0.23, 0.09, 0.09, 0.32, 0.09, 0.09, 0.60),
    ("MSE", 100, "plain"): (0.25, 0.26, 0.33, 0.26, 0.27, 0.43, 0.27, 0.28, 0.72),
    ("MSE", 100, "lasso"): (0.18, 0.18, 0.40, 0.17, 0.18, 0.49, 0.14, 0.18, 0.72),
    ("MSE", 100, "adaptive lasso"): (0.14, 0.14, 0.34, 0.17, 0.17, 0.45, 0.19, 0.21, 0.73),
    ("P0+", 50, "lasso"): (0.56, 0.61, 0.65, 0.60, 0.64, 0.66, 0.63, 0.63, 0.68),
    ("P0+", 50, "adaptive lasso"): (0.70, 0.75, 0.77, 0.70, 0.73, 0.74, 0.68, 0.72, 0.75),
    ("P0+", 100, "lasso"): (0.48, 0.70, 0.58, 0.54, 0.70, 0.67, 0.62, 0.70, 0.66),
    ("P0+", 100, "adaptive lasso"): (0.70, 0.85, 0.80, 0.75, 0.84, 0.79, 0.73, 0.81, 0.77),
    ("P0-", 50, "lasso"): (0.06, 0.07, 0.13, 0.07, 0.10, 0.16, 0.23, 0.28, 0.36),
    ("P0-", 50, "adaptive lasso"): (0.07, 0.08, 0.18, 0.11, 0.15, 0.24, 0.41, 0.45, 0.54),
    ("P0-", 100, "lasso"): (0, 0, 0.01, 0, 0, 0.01, 0.09, 0.12, 0.23),
    ("P0-", 100, "adaptive lasso"): (0, 0, 0.01, 0.01, 0.02, 0.05, 0.24, 0.33, 0.42),
}


def model_error(miss: Any, rho: float) -> float:
    return miss @ toeplitz(rho ** np.arange(len(miss))) @ miss


def suder_molstad(seed: int) -> Any:
    """Model error and test concordance, for each tuning of an elastic net."""
    data, truth = sa.datasets.simulate_suder_molstad(1400, 500, seed=seed)
    train, validation, exog = arrays(data[:200]), arrays(data[200:400]), arrays(data[400:])[2]
    noise = np.random.default_rng([seed, 1]).logistic(0, 2, len(exog))
    test = np.exp(exog @ truth + noise), np.ones(len(exog), dtype=bool), exog

    def best_on(rows: Any, path: Any) -> Any:
        coefs = path.params[truth.index].to_numpy()
        return min(coefs, key=lambda coef: sa.metrics.gehan_loss(*rows[:2], rows[2] @ coef))

    net = sa.ElasticNet(0.5)
    gehan = sa.RankAFT(*train).fit_cv(net, cv=10, seed=seed)
    squares = sa.StuteAFT(*train, tail="none").fit_path(net, alpha_min_ratio=0.01)
    coefs = [gehan.best.params.to_numpy(), best_on(validation, gehan.path)]
    coefs += [best_on(validation, squares), best_on(test, squares)]
    return [
        (model_error(coef - truth.to_numpy(), 0.5), sa.metrics.concordance(*test[:2], exog @ coef))
        for coef in coefs
    ]


def by_gcv(path: Any) -> Any:
    """Generalized cross-validation of the imputed squares. The paper gives no formula for it."""
    scores = path._losses / (1 - path.n_selected / len(path.model.data.sample)) ** 2
    return path.at(path.alphas[np.argmin(scores)])


def cai(n: int, rho: float, seed: int) -> Any:
    """MSE, P0+ and P0-, by method and fit."""
    data, truth = sa.datasets.simulate_cai(n, rho=rho, seed=seed)
    (time, event, exog), real = arrays(data), truth.to_numpy() != 0
    grid = {"n_alphas": 20, "alpha_min_ratio": 0.005}
    methods = [
        (sa.RankAFT, lambda m, p: m.fit_cv(p, criterion="gehan", seed=seed, **grid).best),
        (sa.BuckleyJames, lambda m, p: by_gcv(m.fit_path(p, **grid))),
        (
            partial(sa.StuteAFT, weighting="synthetic", tail="none"),
            lambda m, p: m.fit_path(p, **grid).select("cp"),
        ),
    ]
    out = np.empty((3, len(METHODS), len(FITS)))
    for k, (kind, tune) in enumerate(methods):
        model, coefs = kind(time, event, exog), np.zeros((len(FITS), len(real)))
        coefs[0, real] = kind(time, event, exog[:, real]).fit("none").params.iloc[-real.sum() :]
        fits = [model.fit("none"), tune(model, "lasso"), tune(model, "adaptive_lasso")]
        coefs[1:] = [fit.params[truth.index] for fit in fits]
        out[0, k] = [model_error(coef - truth.to_numpy(), rho) for coef in coefs]
        out[1:, k] = np.mean(coefs[:, ~real] == 0, axis=1), np.mean(coefs[:, real] == 0, axis=1)
    return out


if __name__ == "__main__":
    n_sets = int([*sys.argv, 100][1])
    found = over_seeds(suder_molstad, n_sets)
    means, errors = found.mean(axis=0), found.std(axis=0, ddof=1) / np.sqrt(n_sets)
    print_row("Figure 3", "Model error", "Concordance", header=True)
    for name, mean, error in zip(TUNINGS, means, errors, strict=True):
        print_row(name, f"{mean[0]:.2f} ± {error[0]:.2f}", f"{mean[1]:.3f} ± {error[1]:.3f}")
    print()
    tables = {
        n: np.hstack([over_seeds(partial(cai, n, rho), n_sets).mean(axis=0) for rho in RHOS])
        for n in (50, 100)
    }
    print_row("Table 3", *(f"{m}, rho {rho:g}" for rho, m in product(RHOS, METHODS)), header=True)
    for (measure, n, fit), published in CAI.items():
        ours = tables[n][["MSE", "P0+", "P0-"].index(measure), :, FITS.index(fit)]
        print_row(f"{measure}, n = {n}, {fit}", *map("{:.2f} ({:.2f})".format, ours, published))
