"""A smooth law of errors: F(e) = Phi(g((e - location) / scale)), for an increasing spline g.

Its parameters are g(0), and the logarithm of g's slope near each knot. Equal slopes give a normal
law, and the penalty on their differences draws the law towards that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from survaft._typing import Floats, Ints

N_SLOPES = 24
"""The number of cubic pieces in g, and of its free slopes. Saved laws rely on it."""
_FIRST_DIFFERENCES = 0.3
"""The penalty's weight on the first differences of the log slopes; the second have weight 1.

Second differences alone would leave a steady trend in the log slopes free, so that heavy smoothing
would not lead to the normal law. The value is our own empirical choice: more draws a skewed law
harder towards the normal.
"""
_FAR_TAIL_SCORE = 3
"""If g(0) is above this normal score, under 0.14% of the law lies beyond the middle knot."""
_PLATEAU_LOG_RATIO = 4
"""A range of log slopes that marks a plateau: e^4 is about 55. It is an empirical choice.

A plateau brings extra checks of the fit, which a lower value would also run on merely skewed laws.
"""
_INVERSE_GRID_POINTS = 400
_INVERSE_NEWTON_STEPS = 4
"""Interpolation on the grid starts so near the root that a few steps reach rounding error."""


class Basis(NamedTuple):
    """The cubic B-spline basis of g, which all laws share."""

    knots: Floats
    pieces: Floats
    """``pieces[m, r, k]`` multiplies (z - knots[m])^k in the r-th B-spline of piece m."""
    integral: Floats
    """The matrix that maps the slopes to the B-spline coefficients of g - g(0)."""
    roughness: Floats
    """The penalty's matrix, on all the parameters."""


@cache
def basis() -> Basis:
    """Build the basis, with knots 0.2 apart at the centre and wider out to 4.4.

    Saved laws hold only their parameters, so these knots may not change.
    """
    from scipy.interpolate import BSpline

    knots = 1.2 * np.sinh(np.arange(-N_SLOPES // 2 - 3, N_SLOPES // 2 + 4) / 6)
    splines = BSpline(knots, np.eye(N_SLOPES + 3), 3)
    inner = knots[3:-3]
    # Taylor coefficients at the left end of each piece: the k-th derivative over k factorial.
    powers = np.stack([splines(inner[:-1], k) / f for k, f in enumerate([1, 1, 2, 6])], axis=-1)
    pieces = np.array([powers[m, m : m + 4] for m in range(N_SLOPES)])
    # The two outer slopes are equal at each end, so that g has no curvature where it
    # joins its straight continuation.
    slopes = np.eye(N_SLOPES)[np.clip(np.arange(-1, N_SLOPES + 1), 0, N_SLOPES - 1)]
    steps = slopes * ((knots[4:-1] - knots[1:-4]) / 3)[:, None]
    integral = np.cumsum(np.pad(steps, [(1, 0), (0, 0)]), axis=0)
    first, second = (np.diff(np.eye(N_SLOPES + 1)[1:], k, axis=0) for k in (1, 2))
    roughness = second.T @ second + _FIRST_DIFFERENCES * first.T @ first
    return Basis(inner, pieces, integral - splines(0.0) @ integral, roughness)


def spline_coefficients(params: Floats) -> Floats:
    """Return the B-spline coefficients of g, for one law's parameters or a row for each law."""
    return params[..., :1] + np.exp(params[..., 1:]) @ basis().integral.T


def transform(params: Floats, z: Floats) -> tuple[Floats, Floats]:
    """Return g(z) and its slope. Beyond the outer knots, g is a straight line."""
    knots, pieces = basis()[:2]
    windows = np.lib.stride_tricks.sliding_window_view(spline_coefficients(params), 4)
    inside = np.clip(np.nan_to_num(z), knots[0], knots[-1])
    piece = np.searchsorted(knots[1:-1], inside, "right")
    # Within its piece, g is a[0] + a[1] t + a[2] t^2 + a[3] t^3.
    a = np.einsum("mr,mrk->km", windows, pieces)[:, piece]
    t = inside - knots[piece]
    slope = a[1] + t * (2 * a[2] + 3 * t * a[3])
    return a[0] + t * (a[1] + t * (a[2] + t * a[3])) + (z - inside) * slope, slope


def inverse(params: Floats, scores: Floats) -> Floats:
    """Return the z at which g reaches these normal scores, by Newton's method."""
    grid = np.linspace(-1, 1, _INVERSE_GRID_POINTS) * basis().knots[-1]
    z = np.interp(scores, transform(params, grid)[0], grid)
    for _ in range(_INVERSE_NEWTON_STEPS):
        value, slope = transform(params, z)
        z = z + (scores - value) / slope
    return z


@dataclass(frozen=True)
class ErrorLaw:
    """A fitted law of errors. Its arrays have an entry, or a row, for each of the ``strata``."""

    strata: Ints
    location: Floats
    scale: Floats
    params: Floats
    """g(0), and then the ``N_SLOPES`` log slopes."""
    smoothing: float
    """The weight of the roughness penalty. Infinity gives the normal law."""
    seen: Floats | None = None
    """The range of residuals that the data show, in three columns.

    They are the least finite end of any row's interval, the largest, and the residual before which
    late entry hides the law. The third is minus infinity if little of the law is hidden.
    """
    llf: float = np.nan
    """The log-likelihood of the fit, without the penalty."""
    df: float = np.nan
    """The effective number of the parameters."""

    def moved(self, shift: Floats | float) -> ErrorLaw:
        """Return the law of the errors plus ``shift``: one number, or one for each stratum."""
        seen = None if self.seen is None else self.seen + np.reshape(shift, (-1, 1))
        return replace(self, location=self.location + shift, seen=seen)

    @property
    def in_far_tail(self) -> bool:
        """Whether a law puts nearly all its mass before the events, as only late entry allows."""
        return bool(self.params[:, 0].max() > _FAR_TAIL_SCORE)

    @property
    def has_plateau(self) -> bool:
        """Whether a law's g nearly stops rising, by a factor of 50 from its steepest."""
        return bool(np.ptp(self.params[:, 1:], axis=1).max() > _PLATEAU_LOG_RATIO)

    @property
    def roughness(self) -> float:
        """The quadratic penalty on the log slopes, summed over strata, before its weight."""
        if self.smoothing == np.inf:
            return 0.0
        centred = self.params - self.params[:, 1:2]
        return float(np.sum(centred @ basis().roughness * centred))
