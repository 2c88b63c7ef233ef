"""From a model and a penalty to results: the steps that the verbs share."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np

from survaft._checks import check_number, listing
from survaft._options import Options
from survaft._runtime import single_blas_thread
from survaft.estimators.base import Estimator
from survaft.exceptions import ModelWarning
from survaft.fitting import cautions, estimates, misfit
from survaft.fitting.record import Estimate
from survaft.inference.rounding import rounding_matters
from survaft.models.model_data import ModelData
from survaft.penalties.base import Penalty
from survaft.results.fit import FitResults
from survaft.results.path import PathResults, Refitter
from survaft.scoring.screening import Screen
from survaft.selection.cross_validation import Memo
from survaft.selection.pilots import learn
from survaft.solvers.path import PathSolver, PathSpec
from survaft.solvers.point import Point

ResultsT = TypeVar("ResultsT", bound=FitResults, covariant=True)
"""The class of a model's single fits, for type checkers. It must match ``_results_class``."""


class FittingSteps(ModelData, Generic[ResultsT]):
    """With the hooks that a model may override."""

    _default_cov_type: ClassVar[str] = "sandwich"
    _results_class: ClassVar[type[FitResults]] = FitResults

    def _arguments(self) -> dict[str, Any]:
        """The constructor's own, which make this model again from its data."""
        raise NotImplementedError

    def _with_solver(self, solver: str | None) -> Estimator:
        if solver is not None:
            raise ValueError(f"{type(self).__name__} has only its default solver; got {solver!r}.")
        return self._estimator

    def _doubts(self, estimator: Estimator) -> tuple[str, ...]:
        """Anything in the data that undermines this model."""
        return ()

    def _data_notes(self, estimator: Estimator) -> tuple[str, ...]:
        """What every verb says about the formula and the data."""
        clumps = cautions.clumped_times(self.data.sample)
        return (*self.data.schema.notes, *clumps, *self._doubts(estimator))

    def _cautions(self, estimator: Estimator) -> tuple[str, ...]:
        texts = self._data_notes(estimator)
        return tuple(cautions.caution(text, ModelWarning)[0] for text in texts)

    def _finish(self, estimate: Estimate) -> ResultsT:
        estimate = replace(estimate, notes=self._cautions(estimate.estimator) + estimate.notes)
        results = self._results_class(self, misfit.with_constancy(estimate, self.data))
        return cast(ResultsT, results)

    def _refitter(self, penalty: Penalty, spec: PathSpec) -> Refitter:
        return partial(self._penalized_results, penalty, spec)

    def _spec(
        self,
        penalty: Penalty,
        standardize: bool,
        tol: float | None,
        solver: str | None,
        *,
        warn: bool = True,
        screen: Screen | None = None,
        memo: Memo | None = None,
    ) -> PathSpec:
        """Bind a penalty to the columns, check those that it leaves free, and learn its weights."""
        estimator, sample = self._with_solver(solver), self.data.sample
        tol = estimator.default_tol if tol is None else check_number("tol", tol, 0, 1)
        bound = penalty.bind(self.data.schema.design.columns)
        spec = PathSpec(estimator, bound, bound.terms, bool(standardize), tol, screen)
        free = estimates.free_columns(spec, sample)
        unbounded = estimates.find_unbounded(estimator, sample, self._columns, free)
        spec = learn(replace(spec, coarse=rounding_matters(estimator, sample)), sample, memo)
        if warn:
            cautions.caution_unbounded(self._columns, unbounded)
            self._cautions(spec.estimator)
            cautions.caution_coarse(spec.coarse, True)
        return spec

    def _path_results(self, penalty: Penalty, spec: PathSpec, points: list[Point]) -> PathResults:
        failed = [float(f"{point.alpha:.4g}") for point in points if not point.converged]
        faults = (point.fault for point in points)
        cautions.caution_unconverged(bool(failed), f"the fits at alpha {listing(failed)}", faults)
        return PathResults(self, penalty, spec, self._refitter(penalty, spec), points)

    @single_blas_thread()
    def _plain_results(
        self, estimator: Estimator, options: Options, method: str | None = None
    ) -> ResultsT:
        options = options.with_default(self._default_cov_type)
        estimate = estimates.plain_estimate(estimator, self.data.sample, self.data.labels, options)
        return self._finish(replace(estimate, method=method))

    @single_blas_thread()
    def _penalized_results(
        self,
        penalty: Penalty,
        spec: PathSpec,
        alpha: float,
        near: Point | None,
        refit: bool,
        options: Options,
    ) -> ResultsT:
        """The results at ``alpha``, solved from a nearby point unless that is the one."""
        sample, point = self.data.sample, near
        options = options.with_default(self._default_cov_type if refit else "none")
        if point is None or point.alpha != alpha:
            # A fixed lambda2, or an excluded column, is still there at alpha = 0.
            if alpha == 0 and np.isfinite(spec.terms.l1).all() and spec.penalty.vanishes_at_zero:
                return self._plain_results(spec.estimator, options)
            start = None if near is None else near.coef
            (point,) = PathSolver(spec, sample).solve([max(alpha, 1e-300)], start)
        if refit:
            cautions.caution_unconverged(not point.converged, "the fit that selected the columns")
            estimate = estimates.refitted_estimate(spec, sample, self.data.labels, point, options)
        else:
            estimate = estimates.penalized_estimate(spec, sample, self._columns, point, options)
        return self._finish(estimate.of_penalty(penalty, spec))
