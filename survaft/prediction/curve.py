"""The Kaplan-Meier curve of exp(residual), and what it says about a subject's survival time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.losses.kaplan_meier import LawMaker, law_rows, tail_mass
from survaft.losses.risk_sets import RiskSets

_HEAVY_TAIL = 0.05
"""A last event that inherits this much mass does not close the curve."""
_ENOUGH_AT_RISK, _NOTABLE_HAZARD = 10, 0.1


@dataclass(frozen=True)
class ResidualCurve:
    """``survival[k]`` holds from ``steps[k - 1]`` up to ``steps[k]``, and is known up to ``last``.

    All on the log scale. Each method takes subjects' linear predictors and the times that they are
    known to have survived, and also returns where its answer reaches beyond ``last``.
    """

    steps: Floats
    survival: Floats
    last: float
    first: float = -np.inf
    """With late entries: below this, too few were at risk to measure a hazard that matters."""
    hazard: Floats | None = None
    """With start-stop rows: Nelson and Aalen's expected events, beside ``survival``."""

    @classmethod
    def of(cls, sample: Sample, resid: Floats) -> ResidualCurve:
        if sample.span is not None:
            return cls._after_entry(
                RiskSets(sample, resid), sample.copies[sample.span[:, 0] == 0].sum()
            )
        law = LawMaker(sample)(resid)
        events = law.order[sample.event[law.order]]
        remaining = np.append(np.cumsum(law.jumps()[events][::-1])[::-1], 0) + law.tail_mass
        if not law.tail_mass and tail_mass(law, sample) > _HEAVY_TAIL:
            events, remaining = events[:-1], remaining[:-1]
        return cls(resid[events], np.minimum(remaining / remaining[0], 1), float(resid.max()))

    @classmethod
    def _after_entry(cls, sets: RiskSets, from_zero: float) -> ResidualCurve:
        deaths = np.bincount(sets.tie_start, sets.weights * sets.event, len(sets.resid))
        at = np.flatnonzero(deaths)
        steps, jumps = sets.resid[at], np.minimum(deaths[at] / sets.at_risk[at], 1)
        hazard = np.append(0, np.cumsum(jumps))
        # A risk set that dies out must not end the curve of those who enter later.
        final = sets.tie_stop[at] == len(deaths)
        falls = np.where((jumps > 1 - 1e-9) & ~final, np.exp(-1), 1 - jumps)
        survival = np.append(1, np.cumprod(falls))
        if final.any() and survival[-1] < 1e-9 and survival[-2] > _HEAVY_TAIL:
            survival[-1] = survival[-2]
        at_risk = sets.n_at_risk
        enough = min(_ENOUGH_AT_RISK, at_risk.max() / 2)
        first = float(sets.resid[np.argmax(at_risk >= enough)])
        near = hazard[np.searchsorted(steps, first + np.log(2))]
        matters = from_zero < enough and near > _NOTABLE_HAZARD
        return cls(steps, survival, float(sets.resid[-1]), first if matters else -np.inf, hazard)

    def moved(self, shift: float) -> ResidualCurve:
        ends = {"first": self.first + shift, "last": self.last + shift}
        return replace(self, steps=self.steps + shift, **ends)  # type: ignore[arg-type]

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
        return self.survival_between(
            self._resid(linear, given), self._resid(linear[:, None], times)
        )

    def count_between(self, start: Floats, resid: Floats) -> tuple[Floats, Bools]:
        """From each subject's log clock at ``start`` to those in its row of ``resid``."""
        assert self.hazard is not None
        before, after = (
            self.hazard[np.searchsorted(self.steps, each + 1e-12, side="right")]
            for each in (start, resid)
        )
        return np.maximum(after - before[:, None], 0), np.asarray((resid > self.last).any(axis=1))

    def survival_between(self, start: Floats, resid: Floats) -> tuple[Floats, Bools]:
        alive = self._at(start)
        chance = np.minimum(self._at(resid) / np.where(alive > 0, alive, np.nan)[:, None], 1)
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
    if sample.span is not None:
        sample = sample.on_clock(resid)
        resid = sample.log_time
    if sample.strata is None and sample.margin is None:
        return {0: ResidualCurve.of(sample, resid)}
    responses, laws = replace(sample, exog=sample.exog[:, :0], strata=None), sample.laws
    return {
        int(laws[rows[0]]): ResidualCurve.of(responses.take(rows), resid[rows])
        for rows in law_rows(sample)
    }
