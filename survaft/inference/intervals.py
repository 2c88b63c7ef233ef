"""Normal intervals."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit, ndtri

from survaft._checks import check_number
from survaft._typing import Floats


def critical_z(alpha: float) -> float:
    """The standard errors on each side of an interval of level 1 - ``alpha``."""
    return float(ndtri(1 - check_number("alpha", alpha, 0, 1) / 2))


def logit_limits(share: Floats, reach: Floats) -> tuple[Floats, Floats]:
    """share -/+ reach, taken on the logit scale, so that the limits stay within 0 and 1."""
    inside = np.clip(share, 1e-9, 1 - 1e-9)
    step = np.where(share == inside, reach / (inside * (1 - inside)), 0)
    return expit(logit(inside) - step), expit(logit(inside) + step)
