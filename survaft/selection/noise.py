"""Choosing alpha by added noise columns (Cai, Huang and Tian, 2009, section 7)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft.data.sample import Sample
from survaft.selection.pilots import learn_weights
from survaft.solvers.path import PathSolver, PathSpec

_N_ALPHAS, _MIN_RATIO = 250, 1e-3


def alpha_before_noise(
    spec: PathSpec, sample: Sample, n_noise: int, seed: int
) -> tuple[float, bool]:
    """The last alpha of a fine grid before a noise column enters, and whether all converged."""
    if sample.counts is not None:
        raise ValueError("Noise cannot differ among a row's freq_weights. Use fit_cv().")
    p = sample.exog.shape[1]
    typical = np.median(sample.exog[:, spec.terms.sparse].std(axis=0)) or 1.0
    noise = typical * np.random.default_rng(seed).standard_normal((len(sample), n_noise))
    noise = (
        noise
        if sample.subject is None
        else noise[np.unique(sample.subject, return_inverse=True)[1]]
    )
    sample = replace(sample, exog=np.hstack([sample.exog, noise]))
    penalty = replace(spec.penalty, terms=spec.penalty.terms.with_typical_columns(n_noise))
    solver = PathSolver(learn_weights(replace(spec, penalty=penalty), sample), sample)
    grid = solver.grid(_N_ALPHAS, _MIN_RATIO)
    alpha, converged = float(grid[0]), True
    for point in solver.solve(grid):
        converged &= point.converged
        if point.coef[p:].any():
            break
        alpha = point.alpha
    return alpha, converged
