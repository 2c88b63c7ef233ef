"""The Buckley-James iteration with a working correlation."""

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


def visits(sample: Sample) -> Ints:
    """Each row's place in its cluster: as given, or else its turn among the cluster's rows."""
    if sample.visit is not None:
        return sample.visit
    order, places = np.argsort(units := sample.units, kind="stable"), np.empty_like(units)
    places[order] = np.arange(len(units)) - np.searchsorted(units[order], units[order])
    return places


class GeeProblem(IteratedProblem):
    """Each step imputes by margin, and then regresses with the imputed residuals' correlation."""

    def __init__(self, sample: Sample, design: Floats, correlation: str) -> None:
        self.design, self.n_events = design, sample.n_events
        self.spread = float(np.std(sample.log_time)) or 1.0
        units, places = sample.units, visits(sample)
        self.order = order = np.lexsort((places, units))
        self._weights, laws = sample.shares[order], sample.laws[order]
        self._centre = float(np.median(sample.log_time))
        self.kernel = GeeSteps(
            np.ascontiguousarray(with_ones(design[order]).T), sample.log_time[order],
            sample.event[order].view(np.uint8), np.append(0, np.cumsum(np.bincount(units))),
            places[order], np.argsort(laws, kind="stable"),
            np.cumsum(np.unique(laws, return_counts=True)[1]), CORRELATIONS.index(correlation),
        )  # fmt: skip

    def start(self, coef: Floats | None) -> Solution:
        coef = np.zeros(self.design.shape[1]) if coef is None else coef
        return Solution(coef, np.zeros(0), 0 * coef, 0, 0, np.nan, True, 0, self._centre)

    def step(self, terms: Terms, at: Solution, tol: float) -> Solution:
        point = np.append(at.intercept, at.coef)
        if not self.kernel.iterate(self._weights, point, 0, 0, 1, False):
            raise ValueError("The columns are collinear once weighted by the working covariance.")
        loss = self.kernel.loss
        return replace(at, coef=point[1:], intercept=float(point[0]), loss=loss, objective=loss)

    def reweighted(self, weights: Floats, start: Floats, tol: float) -> Floats | None:
        """The intercept and slopes under other weights, if they soon settle or circle narrowly.

        The working covariance is the last step's. It does not matter to first order.
        """
        point, near = start.copy(), tol * self.spread
        narrow = self.spread / np.sqrt(self.n_events) / 2
        limit = min(200, 10**7 // len(weights) + 1)  # the kernel does not answer Ctrl-C
        return (
            point
            if self.kernel.iterate(weights[self.order], point, near, narrow, limit, True) > 0
            else None
        )
