"""Weighted squared error, with an optional one-sided part."""

from __future__ import annotations

from dataclasses import dataclass

from survaft._typing import Floats


@dataclass(frozen=True)
class Squares:
    """(1/2) sum_i weights_i r_i^2 + (1/2) sum_i hinge_i (r_i)_+^2 + constant; r = target - fit."""

    target: Floats
    weights: Floats
    hinge: Floats | None = None
    constant: float = 0.0

    @property
    def quadratic(self) -> bool:
        return self.hinge is None

    def evaluate(self, fitted: Floats) -> tuple[float, Floats, Floats]:
        resid = self.target - fitted
        weights = self.weights if self.hinge is None else self.weights + self.hinge * (resid > 0)
        dual = weights * resid
        return float(dual @ resid) / 2 + self.constant, dual, weights
