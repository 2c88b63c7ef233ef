"""The Gehan loss."""

from __future__ import annotations

import numpy as np

from survaft._kernels.gehan import GehanKernel
from survaft._typing import Bools, Floats, Ints


class GehanLoss:
    """sum_i sum_j w_i w_j event_i (r_j - r_i)_+ within strata, with weights that sum to one."""

    def __init__(
        self, event: Bools, weights: Floats, strata: Ints | None = None, events_at_risk: bool = True
    ) -> None:
        self.weights = np.ascontiguousarray(weights, dtype=np.float64)
        runs = np.asarray(~event, dtype=np.intp) + (0 if strata is None else 2 * strata)
        counts = np.bincount(runs, minlength=2 * (runs.max() // 2 + 1))
        bounds = np.concatenate([[0], np.cumsum(counts)]).astype(np.intp)
        rows = np.argsort(runs, kind="stable")
        self.kernel = GehanKernel(self.weights, rows, bounds, events_at_risk)

    def value(self, resid: Floats) -> float:
        return self.kernel.value(np.ascontiguousarray(resid))

    def subgradient(self, resid: Floats) -> tuple[Floats, bool]:
        """A subgradient, and whether there is no other."""
        return self.kernel.subgradient(np.ascontiguousarray(resid))

    def tangent(self, resid: Floats) -> tuple[Floats, float]:
        return self.subgradient(resid)[0], 0.0
