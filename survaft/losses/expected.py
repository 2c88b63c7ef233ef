"""The expected loss that a Buckley-James M-step minimizes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survaft._kernels.expected_loss import ExpectedAbsolute, ExpectedPolynomial
from survaft._kernels.residual_law import ResidualLaw
from survaft._typing import Floats


@dataclass(frozen=True)
class Expectation:
    """What an E-step knows: the present fit, its residuals, their law and their scale."""

    fitted: Floats
    resid: Floats
    weights: Floats
    law: ResidualLaw
    scale: float


class ExpectedPiecewise:
    quadratic = False

    def __init__(self, step: Expectation, knot: float, pieces: list[list[float]]) -> None:
        self.fitted, self.floor = step.fitted, 1e-2 * step.weights / step.scale
        self.kernel = ExpectedPolynomial(
            step.law,
            np.array([-knot, knot], dtype=float),
            np.array(pieces, dtype=float),
            step.scale,
        )

    def evaluate(self, fitted: Floats) -> tuple[float, Floats, Floats]:
        value, dual, curvature = self.kernel.evaluate(fitted - self.fitted)
        return value, dual, np.maximum(curvature, self.floor)


class ExpectedAbsoluteLoss:
    """A function of the E-step's fitted values less the new ones."""

    def __init__(self, step: Expectation) -> None:
        self.weights, self.kernel = step.weights, ExpectedAbsolute(step.law)

    def value(self, resid: Floats) -> float:
        return self.kernel.value(resid)

    def subgradient(self, resid: Floats) -> tuple[Floats, bool]:
        return self.tangent(resid)[0], False

    def tangent(self, resid: Floats) -> tuple[Floats, float]:
        return self.kernel.tangent(resid, 1e-6)
