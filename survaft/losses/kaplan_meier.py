"""The Kaplan-Meier distribution of a sample's residuals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft._kernels.residual_law import ResidualLaw
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample

_NORMAL_QUARTILE = 0.6744897501960817


class LawMaker:
    """Makes the law of one sample's residuals again and again, reusing their last order."""

    def __init__(self, sample: Sample, tie_width: float = 1e-9) -> None:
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
    """The rows of each stratum or margin."""
    order = np.argsort(laws := sample.laws, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(laws[order])) + 1)


def expected_by_law(sample: Sample, resid: Floats, values: Floats) -> Floats:
    """Each row's expectation of a function with these values at the residuals."""
    out, responses = np.empty(len(sample)), replace(sample, exog=sample.exog[:, :0])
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
    """Each row's jump, and the mass that censoring leaves on the last time."""
    law = LawMaker(sample, tie_width=1e-13)(sample.observed)
    return law.jumps() if efron else law.jumps() * sample.event, tail_mass(law, sample)


def robust_scale(law: ResidualLaw) -> tuple[float, bool]:
    """The median absolute deviation, scaled to the standard deviation of a normal law.

    It is zero when one value has half the mass. The mean absolute deviation then takes its place,
    and the second result is true.
    """
    _, median, mean = law.deviations()
    if median > 1e-6 * mean:
        return median / _NORMAL_QUARTILE, False
    return mean * float(np.sqrt(np.pi / 2)), True


def least_scale(sample: Sample, n_columns: int) -> float:
    """A fit that can pass through half the events would otherwise drive the scale to zero."""
    spread = sample.std(sample.log_time) or 1.0
    return spread * (0.05 if 2 * n_columns > sample.n_events else 1e-8)
