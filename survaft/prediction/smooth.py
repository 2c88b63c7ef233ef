"""Predictions from a smooth law of errors.

The law is that of ``losses/error_law.py``. A residual e has the normal score
z = g((e - location) / scale), and the survival Phi(-z). So survival, hazards and quantiles need
only g and its inverse, and a restricted mean is integrated on a grid. The law has tails beyond the
data, which are assumed and not measured. The answers that rest on them are flagged.
"""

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

_SPAN_SCORE = 6.0
"""``steps`` holds the residuals at minus and plus this normal score, which leave 1e-9 each."""
_MOSTLY_SEEN = 0.99
"""With this share of the law below the last residual, its assumed tail is at most one point."""
_NOTABLE_EARLY_SHARE = 0.05
"""Answers below ``least`` are flagged if over this share of the law lies there.

Some always lies below the least residual, so a lower value would flag sound fits.
"""
_NOTABLE_AREA = 0.01
"""A mean is flagged if over this share of it comes from beyond the last residual."""
_AREA_SCORES = (-7, 14)
"""The normal scores that the grid of areas spans. Long times add most, so it reaches far up."""
_AREA_POINTS = 4000
"""The points of that grid, which are then about 0.005 apart in normal scores."""


@dataclass(frozen=True, kw_only=True)
class SmoothCurve(ResidualCurve):
    """One stratum's smooth law, which answers as a ``ResidualCurve`` does.

    The data show it from the residual ``least`` to ``last``. The inherited ``steps`` and
    ``survival`` are only placeholders that span the law.
    """

    location: float
    scale: float
    params: Floats
    least: float

    @classmethod
    def made(cls, location: float, scale: float, params: Floats, seen: Floats) -> SmoothCurve:
        """The curve of a law. ``seen`` has the residuals ``least``, ``last`` and ``first``."""
        span = location + scale * inverse(params, np.array([-_SPAN_SCORE, _SPAN_SCORE]))
        least, last, first = map(float, seen)
        return cls(
            steps=span,
            survival=np.array([1, 0.5, 0]),
            last=last,
            first=first,
            location=float(location),
            scale=float(scale),
            params=params,
            least=least,
        )

    def moved(self, shift: float) -> SmoothCurve:
        seen = np.array([self.least, self.last, self.first]) + shift
        return self.made(self.location + shift, self.scale, self.params, seen)

    def _score(self, resid: Floats | float) -> Floats:
        """The normal score z of each residual."""
        return transform(self.params, (np.asarray(resid) - self.location) / self.scale)[0]

    def _at(self, resid: Floats) -> Floats:
        return np.asarray(ndtr(-self._score(resid)))

    def log_density(self, resid: Floats) -> Floats:
        """The log of the law's density at each residual."""
        score, slope = transform(self.params, (resid - self.location) / self.scale)
        return np.log(slope / self.scale / np.sqrt(2 * np.pi)) - score**2 / 2

    def resid_at(self, scores: Floats) -> Floats:
        """The residuals that have these normal scores."""
        return self.location + self.scale * inverse(self.params, scores)

    @cached_property
    def seen(self) -> Floats:
        """The shares of the law below ``least`` and below ``last``."""
        return np.asarray(ndtr(self._score(np.array([self.least, self.last]))))

    @property
    def is_open(self) -> bool:
        return bool(self.seen[1] < _MOSTLY_SEEN)

    def _unseen(self, resid: Floats) -> Bools:
        """Whether each residual lies in a tail that the data do not show, and that matters."""
        early = (resid < self.least) & (resid > -np.inf) & (self.seen[0] > _NOTABLE_EARLY_SHARE)
        late = (resid > self.last) & self.is_open
        return np.asarray(late | early)

    def count_between(self, start: Floats, resid: Floats) -> tuple[Floats, Bools]:
        count = log_ndtr(-self._score(start))[:, None] - log_ndtr(-self._score(resid))
        return np.maximum(count, 0), np.asarray((resid > self.last).any(axis=1))

    def survival_between(self, start: Floats, resid: Floats) -> tuple[Floats, Bools]:
        cumulative_hazard = self.count_between(start, resid)[0]
        return np.exp(-cumulative_hazard), np.asarray(self._unseen(resid).any(axis=1))

    def hazard_between(self, start: Floats, resid: Floats) -> tuple[Floats, Bools]:
        """The hazard at each of ``resid``, on the scale of the residuals. ``start`` is not used."""
        hazard = np.exp(self.log_density(resid) - log_ndtr(-self._score(resid)))
        return hazard, np.asarray((self._unseen(resid) | (resid > self.last)).any(axis=1))

    def quantile(self, linear: Floats, given: Floats, q: float) -> tuple[Floats, Bools]:
        alive = log_ndtr(-self._score(self._resid(linear, given)))
        resid = self.resid_at(-ndtri_exp(alive + np.log1p(-q)))
        return np.exp(linear + resid), self._unseen(resid) | (resid > self.last)

    @cached_property
    def _areas(self) -> tuple[Floats, Floats]:
        """A grid of residuals, and the log of the area under the curve of times up to each."""
        grid = self.resid_at(np.linspace(*_AREA_SCORES, _AREA_POINTS))
        height = log_ndtr(-self._score(grid)) + grid  # the log of S(e) exp(e), as dt = exp(e) de
        rise = np.diff(height)  # between two points, the height is taken as exponential
        pieces = height[:-1] + np.log(np.diff(grid) * np.expm1(rise + 1e-300) / (rise + 1e-300))
        return grid, np.logaddexp.accumulate(np.append(grid[0], pieces))

    def restricted_mean(
        self, linear: Floats, given: Floats, tau: float | None
    ) -> tuple[Floats, Bools]:
        def area(resid: Floats) -> Floats:
            return np.exp(linear + np.minimum(np.interp(resid, *self._areas), resid))

        start = self._resid(linear, given)
        stop = self._resid(linear, tau or np.inf)
        gained = (area(np.maximum(start, stop)) - area(start)) / self._alive(linear, given)
        means = np.minimum(given, tau or np.inf) + gained
        outside = area(stop) - area(np.minimum(stop, self.last))
        return means, np.isnan(means) | (outside > _NOTABLE_AREA * area(stop))


def smooth_curves(law: ErrorLaw) -> dict[int, ResidualCurve]:
    """The curve of each stratum of a fitted law, by the stratum's code."""
    assert law.seen is not None
    parts = zip(law.strata.tolist(), law.location, law.scale, law.params, law.seen, strict=True)
    return {stratum: SmoothCurve.made(*each) for stratum, *each in parts}


def curves_of(point: Point, sample: Sample) -> dict[int, ResidualCurve]:
    """The law that a fit to these rows estimated, or else that of its residuals."""
    if point.law is not None:
        return smooth_curves(point.law)
    return stratum_curves(sample, sample.log_time - point.predict(sample.exog))
