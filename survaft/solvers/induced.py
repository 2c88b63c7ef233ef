"""Induced smoothing of rank scores (Brown and Wang, 2005)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from survaft._kernels.induced import smoothing_corrections
from survaft._limits import check_size
from survaft._runtime import checkpoint
from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.losses.rank_weights import rank_subgradient
from survaft.losses.risk_sets import RiskSets
from survaft.solvers.base import Solution


def smooth_root(
    sample: Sample,
    design: Floats,
    rho: float | None,
    exact: Solution,
    slope: Floats,
    covariance: Floats,
) -> Solution:
    """The root of the score averaged over b + N(0, covariance), starting from the exact fit.

    For G-rho, the Kaplan-Meier weights stay those of the exact fit.
    """
    n, p = design.shape
    if not np.isfinite(covariance).all():
        return replace(exact, converged=False)
    work = 200.0 * sample.event.sum() * min(n, 20 * np.sqrt(n * p)) * (p + 20)
    check_size("Induced smoothing", "Use method='exact', which is as good here", operations=work)
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 1e-12 * values.max() + 1e-30))
    scaled = design @ root
    start = RiskSets(sample, sample.log_time - design @ exact.coef)
    survival = start.unsort(start.survival_before() ** (rho or 0))
    newton = np.linalg.solve(root.T @ slope @ root, np.eye(p))

    def residuals(move: Floats) -> Floats:
        return sample.log_time - design @ exact.coef - scaled @ move

    def newton_step(move: Floats) -> Floats:
        """In units of standard errors, so that the Jacobian is near the identity."""
        sets = RiskSets(sample, residuals(move), tie_width=1e-13)
        z, events = scaled[sets.order], np.flatnonzero(sets.event)
        sums = np.column_stack([sets.at_risk, sets.sum_from(sets.weights[:, None] * z)])[events]
        size = max(10**8 // (n * p), 1)
        for first in range(0, len(events), size):
            checkpoint()
            sums[first : first + size] += smoothing_corrections(
                sets.resid, sets.stratum, sets.weights, events[first : first + size], z
            )
        weights = sets.weights[events]
        if rho is not None:
            weights = weights * survival[sets.order][events] / sums[:, 0]
        return newton @ (weights @ (sums[:, :1] * z[events] - sums[:, 1:]))

    found = optimize.root(newton_step, np.zeros(p), jac=lambda _: np.eye(p), tol=1e-5)
    resid = residuals(found.x)
    loss = float(rank_subgradient(RiskSets(sample, resid), rho) @ resid)
    return replace(
        exact,
        coef=exact.coef + root @ found.x,
        loss=loss,
        objective=loss,
        gap=np.nan,
        converged=bool(np.abs(found.fun).max() < 1e-3),
        n_iter=int(found.nfev),
    )
