"""The Buckley-James iteration with a working correlation (Chiou, Kim and Yan, 2014).

A step imputes the censored residuals within each margin, giving e, and estimates a cluster's
working covariance V from them. With Z = V^-1 X and the weights W, it adds (Z'WX)^-1 Z'We to b.
``_kernels/gee.pyx`` takes the steps, and ``fixed_point.py`` decides when they have ended.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft._kernels.gee import GeeSteps
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.data.scaling import with_ones
from survaft.penalties.terms import Terms
from survaft.solvers.base import Solution
from survaft.solvers.fixed_point import IteratedProblem

CORRELATIONS = ("independence", "exchangeable", "ar1", "unstructured")
"""The working correlations, in the order in which the kernel numbers them."""
_MAX_RESAMPLE_STEPS = 200
"""A resample that has not settled after so many steps is left to a full fit."""
_MAX_ROW_STEPS = 10**7
"""The limit on rows times steps in one call, since the kernel does not answer Ctrl-C."""


def visits(sample: Sample) -> Ints:
    """Return each row's place in its cluster: as given, or else its turn among those rows."""
    if sample.visit is not None:
        return sample.visit
    units = sample.units
    order = np.argsort(units, kind="stable")
    places = np.empty_like(units)
    places[order] = np.arange(len(units)) - np.searchsorted(units[order], units[order])
    return places


class GeeProblem(IteratedProblem):
    """Each step imputes by margin, and then regresses with the imputed residuals' correlation.

    The kernel holds the rows in ``order``: by cluster, and then by visit. It takes no penalty.
    """

    def __init__(
        self, sample: Sample, design: Floats, correlation: str, *, max_iterations: int | None = None
    ) -> None:
        spread = float(np.std(sample.log_time)) or 1.0
        super().__init__(design, spread, sample.n_events, max_iterations)
        units = sample.units
        places = visits(sample)
        self.order = order = np.lexsort((places, units))
        self._weights = sample.shares[order]
        self._centre = float(np.median(sample.log_time))
        margins = sample.laws[order]
        self.kernel = GeeSteps(
            columns=np.ascontiguousarray(with_ones(design[order]).T),
            response=sample.log_time[order],
            event=sample.event[order].view(np.uint8),
            bounds=np.append(0, np.cumsum(np.bincount(units))),
            visit=places[order],
            by_margin=np.argsort(margins, kind="stable"),
            stops=np.cumsum(np.unique(margins, return_counts=True)[1]),
            kind=CORRELATIONS.index(correlation),
        )

    def start(self, coef: Floats | None) -> Solution:
        """Return a start at these slopes, or at zero, with the median log time as its intercept."""
        coef = np.zeros(self.design.shape[1]) if coef is None else coef
        return Solution(
            coef=coef,
            dual=np.zeros(0),
            score=0 * coef,
            loss=0,
            objective=0,
            gap=np.nan,
            converged=True,
            intercept=self._centre,
        )

    def step(self, terms: Terms, at: Solution, tol: float) -> Solution:
        point = np.append(at.intercept, at.coef)
        if not self.kernel.iterate(self._weights, point, near=0, narrow=0, limit=1, hold=False):
            raise ValueError("The columns are collinear once weighted by the working covariance.")
        loss = self.kernel.loss
        return replace(at, coef=point[1:], intercept=float(point[0]), loss=loss, objective=loss)

    def reweighted(self, weights: Floats, start: Floats, tol: float) -> Floats | None:
        """Return the intercept and slopes under other weights, or None if they do not soon settle.

        A cycle within half a rough standard error counts as settled. The working covariance is the
        last step's, since it does not matter to first order.
        """
        point = start.copy()
        n_steps = self.kernel.iterate(
            weights[self.order],
            point,
            near=tol * self.spread,
            narrow=self.spread / np.sqrt(self.n_events) / 2,
            limit=min(_MAX_RESAMPLE_STEPS, _MAX_ROW_STEPS // len(weights) + 1),
            hold=True,
        )
        return point if n_steps > 0 else None
