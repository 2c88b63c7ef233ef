"""Choosing alpha by added noise columns (Cai, Huang and Tian, 2009, section 7).

Columns of independent normal noise join the design, and alpha falls until one of them enters. The
columns that entered earlier have done better than chance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft.data.sample import Sample
from survaft.selection.pilots import learn_weights
from survaft.solvers.path import PathSolver, PathSpec

_N_ALPHAS = 250
_MIN_RATIO = 1e-3
"""The grid falls by about 3% a step, which is the precision of the alpha that is chosen."""


def alpha_before_noise(
    spec: PathSpec, sample: Sample, n_noise: int, seed: int
) -> tuple[float, bool]:
    """The last alpha of a fine grid before a noise column enters, and whether all converged."""
    if sample.counts is not None:
        raise ValueError("Noise cannot differ among a row's freq_weights. Use fit_cv().")
    p = sample.exog.shape[1]
    typical = np.median(sample.exog[:, spec.terms.sparse].std(axis=0)) or 1.0
    noise = typical * np.random.default_rng(seed).standard_normal((len(sample), n_noise))
    if sample.subject is not None:  # a subject's rows share its noise
        noise = noise[np.unique(sample.subject, return_inverse=True)[1]]
    sample = replace(sample, exog=np.hstack([sample.exog, noise]))
    penalty = replace(spec.penalty, terms=spec.penalty.terms.with_typical_columns(n_noise))
    solver = PathSolver(learn_weights(replace(spec, penalty=penalty), sample), sample)
    grid = solver.grid(_N_ALPHAS, _MIN_RATIO)
    alpha = float(grid[0])
    converged = True
    for point in solver.solve(grid):
        converged &= point.converged
        if point.coef[p:].any():
            break
        alpha = point.alpha
    return alpha, converged
