"""Weighted squared error, with an optional one-sided part.

With r = target - fitted, the loss is

    (1/2) sum_i weights_i r_i^2 + (1/2) sum_i hinge_i (r_i)_+^2 + constant.

It serves Stute's weighted least squares, and the M-step of Buckley-James regression. The one-sided
part charges a censored row for a prediction below its censoring time (Khan and Shaw, 2016).
"""

from __future__ import annotations

from dataclasses import dataclass

from survaft._typing import Floats


@dataclass(frozen=True)
class Squares:
    """The loss above, as a function of the fitted values."""

    target: Floats
    weights: Floats
    hinge: Floats | None = None
    constant: float = 0.0

    @property
    def quadratic(self) -> bool:
        """Whether the curvature is the same everywhere."""
        return self.hinge is None

    def evaluate(self, fitted: Floats) -> tuple[float, Floats, Floats]:
        """Return the loss, minus its gradient in the fitted values, and its curvature in each."""
        resid = self.target - fitted
        weights = self.weights if self.hinge is None else self.weights + self.hinge * (resid > 0)
        dual = weights * resid
        return float(dual @ resid) / 2 + self.constant, dual, weights
