"""Repeating a finished fit on a resample."""

from __future__ import annotations

from dataclasses import dataclass

from survaft._typing import Bools
from survaft.data.sample import Sample
from survaft.data.scaling import DependentColumnError
from survaft.estimators.base import Estimator
from survaft.selection.pilots import learn_weights
from survaft.selection.refit import widen
from survaft.solvers.path import PathSolver, PathSpec
from survaft.solvers.plain import fit_plain
from survaft.solvers.point import Point


@dataclass(frozen=True)
class PlainRefitter:
    """A plain fit, on the ``chosen`` columns if given.

    A resample with fewer than ``n_rows`` rows is checked first, since it may have lost all the
    events of a rare level.
    """

    estimator: Estimator
    start: Point
    n_rows: int
    chosen: Bools | None = None

    def __call__(self, resample: Sample) -> Point | None:
        """Fit the resample, or return None if it has no unique fit or does not converge."""
        if self.chosen is not None:
            resample = resample.with_columns(self.chosen)
        if len(resample.merged) < self.n_rows and not self.estimator.is_identified(resample):
            return None
        try:
            point = fit_plain(
                self.estimator, resample, self.start.coef, self.estimator.resample_tol
            )
        except DependentColumnError:
            return None
        if not point.converged:
            return None
        return point if self.chosen is None else widen(point, self.chosen, 0.0)


@dataclass(frozen=True)
class PenalizedRefitter:
    """A fit at the same alpha, with any pilot fitted again."""

    spec: PathSpec
    start: Point

    def __call__(self, resample: Sample) -> Point | None:
        """Fit the resample, or return None if the fit does not converge."""
        solver = PathSolver(learn_weights(self.spec, resample), resample)
        (point,) = solver.solve([self.start.alpha], self.start.coef)
        return point if point.converged else None
