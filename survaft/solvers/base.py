"""The seams between models and the shared machinery."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from survaft._typing import Bools, Floats, Ints
from survaft.data.sample import Sample
from survaft.data.scaling import weighted_gram
from survaft.losses.error_law import ErrorLaw
from survaft.penalties.base import BoundPenalty
from survaft.penalties.terms import Terms
from survaft.scoring.criteria import Criterion
from survaft.scoring.information import Information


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


class Estimator(Protocol):
    """A model's mathematics, on arrays. It holds options only, and no data.

    Wherever a ``design`` is passed, it is ``sample.exog`` centred and in other coordinates.
    """

    has_intercept: ClassVar[bool] = False
    follows_path: ClassVar[bool] = False
    """Whether the loss has many local minima, so that each alpha continues from the one above.

    Its problem is then a ``PathFollowing`` one.
    """
    resample_tol: ClassVar[float] = 1e-6
    uses_times: ClassVar[bool] = True
    """Whether the fit depends on the times, and not on their order alone."""
    has_martingale_variance: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = False
    """If so, its points have a ``law``."""
    test_name: ClassVar[str] = "rank score test"
    """Of the test that stands in for Wald's."""

    @property
    def weight_degree(self) -> int:
        """The power of the weights in a stratum's part of the loss."""
        return 1

    @property
    def score_rho(self) -> float | None:
        """The rank weights of score tests: None for Gehan's, or G-rho's power."""
        return None

    def leverage_power(self, sample: Sample) -> float:
        """How far default errors from residuals are widened: see ``Leverage.correction``."""
        return 1.0

    def least_support(self, from_residuals: bool) -> float:
        """The effective rows, or clusters, below which a coefficient's Wald interval fails."""
        return 5.0

    def information(self, sample: Sample) -> Floats | None:
        """Each row's weight in the fit, if it does not come from comparing residuals."""
        return None

    @property
    def least_squares(self) -> bool:
        """If so, the problem is a ``LeastSquares`` one."""
        return False

    @property
    def reads_rows_in_place(self) -> bool:
        """Whether its design may be a ``LazyMatrix``."""
        return False

    @property
    def default_tol(self) -> float:
        return 1e-6

    def problem(self, sample: Sample, design: Floats) -> Problem:
        raise NotImplementedError

    def solve_plain(
        self, sample: Sample, design: Floats, start: Floats | None, tol: float
    ) -> Solution:
        """The fit with no penalty, on a whitened design."""
        return solve_from(self.problem(sample, design), start, tol)

    def at(self, sample: Sample, point: Any) -> Estimator:
        """Ready to work out the errors of this point, from its ``residuals``."""
        return self

    def reweigher(self, sample: Sample, point: Any) -> Callable[[Floats], Floats | None] | None:
        """A quick way, for one thread, from other weights on these rows to the parameters.

        It gives None where it fails, and a full fit is then made.
        """
        return None

    def sandwich(self, sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
        """The slope of the loss's gradient, and each row's pull against it; any intercept first.

        It may overwrite ``design``.
        """
        raise NotImplementedError

    def slope_and_variance(
        self, sample: Sample, design: Floats, resid: Floats, corrected: bool
    ) -> tuple[Floats, Floats]:
        """That slope, and the gradient's variance. It may overwrite ``design``.

        ``corrected`` asks for the form that holds best in small samples, if the model has one.
        """
        slope, influence = self.sandwich(sample, design, resid)
        return slope, scatter(sample, influence)

    def criteria(self) -> dict[str, Criterion]:
        """Cross-validation criteria by name, the default first."""
        raise NotImplementedError

    def information_criteria(self) -> dict[str, Information]:
        raise NotImplementedError

    @property
    def uses_censored_rows(self) -> bool:
        """Whether censored rows can pin down a direction that the events leave open."""
        return True
