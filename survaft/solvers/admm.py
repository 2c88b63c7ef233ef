"""The Gehan problem by Suder and Molstad's ADMM: the published method, and our baseline."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from survaft._kernels.admm import Admm
from survaft._limits import check_size
from survaft._runtime import checkpoint
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.penalties.terms import Terms
from survaft.solvers.base import Solution
from survaft.solvers.newton import NewtonProblem, PiecewiseLinearLoss

PAPER_TOL = 2.5e-4
MAX_ITERATIONS = 200_000


class AdmmProblem(NewtonProblem):
    """``tol`` is the relative tolerance of the paper's stopping rule, not a duality gap.

    The grid and the fit on unpenalized columns still come from the Newton solver.
    """

    def __init__(self, loss: PiecewiseLinearLoss, design: Floats, response: Floats, sample: Sample):
        self._event = sample.event
        self._strata = sample.strata_or_zeros
        rows = np.bincount(self._strata).astype(float)
        censored = np.bincount(self._strata, ~sample.event)
        n_pairs = float(rows @ (rows - 1) - censored @ (censored - 1)) / 2
        check_size(
            f"solver='admm' stores all {n_pairs:.2g} pairs of rows, so it",
            "Use the default solver, which stores none",
            n_bytes=32 * n_pairs,
            operations=2000 * 20 * n_pairs,
        )
        super().__init__(loss, design, response)
        self._state: Admm | None = None

    def frozen(self, at: Solution) -> NewtonProblem:
        return NewtonProblem(self.loss, self.design, self.response)

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        if np.isinf(terms.l1[terms.sparse]).all() and terms.sparse.any() and not terms.l2.any():
            return super().solve(terms, start, tol)
        if self._state is None:
            weights = self.loss.weights
            self._state = Admm(
                np.ascontiguousarray(self.design.T),
                self.response,
                weights,
                weights * self._event,
                *self._pairs(),
                self._largest_eigenvalue(),
            )
        penalty, coef = terms.kernel(), start.coef.copy()
        converged = self._state.run(penalty, coef, tol, MAX_ITERATIONS, checkpoint)
        dual = self._state.dual()
        loss = self.loss.value(self.response - self.design @ coef)
        objective, score = loss + penalty.value(coef), dual @ self.design
        gap = self.relative_gap(objective, penalty, float(dual @ self.response), score, coef)
        return Solution(coef, dual, score, loss, objective, gap, converged, self._state.n_iter)

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of a stratum that holds an event, once."""
        order = np.lexsort((~self._event, self._strata)).astype(np.intc)
        stops = np.cumsum(np.bincount(self._strata))[self._strata[order]]
        events = np.flatnonzero(self._event[order])
        first = np.repeat(order[events], stops[events] - events - 1)
        return first, np.concatenate([order[i + 1 : stops[i]] for i in events])

    def _largest_eigenvalue(self) -> float:
        """Of X'P'PX. P'P is the Laplacian of all pairs, less that of the censored pairs."""

        def laplacian(values: Floats, groups: Ints) -> Floats:
            return np.bincount(groups)[groups] * values - np.bincount(groups, values)[groups]

        def product(vector: Floats) -> Floats:
            values, censored = self.design @ vector.ravel(), ~self._event
            out = laplacian(values, self._strata)
            out[censored] -= laplacian(values[censored], self._strata[censored])
            return out @ self.design

        p = self.design.shape[1]
        if p < 20:
            return float(np.linalg.eigvalsh([product(unit) for unit in np.eye(p)])[-1]) or 1.0
        operator = LinearOperator((p, p), product, dtype=float)
        return 1.0001 * float(eigsh(operator, 1, v0=np.cos(np.arange(p)), tol=1e-6)[0][0])
