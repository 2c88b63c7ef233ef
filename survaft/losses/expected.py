"""The expected loss that a Buckley-James M-step minimizes (Li, Liang, Mao and Wang).

The E-step takes the residuals of the present fit, and estimates their law by Kaplan-Meier. If the
fitted values then move by ``shift``, the expected loss is

    sum_i w_i E[scale rho((e_i - shift_i) / scale)],

where e_i is the residual of an event, or for a censored row a draw from the law above its residual.
The kernels find each expectation from running sums, with no row for each pair.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survaft._kernels.expected_loss import ExpectedAbsolute, ExpectedPolynomial
from survaft._kernels.residual_law import ResidualLaw
from survaft._typing import Floats

_CURVATURE_FLOOR = 1e-2
"""The least curvature of a row in a Newton step, as a share of that of the squared loss.

Huber's loss has none in its tails, and Tukey's has negative curvature, so the step needs a floor.
The value is an empirical choice: a higher floor gives safer but shorter steps. It does not move the
minimum.
"""
_TANGENT_PROX_STEP = 1e-6
"""The step of the Moreau envelope whose gradient gives a tangent of the absolute loss.

Any step gives a plane that lies below the loss, and a small one makes the plane nearly touch it.
"""


@dataclass(frozen=True)
class Expectation:
    """What an E-step knows: the present fit, its residuals, their law and their scale."""

    fitted: Floats
    resid: Floats
    weights: Floats
    law: ResidualLaw
    scale: float


class ExpectedPiecewise:
    """The expected loss when rho is a piecewise polynomial, as Huber's and Tukey's are.

    ``pieces`` holds the coefficients of rho, constant first, in three rows: below -``knot``,
    between -``knot`` and ``knot``, and above ``knot``.
    """

    quadratic = False

    def __init__(self, step: Expectation, knot: float, pieces: list[list[float]]) -> None:
        self.fitted = step.fitted
        self.floor = _CURVATURE_FLOOR * step.weights / step.scale
        self.kernel = ExpectedPolynomial(
            step.law,
            np.array([-knot, knot], dtype=float),
            np.array(pieces, dtype=float),
            step.scale,
        )

    def evaluate(self, fitted: Floats) -> tuple[float, Floats, Floats]:
        """Return the loss, minus its gradient in the fitted values, and a positive curvature."""
        value, dual, curvature = self.kernel.evaluate(fitted - self.fitted)
        return value, dual, np.maximum(curvature, self.floor)


class ExpectedAbsoluteLoss:
    """The expected absolute loss, sum_i w_i E|e_i + r_i|.

    Its argument r, called ``resid``, is the E-step's fitted values less the new ones.
    """

    def __init__(self, step: Expectation) -> None:
        self.weights = step.weights
        self.kernel = ExpectedAbsolute(step.law)

    def value(self, resid: Floats) -> float:
        return self.kernel.value(resid)

    def subgradient(self, resid: Floats) -> tuple[Floats, bool]:
        """Return an approximate subgradient, and False because it is not known to be unique."""
        return self.tangent(resid)[0], False

    def tangent(self, resid: Floats) -> tuple[Floats, float]:
        """Return u and an offset such that the loss is at least offset + u'r at every r."""
        return self.kernel.tangent(resid, _TANGENT_PROX_STEP)
