"""The Huber lasso path as Li et al. describe it: a row for each censored row and larger event."""

from __future__ import annotations

from typing import Any

import numpy as np


def weighted_median(values: Any, weights: Any) -> float:
    order = np.argsort(values)
    return values[order][np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]


def augment(resid: Any, event: Any) -> tuple[Any, Any, Any]:
    """Each augmented row's source row, residual and weight."""
    n = len(resid)
    order = np.lexsort((~event, resid))
    observed = event[order].copy()
    observed[-1] = True
    hazard = observed / (n - np.arange(n))
    mass = hazard * np.cumprod(np.r_[1, 1 - hazard[:-1]])
    share = np.where(observed[:, None], np.eye(n), np.triu(np.ones((n, n)), 1) * mass)
    share /= n * share.sum(axis=1, keepdims=True)
    source, atom = np.nonzero(share)
    return order[source], resid[order][atom], share[source, atom]


def huber_lasso_path(time: Any, event: Any, exog: Any, alphas: Any, tol: float = 1e-5) -> Any:
    """Their algorithms B and C. The scale is found once an E-step, not once a coordinate."""
    centre, scale = exog.mean(axis=0), exog.std(axis=0, ddof=1)
    design = np.column_stack([np.ones(len(time)), (exog - centre) / scale])
    y, coef, path = np.log(time), np.zeros(design.shape[1]), []
    coef[0] = np.median(y)
    for alpha in alphas:
        visited: list[Any] = []
        while len(visited) < 30 and not any(np.abs(coef - v).max() < tol for v in visited):
            visited.append(coef.copy())
            source, resid, weights = augment(y - design @ coef, event)
            d = weighted_median(np.abs(resid - weighted_median(resid, weights)), weights) / 0.6745
            rows = np.asfortranarray(design[source])
            curvature = weights @ rows**2 / d
            change = np.inf
            while change > tol:
                before, pull = coef.copy(), weights * np.clip(resid / d, -1.345, 1.345)
                for j in range(len(coef)):
                    z = curvature[j] * coef[j] + pull @ rows[:, j]
                    new = np.sign(z) * max(abs(z) - alpha * (j > 0), 0) / curvature[j]
                    if new != coef[j]:
                        resid -= (new - coef[j]) * rows[:, j]
                        coef[j], pull = new, weights * np.clip(resid / d, -1.345, 1.345)
                change = np.abs(coef - before).max()
        path.append(np.r_[coef[0] - centre @ (coef[1:] / scale), coef[1:] / scale])
    return np.array(path)
