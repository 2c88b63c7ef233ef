"""Predictions from a smooth law of errors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.losses.error_law import ErrorLaw, inverse, transform
from survaft.prediction.curve import ResidualCurve, stratum_curves
from survaft.solvers.point import Point


@dataclass(frozen=True, kw_only=True)
class SmoothCurve(ResidualCurve):
    """One stratum's law. The data show it from ``least`` to ``last``, and ``steps`` span it all."""

    location: float
    scale: float
    params: Floats
    least: float

    @classmethod
    def made(cls, location: float, scale: float, params: Floats, seen: Floats) -> SmoothCurve:
        span = location + scale * inverse(params, np.array([-6.0, 6.0]))
        least, last, first = map(float, seen)
        return cls(
            span, np.array([1, 0.5, 0]), last, first, location=float(location), scale=float(scale),
            params=params, least=least,
        )  # fmt: skip

    def moved(self, shift: float) -> SmoothCurve:
        seen = np.array([self.least, self.last, self.first]) + shift
        return self.made(self.location + shift, self.scale, self.params, seen)

    def _score(self, resid: Floats | float) -> Floats:
        return transform(self.params, (np.asarray(resid) - self.location) / self.scale)[0]

    def _at(self, resid: Floats) -> Floats:
        return np.asarray(ndtr(-self._score(resid)))

    def log_density(self, resid: Floats) -> Floats:
        score, slope = transform(self.params, (resid - self.location) / self.scale)
        return np.log(slope / self.scale / np.sqrt(2 * np.pi)) - score**2 / 2

    def resid_at(self, scores: Floats) -> Floats:
        return self.location + self.scale * inverse(self.params, scores)

    @cached_property
    def seen(self) -> Floats:
        """The shares of the law below ``least`` and below ``last``."""
        return np.asarray(ndtr(self._score(np.array([self.least, self.last]))))

    @property
    def is_open(self) -> bool:
        return bool(self.seen[1] < 0.99)

    def _unseen(self, resid: Floats) -> Bools:
        early = (resid < self.least) & (resid > -np.inf) & (self.seen[0] > 0.05)
        return np.asarray((resid > self.last) & self.is_open | early)

    def count_between(self, start: Floats, resid: Floats) -> tuple[Floats, Bools]:
        count = log_ndtr(-self._score(start))[:, None] - log_ndtr(-self._score(resid))
        return np.maximum(count, 0), np.asarray((resid > self.last).any(axis=1))

    def survival_between(self, start: Floats, resid: Floats) -> tuple[Floats, Bools]:
        return np.exp(-self.count_between(start, resid)[0]), np.asarray(
            self._unseen(resid).any(axis=1)
        )

    def hazard_between(self, start: Floats, resid: Floats) -> tuple[Floats, Bools]:
        """On the scale of the residuals."""
        hazard = np.exp(self.log_density(resid) - log_ndtr(-self._score(resid)))
        return hazard, np.asarray((self._unseen(resid) | (resid > self.last)).any(axis=1))

    def quantile(self, linear: Floats, given: Floats, q: float) -> tuple[Floats, Bools]:
        alive = log_ndtr(-self._score(self._resid(linear, given)))
        resid = self.resid_at(-ndtri_exp(alive + np.log1p(-q)))
        return np.exp(linear + resid), self._unseen(resid) | (resid > self.last)

    @cached_property
    def _areas(self) -> tuple[Floats, Floats]:
        """A grid of residuals, and the log of the area under the curve of times up to each."""
        grid = self.resid_at(np.linspace(-7, 14, 4000))
        height = log_ndtr(-self._score(grid)) + grid
        rise = np.diff(height)  # between two points, the height is taken as exponential
        pieces = height[:-1] + np.log(np.diff(grid) * np.expm1(rise + 1e-300) / (rise + 1e-300))
        return grid, np.logaddexp.accumulate(np.append(grid[0], pieces))

    def restricted_mean(
        self, linear: Floats, given: Floats, tau: float | None
    ) -> tuple[Floats, Bools]:
        def area(resid: Floats) -> Floats:
            return np.exp(linear + np.minimum(np.interp(resid, *self._areas), resid))

        start, stop = self._resid(linear, given), self._resid(linear, tau or np.inf)
        gained = (area(np.maximum(start, stop)) - area(start)) / self._alive(linear, given)
        means = np.minimum(given, tau or np.inf) + gained
        outside = area(stop) - area(np.minimum(stop, self.last))
        return means, np.isnan(means) | (outside > 0.01 * area(stop))


def smooth_curves(law: ErrorLaw) -> dict[int, ResidualCurve]:
    assert law.seen is not None
    parts = zip(law.strata.tolist(), law.location, law.scale, law.params, law.seen, strict=True)
    return {stratum: SmoothCurve.made(*each) for stratum, *each in parts}


def curves_of(point: Point, sample: Sample) -> dict[int, ResidualCurve]:
    """The law that a fit to these rows estimated, or else that of its residuals."""
    if point.law is not None:
        return smooth_curves(point.law)
    return stratum_curves(sample, sample.log_time - point.predict(sample.exog))
