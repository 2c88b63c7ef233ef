"""Induced smoothing of rank scores (Brown and Wang, 2005).

The smoothed score is the mean of U(b + RZ) over a standard normal Z, where RR' is the estimate's
covariance. With z = R'x, that turns each indicator 1(e_j >= e_i) of the score into

    Phi((e_j - e_i) / ||z_j - z_i||).

The root is sought as b = (the exact fit) + R move, so that ``move`` is in standard errors.
"""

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

_LEAST_EIGENVALUE = 1e-12
"""The covariance's eigenvalues are raised to this share of the largest, so that R is invertible."""
_TIE_WIDTH = 1e-13
"""Only rounding may count as a tie, since the kernel corrects the exact indicators."""
_WORK_BETWEEN_CHECKS = 10**8
"""The most events times rows times columns that the kernel is given between checks for Ctrl-C."""
_ROOT_TOL = 1e-5
"""The relative change in the move at which the search stops, far below its statistical error."""
_CONVERGED = 1e-3
"""The fit has converged if a further Newton step would move it by fewer standard errors."""


def smooth_root(
    sample: Sample,
    design: Floats,
    rho: float | None,
    exact: Solution,
    slope: Floats,
    covariance: Floats,
) -> Solution:
    """Find the root of the score averaged over b + N(0, covariance), starting from the exact fit.

    ``slope`` is the score's. For G-rho, the Kaplan-Meier weights stay those of the exact fit.
    """
    n, p = design.shape
    if not np.isfinite(covariance).all():
        return replace(exact, converged=False)
    # Only rows within a few standard errors of an event count, and there are about sqrt(n p).
    work = 200.0 * sample.event.sum() * min(n, 20 * np.sqrt(n * p)) * (p + 20)
    check_size("Induced smoothing", "Use method='exact', which is as good here", operations=work)
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, _LEAST_EIGENVALUE * values.max() + 1e-30))
    scaled = design @ root
    exact_sets = RiskSets(sample, sample.log_time - design @ exact.coef)
    survival = exact_sets.unsort(exact_sets.survival_before() ** (rho or 0))
    inverse_slope = np.linalg.solve(root.T @ slope @ root, np.eye(p))

    def residuals(move: Floats) -> Floats:
        return sample.log_time - design @ exact.coef - scaled @ move

    def newton_step(move: Floats) -> Floats:
        """Return the smoothed score over its slope, whose Jacobian is then near the identity."""
        sets = RiskSets(sample, residuals(move), tie_width=_TIE_WIDTH)
        z = scaled[sets.order]
        events = np.flatnonzero(sets.event)
        # For each event: the weight at risk, and then the weighted sum of z over those rows.
        sums = np.column_stack([sets.at_risk, sets.sum_from(sets.weights[:, None] * z)])[events]
        size = max(_WORK_BETWEEN_CHECKS // (n * p), 1)
        for first in range(0, len(events), size):
            checkpoint()
            sums[first : first + size] += smoothing_corrections(
                sets.resid, sets.stratum, sets.weights, events[first : first + size], z
            )
        weights = sets.weights[events]
        if rho is not None:
            weights = weights * survival[sets.order][events] / sums[:, 0]
        return inverse_slope @ (weights @ (sums[:, :1] * z[events] - sums[:, 1:]))

    found = optimize.root(newton_step, np.zeros(p), jac=lambda _: np.eye(p), tol=_ROOT_TOL)
    resid = residuals(found.x)
    loss = float(rank_subgradient(RiskSets(sample, resid), rho) @ resid)
    return replace(
        exact,
        coef=exact.coef + root @ found.x,
        loss=loss,
        objective=loss,
        gap=np.nan,
        converged=bool(np.abs(found.fun).max() < _CONVERGED),
        n_iter=int(found.nfev),
    )
