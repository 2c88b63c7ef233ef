"""Our own calibration of resamples that break up small strata.

In a resample, a pair's weight is the product of two draws, whose variance is 3 where each has
mean and variance 1. That makes resampled estimates too spread in small strata. The rank score at
the estimate is too spread by the same factor, and its right variance is known. So each
coefficient's resampled deviations are multiplied by

    sqrt(robust variance of its score / variance over the resamples) * mean loss / sample's loss.

The last ratio allows for a change in the score's slope. benchmarks/awkward_grid.py has designs with
small strata.
"""

from __future__ import annotations

import numpy as np

from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.inference.groups import Cells
from survaft.inference.rank_sandwich import event_terms
from survaft.inference.rank_variance import martingale_variance, robust_variance
from survaft.losses.rank_weights import rank_subgradient
from survaft.losses.risk_sets import RiskSets

_NOTABLE_SHARE = 0.05
"""With no more than this share of the events in small strata, the calibration is left out."""


class PairInflation:
    """Measures that factor for the ``columns`` of a rank fit at ``coef``.

    Call ``read`` on each resample, and pass all the readings to ``stretch``.
    """

    def __init__(self, sample: Sample, coef: Floats, columns: Ints, rho: float | None) -> None:
        self._coef = coef
        self._columns = columns
        self._rho = rho
        self._origin = sample.exog[0]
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
        """The calibration, or None if too few events are in small strata for it to matter."""
        needed = Cells(sample).in_small_stratum[sample.event].mean() > _NOTABLE_SHARE
        return cls(sample, coef, columns, rho) if needed else None

    def _sorted(self, sample: Sample) -> tuple[RiskSets, Floats]:
        """A resample's risk sets at the original estimate, and its columns in their order."""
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
        """The factor on each coefficient's resampled deviations from the estimate."""
        scores, losses = np.split(np.array(readings), [-1], axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = np.sqrt(self._variance / scores.var(axis=0, ddof=1)) * losses.mean()
            return factor / self._loss
