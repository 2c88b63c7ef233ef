"""Survival averaged over a sample's rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survaft._typing import Floats, Ints
from survaft.prediction.curve import ResidualCurve
from survaft.prediction.smooth import SmoothCurve

_MOST_STEPS = 4000


@dataclass(frozen=True)
class AverageCurve:
    """For each stratum: its residuals' curve, and its rows' linear predictors and shares."""

    parts: list[tuple[ResidualCurve, Floats, Floats]]

    @property
    def is_smooth(self) -> bool:
        return all(isinstance(curve, SmoothCurve) for curve, _, _ in self.parts)

    @classmethod
    def of(
        cls,
        curves: dict[int, ResidualCurve],
        linear: Floats,
        strata: Ints,
        weights: Floats,
        most: int,
    ) -> AverageCurve:
        """A stratum with over ``most`` rows keeps the means of so many runs of them."""
        order, parts = np.lexsort((linear, strata)), []
        for rows in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
            values, run = np.unique(linear[rows], return_inverse=True)
            if len(values) > most:
                run = run * most // len(values)
            shares = np.bincount(run, weights[rows])
            values = np.bincount(run, weights[rows] * linear[rows]) / shares
            parts.append((curves[strata[rows[0]]], values, shares / weights.sum()))
        return cls(parts)

    def survival(self, times: Floats) -> Floats:
        each = (w @ curve.survival_at(x, 0 * x, times)[0] for curve, x, w in self.parts)
        return np.minimum(sum(each, np.zeros(len(times))), 1)

    def rmst(self, tau: float) -> float:
        return float(sum(w @ curve.restricted_mean(x, 0 * x, tau)[0] for curve, x, w in self.parts))

    def quantile(self, q: float) -> float:
        """The first time by which a share q has had the event. Infinite if there is none."""
        edges = [
            x[[0, -1]] + curve.steps[[0, -1]] for curve, x, _ in self.parts if len(curve.steps)
        ]
        low, high = np.min(edges) - 1e-6, np.max(edges) + 1e-6
        for _ in range(9):
            grid = np.linspace(low, high, 17)
            reached = self.survival(np.exp(grid)) <= (1 - q) * (1 + 1e-12)
            if not reached.any():
                return np.inf
            low, high = grid[max(int(reached.argmax()) - 1, 0)], grid[reached.argmax()]
        return float(np.exp(high))

    def share_beyond(self, time: float) -> float:
        """Of the rows whose curve has ended, above zero, before this time."""
        times = np.array([time])
        return float(sum(w @ curve.survival_at(x, 0 * x, times)[1] for curve, x, w in self.parts))


def thinned(curve: ResidualCurve) -> ResidualCurve:
    """With few enough steps to keep one for each resample. It moves by about 1 in 8,000."""
    if len(curve.steps) <= _MOST_STEPS:
        return curve
    edges = np.linspace(0, len(curve.steps), _MOST_STEPS + 1).astype(np.intp)
    middles = (edges[:-1] + edges[1:]) // 2
    return ResidualCurve(curve.steps[middles], curve.survival[edges], curve.last)
