"""Normal intervals, and their allowance for few clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri, stdtr, stdtrit

from survaft._checks import check_number
from survaft._typing import Floats
from survaft.data.sample import Sample

_FEWEST_CLUSTERS = 4
"""With fewer, the allowance would have no limit. Such a fit warns of its errors anyway."""
_EDGE = 1e-9
"""A share this near to 0 or 1 has no usable logit, and its interval gets no width."""


def critical_z(alpha: float) -> float:
    """The number of standard errors on each side of an interval of level 1 - ``alpha``."""
    return float(ndtri(1 - check_number("alpha", alpha, 0, 1) / 2))


def logit_limits(share: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """share -/+ reach, taken on the logit scale, so that the limits stay within 0 and 1."""
    inside = np.clip(share, _EDGE, 1 - _EDGE)
    step = np.where(share == inside, reach / (inside * (1 - inside)), 0)
    return expit(logit(inside) - step), expit(logit(inside) + step)


@dataclass(frozen=True)
class ClusterAllowance:
    """How resampled errors are widened when they rest on this effective ``count`` of clusters.

    With G clusters in two arms, resampling understates the variance of a difference by about
    (G - 2) / (G + 2): once because each arm's mean is estimated, and once because random weights
    that sum to a constant vary less than counts do. What is left of the noise in the error is
    allowed for by Student's t on G - 2 degrees of freedom. Independent rows have an infinite count.

    This allowance is our own. benchmarks/misfit.py measures the coverage that it gives.
    """

    count: float = np.inf

    @classmethod
    def of(cls, sample: Sample) -> ClusterAllowance:
        """The allowance for a sample's effective number of clusters."""
        return cls().at_most(sample.effective_units) if sample.is_clustered else cls()

    def at_most(self, count: float) -> ClusterAllowance:
        """The allowance for ``count`` clusters, if those are fewer than this one's."""
        return ClusterAllowance(float(max(min(self.count, count), _FEWEST_CLUSTERS)))

    @property
    def error_factor(self) -> float:
        """The factor on a resampled error: sqrt((G + 2) / (G - 2))."""
        return float(np.sqrt((1 + 2 / self.count) / (1 - 2 / self.count)))

    def critical(self, alpha: float) -> float:
        """The number of widened errors on each side of an interval of level 1 - ``alpha``."""
        normal = critical_z(alpha)
        return normal if self.count == np.inf else float(stdtrit(self.count - 2, 1 - alpha / 2))

    def pvalue(self, statistic: Floats) -> Floats:
        """The two-sided p-value of a ``statistic`` that is an estimate over its widened error."""
        size = -np.abs(statistic)
        return np.asarray(2 * (ndtr(size) if self.count == np.inf else stdtr(self.count - 2, size)))

    def stretch(self, alpha: float) -> float:
        """The factor by which an interval is wider than a normal one from the resamples."""
        return self.error_factor * self.critical(alpha) / critical_z(alpha)

    def stretched(self, estimate: Floats, limit: Floats, top: float, alpha: float) -> Floats:
        """A limit from the resamples' quantiles, moved away from its estimate.

        That is done on a scale that keeps it between zero and ``top``. An end of the scale stays.
        """
        if self.count == np.inf:
            return limit
        factor = self.stretch(alpha)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if top == np.inf:
                moved = estimate * (limit / estimate) ** factor
            else:
                centre = logit(estimate / top)
                moved = top * expit(centre + factor * (logit(limit / top) - centre))
        return np.where(np.isnan(moved), limit, moved)
