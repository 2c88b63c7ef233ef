"""The penalized likelihood, on working sets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.losses.error_law import ErrorLaw
from survaft.losses.likelihood import Likelihood
from survaft.penalties.terms import Terms
from survaft.solvers.base import Solution
from survaft.solvers.likelihood import FINE, Loss, Maximizer, State
from survaft.solvers.working_set import gather, grow

_EVENTS_A_COLUMN, _MOST_COLUMNS = 5, 200
_NARROWEST = 2.0
"""With many columns, the logarithm of how much narrower than the empty model's the law may get."""


class LikelihoodProblem:
    """The knots and the smoothing are the plain fit's, so that one objective holds along a path.

    With many columns they are the empty model's, and stiff enough that no spike forms in the law.
    """

    def __init__(
        self,
        sample: Sample,
        design: Floats,
        smoothing: float | None,
        pilot: Callable[[Maximizer], ErrorLaw],
    ) -> None:
        """``pilot`` gives the law of a maximizer's fit with no penalty."""
        self.design, self._likelihood, events = design, Likelihood(sample), sample.n_events
        self._response, p = sample.log_time, design.shape[1]
        wide = p > min(events / _EVENTS_A_COLUMN, _MOST_COLUMNS)
        empty = Maximizer(self._likelihood, design[:, :0], self._response)
        law = pilot(empty if wide else Maximizer(self._likelihood, design, self._response))
        if wide and smoothing is None:
            law = replace(law, smoothing=max(law.smoothing, 10.0 * events))
        null = empty.climb(np.zeros(0), law, FINE)
        slopes = null.law.params[:, 1:].mean(axis=1)
        self.spread = float(np.mean(null.law.scale / np.exp(slopes)))
        steepest = slopes.max() + _NARROWEST if wide else np.inf
        self._loss = Loss(self.spread, null.at.value, events, steepest)
        self._origin = self._solution(empty, null, np.zeros(p), 0.0, 0)

    def origin(self) -> Solution:
        return self._origin

    def frozen(self, at: Solution) -> LikelihoodProblem:
        return self

    def is_smooth(self, at: Solution) -> bool:
        return True

    def _solution(
        self, maximizer: Maximizer, state: State, coef: Floats, penalty: float, n_iter: int
    ) -> Solution:
        loss = self._loss(state.at.value)
        dual = state.at.dual * loss / self._loss.events
        return Solution(
            coef, dual, dual @ self.design, loss, loss + penalty, np.nan, state.converged, n_iter,
            law=maximizer.described(state),
        )  # fmt: skip

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        penalty, allowed = terms.kernel(), np.isfinite(terms.l1)
        coef, at = np.where(allowed, start.coef, 0.0), replace(start, n_iter=0)
        chosen, levels = terms.whole_groups(coef != 0) | ~terms.sparse, penalty.levels(start.score)
        while True:
            chosen, complete = grow(chosen, levels, terms)
            columns = np.flatnonzero(chosen & allowed)
            if not len(columns):
                return self._origin
            assert at.law is not None
            maximizer = Maximizer(
                self._likelihood, gather(self.design, columns), self._response, self._loss
            )
            near = max(tol * self._loss.events / 10, FINE) if complete else 0.1
            state = maximizer.climb(coef[columns], at.law, near, terms.restrict(columns))
            coef[columns] = state.coef
            at = self._solution(
                maximizer, state, coef, penalty.value(coef), at.n_iter + state.n_iter
            )
            levels = penalty.levels(at.score)
            if complete and not (levels[~chosen] > 1).any():
                return at
