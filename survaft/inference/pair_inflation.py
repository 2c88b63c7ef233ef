"""Calibrating resamples that break up small strata."""

from __future__ import annotations

import numpy as np

from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.inference.groups import Cells
from survaft.inference.rank_sandwich import event_terms
from survaft.inference.rank_variance import martingale_variance, robust_variance
from survaft.losses.rank_weights import rank_subgradient
from survaft.losses.risk_sets import RiskSets


class PairInflation:
    """A pair's weight is the product of two draws, which varies three times as much as one.

    That makes resamples too wide in small strata. The rank score at the estimate is too wide by the
    same factor, and its right variance is known, so it gives the factor to take off.
    """

    def __init__(self, sample: Sample, coef: Floats, columns: Ints, rho: float | None) -> None:
        self._coef, self._columns, self._rho, self._origin = coef, columns, rho, sample.exog[0]
        sets, x = self._sorted(sample)
        scale = np.ptp(x, axis=0)
        inverse = np.linalg.pinv(martingale_variance(sets, x / scale, rho), hermitian=True)
        self._to_coefficients = inverse / scale[:, None]
        self._variance = np.diag(robust_variance(sample, sets, x @ self._to_coefficients, rho))
        self._loss = self.read(sample)[-1]

    @classmethod
    def if_needed(
        cls, sample: Sample, coef: Floats, columns: Ints, rho: float | None
    ) -> PairInflation | None:
        needed = Cells(sample).in_small_stratum[sample.event].mean() > 0.05
        return cls(sample, coef, columns, rho) if needed else None

    def _sorted(self, sample: Sample) -> tuple[RiskSets, Floats]:
        exog = sample.exog - self._origin
        sets = RiskSets(sample, sample.log_time - exog @ self._coef)
        return sets, exog[np.ix_(sets.order, self._columns)]

    def read(self, sample: Sample) -> Floats:
        """The score of each coefficient, and then the loss, which grows as the slope does."""
        sets, x = self._sorted(sample)
        dual = rank_subgradient(sets, self._rho)[sets.order]
        size = dual @ sets.resid
        if sets.enter is not None:  # there is no loss, so the pairs' total weight stands in
            size = event_terms(sets, self._rho) @ (sets.at_risk - sets.weights)
        return np.append(dual @ x @ self._to_coefficients, size)

    def stretch(self, readings: list[Floats]) -> Floats:
        scores, losses = np.split(np.array(readings), [-1], axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = np.sqrt(self._variance / scores.var(axis=0, ddof=1)) * losses.mean()
            return factor / self._loss
