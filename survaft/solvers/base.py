"""The seams between models and the shared machinery."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.penalties.terms import Terms


@dataclass(frozen=True)
class Cycle:
    """Where an iteration kept circling instead of settling.

    ``length`` is the period, or 0 if it wandered in a small region without repeating. ``coefs`` has
    a row for each point visited.
    """

    length: int
    coefs: Floats


@dataclass(frozen=True)
class Solution:
    """A minimizer on the scaled design, which also serves as the next warm start.

    ``dual`` is the loss's (sub)gradient in the residuals and ``score`` is X' times it. ``gap`` is
    the relative duality gap, or NaN where the problem has none. ``intercept`` goes with the centred
    design, and is 0 for a model without one.
    """

    coef: Floats
    dual: Floats
    score: Floats
    loss: float
    objective: float
    gap: float
    converged: bool
    n_iter: int = 0
    intercept: float = 0.0
    cycle: Cycle | None = None


class Problem(Protocol):
    """A loss on a design, ready to be minimized with any convex penalty."""

    design: Floats
    spread: float
    """The scale of the response."""

    def origin(self) -> Solution:
        """The fit with b = 0."""

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        """Minimize the loss plus these terms."""

    def frozen(self, at: Solution) -> Problem:
        """The convex problem that an iteration solves next from here, or itself if it is one."""

    def is_smooth(self, at: Solution) -> bool:
        """Whether the loss is known to be differentiable at this point."""


class Estimator:
    """A model's mathematics, on arrays. It holds options only, and no data.

    Wherever a ``design`` is passed, it is ``sample.exog`` centred and in other coordinates.
    """

    has_intercept: ClassVar[bool] = False

    @property
    def default_tol(self) -> float:
        return 1e-6

    def problem(self, sample: Sample, design: Floats) -> Problem:
        raise NotImplementedError

    def solve_plain(
        self, sample: Sample, design: Floats, start: Floats | None, tol: float
    ) -> Solution:
        """The fit with no penalty, on a whitened design."""
        problem = self.problem(sample, design)
        origin = problem.origin()
        warm = origin if start is None else replace(origin, coef=start)
        return problem.solve(Terms.none(design.shape[1]), warm, tol)

    def sandwich(self, sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
        """The slope of the loss's gradient, and each row's term in it; any intercept first."""
        raise NotImplementedError
