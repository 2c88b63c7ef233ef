"""What every solver is given and returns: problems, penalties at one alpha, and solutions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from survaft._typing import Bools, Floats, Ints
from survaft.data.sample import Sample
from survaft.data.scaling import weighted_gram
from survaft.losses.error_law import ErrorLaw
from survaft.penalties.base import BoundPenalty
from survaft.penalties.terms import Terms


@dataclass(frozen=True)
class Cycle:
    """Where an iteration kept circling instead of settling.

    ``length`` is the period, or 0 if it wandered in a small region without repeating. ``coefs`` has
    a row for each point visited, intercept first.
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
    fault: str | None = None
    """Why it did not converge, where more is known than that."""
    rival: Floats | None = None
    """Another root, far from this one."""
    law: ErrorLaw | None = None

    def widened(self, chosen: Bools) -> Solution:
        """With a zero coefficient for each column not ``chosen``. The score stays as it is."""
        coef, cycle = np.zeros(len(chosen)), self.cycle
        coef[chosen] = self.coef
        if cycle is not None:
            visited = np.zeros((len(cycle.coefs), 1 + len(chosen)))
            visited[:, np.append(True, chosen)] = cycle.coefs
            cycle = Cycle(cycle.length, visited)
        return replace(self, coef=coef, cycle=cycle)


@dataclass(frozen=True)
class PenaltyAt:
    """A penalty at one alpha, as a function of a solver's coefficients c.

    The penalty itself sees ``unit`` times c, and ``terms`` is in its units.
    """

    penalty: BoundPenalty
    terms: Terms
    unit: Floats

    @property
    def is_convex(self) -> bool:
        return self.penalty.convex

    def tangent(self, coef: Floats) -> Terms:
        return self.penalty.tangent(self.terms, coef * self.unit).in_units(self.unit)

    def value(self, coef: Floats) -> float:
        return self.penalty.value(self.terms, coef * self.unit)

    def bend(self, coef: Floats) -> Floats:
        return self.penalty.bend(self.terms, coef * self.unit) * self.unit**2

    def restrict(self, columns: Ints) -> PenaltyAt:
        return PenaltyAt(self.penalty, self.terms.restrict(columns), self.unit[columns])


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


class PathFollowing(Problem, Protocol):
    def minimize(self, penalty: PenaltyAt, start: Solution, tol: float) -> Solution:
        """Descend from ``start``, taking a concave penalty whole."""


class LeastSquares(Problem, Protocol):
    def intercept_for(self, coef: Floats, near: Solution) -> float:
        """The best intercept for these coefficients."""


def solve_from(problem: Problem, start: Floats | None, tol: float) -> Solution:
    """The fit with no penalty."""
    origin = problem.origin()
    warm = origin if start is None else replace(origin, coef=start)
    return problem.solve(Terms.none(len(origin.coef)), warm, tol)


def scatter(sample: Sample, influence: Floats) -> Floats:
    """The sum of squares of the rows' terms, each summed by cluster first."""
    influence = sample.by_unit(influence)
    return weighted_gram(influence, np.ones(len(influence)))
