"""Rank score tests, and the intervals that invert them (Wei, Ying and Lin, 1990)."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import chdtrc

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.data.scaling import Whitening
from survaft.inference.rank_sandwich import rank_sandwich
from survaft.inference.rank_variance import martingale_variance, score_variance
from survaft.inference.saddlepoint import joint_tail_factor
from survaft.losses.rank_weights import rank_subgradient
from survaft.losses.risk_sets import RiskSets

if TYPE_CHECKING:
    from survaft.estimators.base import Estimator

_MOST_ROWS_TO_REFIT = 3000
"""With more, the score is nearly linear in the other coefficients, and Newton steps do."""


class Scores(NamedTuple):
    """A test's standard scores, whose squares add up to its usual chi-squared on ``df``.

    Multiplied by ``factor`` they are nearer to normal, in small samples and in the far tail.
    """

    values: Floats
    df: int
    factor: float

    @property
    def statistic(self) -> float:
        return float(self.values @ self.values)

    @property
    def pvalue(self) -> float:
        return float(chdtrc(self.df, self.statistic * self.factor**2)) if self.df else 1.0


def nuisance_inflation(sample: Sample, n_fitted: int) -> float:
    """By what factor a score's variance grows when so many other coefficients are fitted.

    Fitted residuals are narrower than errors, which a rank takes for more evidence. This is the
    usual n / (n - p), with a censored row counted as half.
    """
    room = (sample.n_subjects + sample.n_events) / 2
    return room / max(room - n_fitted, 1)


class InvertedTest:
    """A test of linear constraints on one sample, whose fit is near ``coef``, and its intervals."""

    def __init__(self, sample: Sample, coef: Floats) -> None:
        self._sample = sample.merged
        whitening = Whitening(self._sample.exog, self._sample.weights)
        self._design, self._to_user = whitening.design, whitening.matrix
        self._estimate, self._centre = whitening.to_internal(coef), whitening.centre
        self.converged = True
        """Whether every fit under a hypothesis has."""

    def test(self, matrix: Floats, target: Floats) -> Scores:
        """Of the independent constraints matrix b = target.

        A single score is positive where the data favour a larger value than ``target``.
        """
        matrix = matrix @ self._to_user
        length = np.linalg.norm(matrix, axis=1)
        matrix, target = matrix / length[:, None], target / length
        return self._test(matrix, np.linalg.pinv(matrix) @ target, linalg.null_space(matrix))

    def _test(self, matrix: Floats, offset: Floats, free: Floats) -> Scores:
        """Of the hypothesis that the whitened coefficients are offset + free c."""
        raise NotImplementedError

    def z(self, contrast: Floats, value: float) -> float:
        scores = self.test(contrast[None], np.array([value]))
        return float(scores.values[0] * scores.factor)

    def limit(self, contrast: Floats, z: float) -> float:
        """The value of contrast'b at which its score reaches ``z``. It may be infinite."""
        from scipy.optimize import brentq

        @cache
        def excess(value: float) -> float:
            found = self.z(contrast, value) - z
            return 0.0 if abs(found) < 1e-3 else found

        sample = self._sample
        near = float(contrast @ self._to_user @ self._estimate)
        span = float(np.ptp(sample.log_time) + np.ptp(self._design @ self._estimate))
        unit = float(np.linalg.norm(contrast @ self._to_user))
        step = unit * max(abs(z), 1) * float(np.std(sample.log_time)) / np.sqrt(sample.n_events)
        side = np.sign(excess(near)) or -np.sign(z)
        while excess(far := near + side * step) * side > 0:
            if step > 50 * unit * span:  # the column alone now orders the residuals
                return -np.sign(z) * np.inf
            near, step = far, 2 * step
        return float(brentq(excess, near, far, xtol=1e-4 * step, disp=False))


class RankScore(InvertedTest):
    """Tests by a rank ``estimator``.

    The coefficients that a hypothesis leaves free are fitted under it, and partialled out of the
    score. No slope is needed, which is the part that few events and ties ruin.
    """

    def __init__(
        self, sample: Sample, estimator: Estimator, rho: float | None, coef: Floats
    ) -> None:
        super().__init__(sample, coef)
        self._estimator, self._rho = estimator, rho

    def _test(self, matrix: Floats, offset: Floats, free: Floats) -> Scores:
        coef = self._fit(offset, free)
        sets = RiskSets(self._sample, self._sample.log_time - self._design @ coef)
        x = self._design[sets.order]
        tested = matrix.T
        if free.size:
            if self._sample.subject is None:
                information = martingale_variance(sets, x, self._rho)
            else:  # covariates that change act through the whole past, so the slope has a new shape
                information = self._slope_and_variance[0].T
            inverse = np.linalg.pinv(free.T @ information @ free, 1e-10)
            tested = tested - free @ inverse @ free.T @ information @ tested
        x = x @ tested
        score = rank_subgradient(sets, self._rho)[sets.order] @ x
        values, vectors = np.linalg.eigh(score_variance(self._sample, sets, x, self._rho))
        # Where no risk set varies in some direction, the score is zero in it too.
        informed = values > max(1e-10 * values[-1], 1e-13 / sets.size**4)
        vectors = vectors[:, informed]
        whiten = vectors / np.sqrt(values[informed])
        standard = score @ whiten
        factor = nuisance_inflation(self._sample, free.shape[1]) ** -0.5
        if self._sample.is_simple:
            statistic = float(standard @ standard) * factor**2
            factor *= joint_tail_factor(sets, x @ whiten, self._rho, statistic)
        return Scores(vectors @ standard, len(standard), factor)

    def _fit(self, offset: Floats, free: Floats) -> Floats:
        """The fit among offset + free c."""
        if not free.size:
            return offset
        sample = self._sample
        if len(sample) > _MOST_ROWS_TO_REFIT and (coef := self._newton(offset, free)) is not None:
            return coef
        design = self._design @ free
        held = replace(sample, log_time=sample.log_time - self._design @ offset, exog=design)
        start = None if sample.span is None else self._estimate @ free
        solution = self._estimator.solve_plain(held, design, start, 1e-9)
        self.converged &= solution.converged or solution.gap < 1e-6
        return offset + free @ solution.coef

    @cached_property
    def _slope_and_variance(self) -> tuple[Floats, Floats]:
        resid = self._sample.log_time - self._design @ self._estimate
        slope, influence = rank_sandwich(self._sample, self._design.copy("F"), resid, self._rho)
        influence = self._sample.by_copy(influence)
        return slope, influence.T @ influence

    def _newton(self, offset: Floats, free: Floats) -> Floats | None:
        slope, variance = self._slope_and_variance
        inverse = free @ np.linalg.pinv(free.T @ slope @ free) @ free.T
        precision = free @ np.linalg.pinv(free.T @ variance @ free) @ free.T
        coef = offset + inverse @ slope @ (self._estimate - offset)
        for _ in range(12):
            sets = RiskSets(self._sample, self._sample.log_time - self._design @ coef)
            score = rank_subgradient(sets, self._rho) @ self._design
            if score @ precision @ score < 0.05:
                return coef
            coef = coef + inverse @ score
        return None
