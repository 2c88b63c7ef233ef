"""Pilot fits, from which adaptive penalties learn their weights."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.inference.identification import is_identified
from survaft.penalties.base import BoundPenalty
from survaft.penalties.terms import Terms
from survaft.solvers.path import PathSolver, PathSpec
from survaft.solvers.plain import fit_plain
from survaft.solvers.scaling import centre_columns


def learn(spec: PathSpec, sample: Sample) -> PathSpec:
    """The specification with its penalty's weights learnt from this sample."""
    penalty, terms = spec.penalty.learn(SamplePilots(spec, sample))
    return replace(spec, penalty=penalty, terms=terms)


@dataclass(frozen=True)
class SamplePilots:
    """Coefficients come back in the units that the penalty sees."""

    spec: PathSpec
    sample: Sample

    def _units(self) -> Floats:
        deviation = centre_columns(self.sample.exog, self.sample.weights, "C")[2]
        return deviation if self.spec.standardize else (deviation > 0).astype(float)

    def _with(self, terms: Terms) -> PathSpec:
        return replace(self.spec, penalty=BoundPenalty(terms), terms=terms)

    def plain(self, like: Terms) -> Floats | None:
        coef = self._units() * np.isfinite(like.l1)
        sample = self.sample.with_columns(coef > 0)
        if not is_identified(sample):
            return None
        fit = fit_plain(self.spec.estimator, sample)
        coef[coef > 0] *= fit.coef
        return coef if fit.converged else None

    def ridge(self, like: Terms) -> Floats:
        excluded = np.isinf(like.l1)
        terms = Terms(np.where(excluded, np.inf, 0.0), (like.sparse & ~excluded).astype(float))
        solver = PathSolver(self._with(terms), self.sample)
        *_, fit = solver.solve(solver.grid(3, 0.01))
        return fit.coef * self._units()
