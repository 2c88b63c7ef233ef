"""What the path driver asks of a model's optimization problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.penalties.terms import Terms


@dataclass(frozen=True)
class Solution:
    """A minimizer on the scaled design, which also serves as the next warm start.

    ``dual`` is the loss's (sub)gradient in the residuals and ``score`` is X' times it. ``gap`` is
    the relative duality gap, or NaN where the problem has none.
    """

    coef: Floats
    dual: Floats
    score: Floats
    loss: float
    objective: float
    gap: float
    converged: bool
    n_iter: int = 0


class Problem(Protocol):
    """A loss on a design, ready to be minimized with any convex penalty."""

    design: Floats
    spread: float
    """The scale of the response."""

    def origin(self) -> tuple[Solution, bool]:
        """The point b = 0, and whether the loss is differentiable there."""

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        """Minimize the loss plus these terms, to a relative gap of ``tol``."""


class Estimator(Protocol):
    """A model's mathematics, on arrays. It holds options only, and no data."""

    def problem(self, sample: Sample, design: Floats) -> Problem:
        """The sample's loss, with this centred and scaled design in place of ``sample.exog``."""

    def sandwich(self, sample: Sample, design: Floats, coef: Floats) -> tuple[Floats, Floats]:
        """The slope of the estimating function, and each row's term in it."""
