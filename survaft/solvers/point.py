"""A solution in the user's units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survaft._typing import Bools, Floats
from survaft.losses.error_law import ErrorLaw
from survaft.solvers.base import Solution


@dataclass(frozen=True)
class Point:
    """One fit. ``intercept`` is None for a model without one, and ``alpha`` 0 for a plain fit."""

    alpha: float
    coef: Floats
    intercept: float | None
    loss: float
    objective: float
    gap: float
    converged: bool
    n_iter: int
    cycle_length: int | None = None
    cycle_width: Floats | None = None
    """The range of each of ``params`` over the cycle."""
    fault: str | None = None
    set_norms: Floats | None = None
    """Of each group's part of the coefficients, where groups overlap."""
    rival: Floats | None = None
    law: ErrorLaw | None = None
    """Of log time less the linear predictor, if the model estimates one."""

    @property
    def params(self) -> Floats:
        """The coefficients, after any intercept."""
        return self.coef if self.intercept is None else np.append(self.intercept, self.coef)

    @property
    def fitted_law(self) -> ErrorLaw:
        """The ``law`` of a model that estimates one."""
        assert self.law is not None
        return self.law

    def among_params(self, columns: Bools, intercept: bool | np.bool_ = True) -> Bools:
        """A choice of columns, as a choice of parameters."""
        return columns if self.intercept is None else np.append(intercept, columns)

    def predict(self, exog: Floats) -> Floats:
        return exog @ self.coef + (self.intercept or 0.0)

    @classmethod
    def of(
        cls,
        solution: Solution,
        alpha: float,
        centre: Floats,
        unscale: Callable[[Floats], Floats],
        has_intercept: bool,
    ) -> Point:
        """``unscale`` takes the solver's coefficients, or rows of them, to the user's units."""
        coef = unscale(solution.coef) + 0.0  # adding zero turns -0.0 into 0.0
        length = width = None
        if solution.cycle is not None:
            visited = unscale(solution.cycle.coefs[:, 1:])
            if has_intercept:
                visited = np.column_stack([solution.cycle.coefs[:, 0] - visited @ centre, visited])
            length, width = solution.cycle.length, np.ptp(visited, axis=0)
        return cls(
            float(alpha),
            coef,
            float(solution.intercept - centre @ coef) if has_intercept else None,
            float(solution.loss),
            float(solution.objective),
            float(solution.gap),
            bool(solution.converged),
            solution.n_iter,
            length,
            width,
            solution.fault,
            rival=None if solution.rival is None else unscale(solution.rival),
            law=solution.law and solution.law.moved(-float(centre @ coef)),
        )
