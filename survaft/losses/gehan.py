"""The Gehan loss, as a function of the residuals r = log(time) - Xb.

    L(r) = sum_i sum_j w_i w_j event_i (r_j - r_i)_+,

over the pairs within each stratum, with weights that sum to one. It is convex and piecewise linear,
and its gradient in b is Gehan's rank score. With equal weights, it is the loss of Cai, Huang and
Tian (2009) and of Suder and Molstad (2022). ``_kernels/gehan.pyx`` computes it by sorting.
"""

from __future__ import annotations

import numpy as np

from survaft._kernels.gehan import GehanKernel
from survaft._typing import Bools, Floats, Ints


class GehanLoss:
    """The Gehan loss of one set of rows.

    With ``events_at_risk`` false, an event is only ever the i of a pair, and never the j.
    """

    def __init__(
        self, event: Bools, weights: Floats, strata: Ints | None = None, events_at_risk: bool = True
    ) -> None:
        self.weights = np.ascontiguousarray(weights, dtype=np.float64)
        # The kernel takes the rows in runs: run 2s has the events of stratum s, and run 2s + 1 its
        # censored rows.
        runs = np.asarray(~event, dtype=np.intp) + (0 if strata is None else 2 * strata)
        counts = np.bincount(runs, minlength=2 * (runs.max() // 2 + 1))
        bounds = np.concatenate([[0], np.cumsum(counts)]).astype(np.intp)
        rows = np.argsort(runs, kind="stable")
        self.kernel = GehanKernel(self.weights, rows, bounds, events_at_risk)

    def value(self, resid: Floats) -> float:
        return self.kernel.value(np.ascontiguousarray(resid))

    def subgradient(self, resid: Floats) -> tuple[Floats, bool]:
        """Return a subgradient in the residuals, and whether it is the only one."""
        return self.kernel.subgradient(np.ascontiguousarray(resid))

    def tangent(self, resid: Floats) -> tuple[Floats, float]:
        """Return u and an offset such that the loss is at least offset + u'r at every r.

        The offset is zero, because the loss is positively homogeneous.
        """
        return self.subgradient(resid)[0], 0.0
