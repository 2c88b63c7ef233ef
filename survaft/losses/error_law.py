"""A smooth law of errors: F(e) = Phi(g((e - location) / scale)), for an increasing spline g.

Its parameters are g(0), and the logarithm of g's slope near each knot. Equal slopes give a normal
law, and the penalty on their differences draws the law towards that.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from survaft._typing import Floats, Ints

N_SLOPES = 24
_FIRST_DIFFERENCES = 0.3
"""Their weight in the penalty, beside that of the second."""


class Basis(NamedTuple):
    knots: Floats
    pieces: Floats
    """By stretch, B-spline and power."""
    integral: Floats
    """From the slopes to the coefficients of the B-splines, less g(0)."""
    roughness: Floats
    """The penalty's matrix, on all the parameters."""


@cache
def basis() -> Basis:
    """Knots 0.2 apart at the centre, and wider out to 4.4. Saved laws rely on them."""
    from scipy.interpolate import BSpline

    knots = 1.2 * np.sinh(np.arange(-N_SLOPES // 2 - 3, N_SLOPES // 2 + 4) / 6)
    splines, inner = BSpline(knots, np.eye(N_SLOPES + 3), 3), knots[3:-3]
    powers = np.stack([splines(inner[:-1], k) / f for k, f in enumerate([1, 1, 2, 6])], axis=-1)
    pieces = np.array([powers[m, m : m + 4] for m in range(N_SLOPES)])
    # The two outer slopes are equal at each end, so that g goes on straight with no jolt.
    slopes = np.eye(N_SLOPES)[np.clip(np.arange(-1, N_SLOPES + 1), 0, N_SLOPES - 1)]
    steps = slopes * ((knots[4:-1] - knots[1:-4]) / 3)[:, None]
    integral = np.cumsum(np.pad(steps, [(1, 0), (0, 0)]), axis=0)
    first, second = (np.diff(np.eye(N_SLOPES + 1)[1:], k, axis=0) for k in (1, 2))
    roughness = second.T @ second + _FIRST_DIFFERENCES * first.T @ first
    return Basis(inner, pieces, integral - splines(0.0) @ integral, roughness)


def spline_coefficients(params: Floats) -> Floats:
    return params[..., :1] + np.exp(params[..., 1:]) @ basis().integral.T


def transform(params: Floats, z: Floats) -> tuple[Floats, Floats]:
    """g and its slope."""
    knots, pieces = basis()[:2]
    windows = np.lib.stride_tricks.sliding_window_view(spline_coefficients(params), 4)
    inside = np.clip(np.nan_to_num(z), knots[0], knots[-1])
    stretch = np.searchsorted(knots[1:-1], inside, "right")
    a, t = np.einsum("mr,mrk->km", windows, pieces)[:, stretch], inside - knots[stretch]
    slope = a[1] + t * (2 * a[2] + 3 * t * a[3])
    return a[0] + t * (a[1] + t * (a[2] + t * a[3])) + (z - inside) * slope, slope


def inverse(params: Floats, scores: Floats) -> Floats:
    """The z at which g reaches these values."""
    grid = np.linspace(-1, 1, 400) * basis().knots[-1]
    z = np.interp(scores, transform(params, grid)[0], grid)
    for _ in range(4):
        value, slope = transform(params, z)
        z = z + (scores - value) / slope
    return z


@dataclass(frozen=True)
class ErrorLaw:
    """The arrays have an entry, or a row, for each of the ``strata``."""

    strata: Ints
    location: Floats
    scale: Floats
    params: Floats
    smoothing: float
    seen: Floats | None = None
    """The residuals' least and largest finite ends, and where late entry stops mattering."""
    llf: float = np.nan
    df: float = np.nan
    """The effective number of the parameters."""

    def moved(self, shift: Any) -> ErrorLaw:
        seen = None if self.seen is None else self.seen + np.reshape(shift, (-1, 1))
        return replace(self, location=self.location + shift, seen=seen)

    @property
    def in_far_tail(self) -> bool:
        """Whether a law puts nearly all its mass before the events, as only late entry allows."""
        return bool(self.params[:, 0].max() > 3)

    @property
    def has_plateau(self) -> bool:
        """Whether a law's g nearly stops rising, by a factor of 50 from its steepest."""
        return bool(np.ptp(self.params[:, 1:], axis=1).max() > 4)

    @property
    def roughness(self) -> float:
        if self.smoothing == np.inf:
            return 0.0
        centred = self.params - self.params[:, 1:2]
        return float(np.sum(centred @ basis().roughness * centred))
