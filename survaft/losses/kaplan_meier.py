"""The Kaplan-Meier distribution of a sample's residuals, and its robust scale.

With the rows in order of residual, an event i has the mass S_i w_i / (the weight at risk at i),
where S_i is the mass that earlier rows have left. The largest residual counts as an event, which is
Efron's tail correction, so the masses sum to one. Buckley-James regression takes expectations under
this law. Stute's weights are the masses when the residuals are the log times themselves.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft._kernels.residual_law import ResidualLaw
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample

_NORMAL_QUARTILE = 0.6744897501960817
"""The median absolute deviation of the standard normal law."""
_RESIDUAL_TIE_WIDTH = 1e-9
"""Residuals this close, as a share of the range of log times, are tied.

An exact fit ties residuals only up to its numerical error, which must not decide their order.
"""
_TIME_TIE_WIDTH = 1e-13
"""The same share for observed log times, which carry only rounding error."""
_ZERO_DEVIATION = 1e-6
"""A median absolute deviation below this share of the mean one is zero but for numerical error."""
_SCALE_FLOOR_WIDE = 0.05
"""The least scale, in standard deviations of log time, when columns exceed half the events.

It is our own rule, with an empirical value. A higher floor makes a robust loss more like least
squares, and a lower one lets the fit come nearer to interpolating the events.
"""
_SCALE_FLOOR = 1e-8
"""The least scale otherwise, in the same unit. It only prevents a division by zero."""


class LawMaker:
    """Makes the Kaplan-Meier law of one sample's residuals, for one fit after another.

    Each sort starts from the last order, which is nearly right when the fit has moved little.
    """

    def __init__(self, sample: Sample, tie_width: float = _RESIDUAL_TIE_WIDTH) -> None:
        self.event = np.ascontiguousarray(sample.event).view(np.uint8)
        self.weights = sample.shares
        self._order: Ints = np.arange(len(sample), dtype=np.intp)
        self._tie_width = tie_width * (float(np.ptp(sample.observed)) or 1.0)

    def __call__(self, resid: Floats) -> ResidualLaw:
        resid = np.ascontiguousarray(resid)
        law = ResidualLaw(resid, self.event, self.weights, self._order, self._tie_width)
        self._order = law.order
        return law


def law_rows(sample: Sample) -> list[Ints]:
    """Return the rows of each group with an error law of its own: a stratum, or a margin."""
    laws = sample.laws
    order = np.argsort(laws, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(laws[order])) + 1)


def expected_by_law(sample: Sample, resid: Floats, values: Floats) -> Floats:
    """Return each row's expectation of a function that has these ``values`` at the residuals.

    An event keeps its value. A censored row gets the mean over the larger residuals, under the
    Kaplan-Meier law of its own group.
    """
    out = np.empty(len(sample))
    responses = replace(sample, exog=sample.exog[:, :0])
    for rows in law_rows(sample):
        out[rows] = LawMaker(responses.take(rows))(resid[rows]).expect(values[rows])
    return out


def tail_mass(law: ResidualLaw, sample: Sample) -> float:
    """The mass that censored rows hand to the largest residual, whether or not it is an event.

    One last event takes the curve to zero from any height, and says as little as a censoring does.
    """
    last = law.order[-1]
    return law.tail_mass or max(float(law.jumps()[last] - sample.shares[last]), 0.0)


def kaplan_meier_jumps(sample: Sample, efron: bool) -> tuple[Floats, float]:
    """Return each row's Kaplan-Meier mass, and the mass that censoring leaves on the last time.

    A censored row at the last time keeps its mass only with ``efron``.
    """
    law = LawMaker(sample, tie_width=_TIME_TIE_WIDTH)(sample.observed)
    jumps = law.jumps() if efron else law.jumps() * sample.event
    return jumps, tail_mass(law, sample)


def robust_scale(law: ResidualLaw) -> tuple[float, bool]:
    """The median absolute deviation, scaled to the standard deviation of a normal law.

    It is zero when one value has half the mass. The mean absolute deviation then takes its place,
    and the second result is true.
    """
    _, median, mean = law.deviations()
    if median > _ZERO_DEVIATION * mean:
        return median / _NORMAL_QUARTILE, False
    # The mean absolute deviation of the standard normal law is sqrt(2 / pi).
    return mean * float(np.sqrt(np.pi / 2)), True


def least_scale(sample: Sample, n_columns: int) -> float:
    """Return the floor on the robust scale of a fit with this many columns.

    A fit that can pass through half the events would otherwise drive the scale to zero.
    """
    spread = sample.std(sample.log_time) or 1.0
    is_wide = 2 * n_columns > sample.n_events
    return spread * (_SCALE_FLOOR_WIDE if is_wide else _SCALE_FLOOR)
