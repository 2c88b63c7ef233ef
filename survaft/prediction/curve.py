"""The Kaplan-Meier curve of exp(residual), and what it says about a subject's survival time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.losses.kaplan_meier import LawMaker, tail_mass

_HEAVY_TAIL = 0.05
"""A last event that inherits this much mass does not close the curve."""


@dataclass(frozen=True)
class ResidualCurve:
    """``survival[k]`` holds from ``steps[k - 1]`` up to ``steps[k]``, and is known up to ``last``.

    All on the log scale. Each method takes subjects' linear predictors and the times that they are
    known to have survived, and also returns where its answer reaches beyond ``last``.
    """

    steps: Floats
    survival: Floats
    last: float

    @classmethod
    def of(cls, sample: Sample, resid: Floats) -> ResidualCurve:
        law = LawMaker(sample)(resid)
        events = law.order[sample.event[law.order]]
        remaining = np.append(np.cumsum(law.jumps()[events][::-1])[::-1], 0) + law.tail_mass
        if not law.tail_mass and tail_mass(law, sample) > _HEAVY_TAIL:
            events, remaining = events[:-1], remaining[:-1]
        return cls(resid[events], np.minimum(remaining / remaining[0], 1), float(resid.max()))

    @property
    def is_open(self) -> bool:
        """Whether a share of the subjects that matters outlives the last event."""
        return bool(self.survival[-1] > 0.01)

    def _resid(self, linear: Floats, times: Floats | float) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(times) - linear

    def _at(self, resid: Floats) -> Floats:
        return self.survival[np.searchsorted(self.steps, resid + 1e-12, side="right")]

    def _alive(self, linear: Floats, given: Floats) -> Floats:
        alive = self._at(self._resid(linear, given))
        return np.where(alive > 0, alive, np.nan)

    def survival_at(self, linear: Floats, given: Floats, times: Floats) -> tuple[Floats, Bools]:
        resid = self._resid(linear[:, None], times)
        chance = np.minimum(self._at(resid) / self._alive(linear, given)[:, None], 1)
        return chance, np.asarray(
            ((resid > self.last) & self.is_open | np.isnan(chance)).any(axis=1)
        )

    def quantile(self, linear: Floats, given: Floats, q: float) -> tuple[Floats, Bools]:
        """The first time by which a share q has had the event, or NaN if the curve never says."""
        level = (1 - q) * self._alive(linear, given)
        step = np.searchsorted(-self.survival[1:], -level * (1 + 1e-12))
        times = np.exp(linear + np.append(self.steps, np.nan)[step])
        return times, np.isnan(times)

    def restricted_mean(
        self, linear: Floats, given: Floats, tau: float | None
    ) -> tuple[Floats, Bools]:
        """E min(T, tau). With no tau, each subject's horizon is where its curve stops."""
        edges = np.append(0, np.exp(self.steps - self.last))
        areas = np.append(0, np.cumsum(np.diff(edges) * self.survival[:-1]))

        def area(resid: Floats) -> Floats:
            step = np.searchsorted(self.steps, resid, side="right")
            return areas[step] + (np.exp(resid - self.last) - edges[step]) * self.survival[step]

        start = self._resid(linear, given)
        stop = np.full(len(linear), self.last) if tau is None else self._resid(linear, tau)
        gained = np.exp(linear + self.last) * (area(np.maximum(start, stop)) - area(start))
        means = np.minimum(given, tau or np.inf) + gained / self._alive(linear, given)
        beyond = self.survival[-1] > 0 if tau is None else (stop > self.last) & self.is_open
        return means, np.isnan(means) | beyond


def stratum_curves(sample: Sample, resid: Floats) -> dict[int, ResidualCurve]:
    if sample.strata is None:
        return {0: ResidualCurve.of(sample, resid)}
    responses = sample.with_columns(np.zeros(0, dtype=np.intp))
    order = np.argsort(sample.strata, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(sample.strata[order])) + 1)
    return {
        int(sample.strata[rows[0]]): ResidualCurve.of(responses.take(rows), resid[rows])
        for rows in groups
    }
