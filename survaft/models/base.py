"""What every model shares: its data, and the four verbs."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from survaft._checks import check_choice, check_count, check_number, listing
from survaft._runtime import single_blas_thread, with_progress
from survaft._typing import Bools, Floats
from survaft.data.dataset import Dataset, FormulaInput
from survaft.exceptions import ConvergenceWarning, InferenceWarning, UnboundedEstimateWarning, warn
from survaft.inference.identification import check_identified
from survaft.inference.sandwich import sandwich_covariance
from survaft.penalties.base import Penalty, as_penalty
from survaft.penalties.separable import ElasticNet
from survaft.results.cv import CVResults
from survaft.results.estimate import Covariance, Estimate
from survaft.results.fit import FitResults
from survaft.results.path import PathResults
from survaft.selection.criteria import Criterion
from survaft.selection.cross_validation import Candidate, cross_validate
from survaft.selection.folds import make_splits
from survaft.solvers.base import Estimator
from survaft.solvers.path import PathPoint, PathSolver, PathSpec
from survaft.solvers.plain import PlainFit


class Model:
    """The base of all models. A subclass sets ``data`` and ``_estimator`` in its constructor."""

    data: Dataset
    _estimator: Estimator
    _criteria: ClassVar[dict[str, Criterion]]
    """Cross-validation criteria by name, the default first."""

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, subset: Any = None, eval_env: Any = 0, **options: Any
    ) -> Self:
        """Make the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            A patsy formula with ``Surv(time, event)`` on the left. On the right, ``.`` stands for
            every column that is not otherwise used.
        data : DataFrame
        subset : boolean mask or index labels, optional
        eval_env : int or dict
            Where to find names that are not columns: this many frames above the caller, or here.
        **options
            As for the constructor. Weights, clusters and strata may be column names.
        """
        scope = eval_env
        if not isinstance(eval_env, Mapping):
            frame = sys._getframe(check_count("eval_env", eval_env, 0) + 1)
            scope = ChainMap(frame.f_locals, frame.f_globals)
        constructor: Any = cls
        return constructor(None, None, FormulaInput(formula, data, subset, scope), **options)

    def __repr__(self) -> str:
        rows, columns = self.data.sample.exog.shape
        return f"<{self.title} model: {rows} rows, {columns} columns>"

    @property
    def title(self) -> str:
        raise NotImplementedError

    @property
    def formula(self) -> str | None:
        return self.data.schema.formula

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        return list(self.data.schema.design.columns.names)

    @property
    def endog_names(self) -> str:
        return self.data.schema.response_name

    @property
    def exog(self) -> Floats:
        """The design matrix of the rows used, read-only."""
        return _read_only(self.data.sample.exog)

    @property
    def endog(self) -> Floats:
        """The log times of the rows used, read-only."""
        return _read_only(self.data.sample.log_time)

    @property
    def event(self) -> Bools:
        """The event indicators of the rows used, read-only."""
        return _read_only(self.data.sample.event)

    @property
    def nobs(self) -> int:
        return len(self.data.sample)

    @single_blas_thread()
    def fit(self, cov_type: str = "sandwich") -> FitResults:
        """Fit with no penalty.

        Parameters
        ----------
        cov_type : {"sandwich", "none"}
        """
        check_choice("cov_type", cov_type, ["sandwich", "none"])
        sample, names = self.data.sample, self.exog_names
        unbounded = check_identified(sample, names)
        notes = self._warn_unbounded([names[j] for j in np.flatnonzero(unbounded)])
        fit = PlainFit(self._estimator, sample)
        solution = fit.solution
        notes += _warn_unconverged(not solution.converged, f"the fit (gap {solution.gap:.1e})")
        covariance = None
        if cov_type == "sandwich":
            parts = self._estimator.sandwich(sample, fit.whitening.design, solution.coef)
            matrix = fit.whitening.matrix
            matrix = matrix @ sandwich_covariance(sample, *parts) @ matrix.T
            if np.isnan(matrix).any() and not unbounded.any():
                notes += ("The data are too sparse for sandwich standard errors.",)
                warn(notes[-1], InferenceWarning)
            matrix[unbounded, :] = matrix[:, unbounded] = np.nan
            covariance = Covariance(cov_type, np.arange(len(names)), matrix)
        estimate = Estimate(
            fit.coef,
            solution.objective,
            solution.gap,
            solution.converged,
            solution.n_iter,
            covariance=covariance,
            notes=notes,
        )
        return FitResults(self, estimate)

    def fit_regularized(
        self,
        alpha: float,
        penalty: Penalty | str = "lasso",
        *,
        L1_wt: float | None = None,
        standardize: bool = True,
        tol: float = 1e-6,
    ) -> FitResults:
        """Minimize the loss plus a penalty of strength ``alpha``.

        Parameters
        ----------
        alpha : float
        penalty : Penalty or str
            A penalty object, or a name such as ``"lasso"``, ``"ridge"`` or ``"elastic_net"``.
        L1_wt : float, optional
            Short for ``penalty=ElasticNet(L1_wt)``, as in statsmodels.
        standardize : bool
            Penalize the coefficients of columns divided by their standard deviations. Results are
            in the data's units either way.
        tol : float
            The relative duality gap at which to stop.
        """
        alpha = check_number("alpha", alpha, 0, closed=True)
        if L1_wt is not None:
            if penalty not in ("lasso", "elastic_net"):
                raise ValueError("L1_wt is short for ElasticNet(L1_wt): give it or a penalty.")
            penalty = ElasticNet(check_number("L1_wt", L1_wt, 0, 1, closed=True))
        penalty = as_penalty(penalty)
        return self._penalized_results(penalty, self._spec(penalty, standardize, tol), alpha, None)

    @single_blas_thread()
    def fit_path(
        self,
        penalty: Penalty | str = "lasso",
        alphas: Any = None,
        n_alphas: int = 50,
        alpha_min_ratio: float | None = None,
        *,
        standardize: bool = True,
        tol: float = 1e-6,
        progress: bool | None = None,
    ) -> PathResults:
        """Fit a decreasing grid of alphas, each from the one before.

        Parameters
        ----------
        penalty, standardize, tol
            As for :meth:`fit_regularized`.
        alphas : array, optional
            By default, ``n_alphas`` values evenly spaced in the logarithm, from where the first
            penalized column enters down to ``alpha_min_ratio`` of that.
        n_alphas : int
        alpha_min_ratio : float, optional
            0.1 by default, and 1e-4 for ridge.
        progress : bool, optional
            Show a bar. By default, only at a terminal or in a notebook.
        """
        penalty = as_penalty(penalty)
        spec = self._spec(penalty, standardize, tol)
        solver = PathSolver(spec, self.data.sample)
        grid = _given_grid(alphas, n_alphas, alpha_min_ratio)
        grid = solver.grid(n_alphas, alpha_min_ratio) if grid is None else grid
        points = list(with_progress(solver.solve(grid), len(grid), "alphas", progress))
        return self._path_results(penalty, spec, points)

    @single_blas_thread()
    def fit_cv(
        self,
        penalty: Penalty | str | Sequence[Penalty | str] = "lasso",
        cv: Any = 5,
        *,
        repeats: int = 1,
        criterion: str | None = None,
        seed: Any = None,
        n_jobs: int | None = None,
        alphas: Any = None,
        n_alphas: int = 50,
        alpha_min_ratio: float | None = None,
        standardize: bool = True,
        tol: float = 1e-6,
        progress: bool | None = None,
    ) -> CVResults:
        """Choose alpha by cross-validation.

        All folds share the grid of the full data. Scaling is learnt inside each fold.

        Parameters
        ----------
        penalty : Penalty, str, or a list of them
            A list is tuned jointly with alpha, on the same folds.
        cv : int, "loo", array, splitter or DataFrame
            A number of random folds, stratified by event and keeping clusters whole;
            leave-one-out; a fold label for each row; a scikit-learn splitter, which is given the
            event indicator as y; or a validation frame.
        repeats : int
            Average over this many sets of random folds.
        criterion : str, optional
            The model's documentation lists its criteria.
        seed : int or Generator, optional
        n_jobs : int, optional
            Workers, as in joblib. The result does not depend on it.
        alphas, n_alphas, alpha_min_ratio, standardize, tol, progress
            As for :meth:`fit_path`.
        """
        criterion = next(iter(self._criteria)) if criterion is None else criterion
        check_choice("criterion", criterion, self._criteria)
        listed: Any = penalty if isinstance(penalty, (list, tuple)) else [penalty]
        penalties = [as_penalty(each) for each in listed]
        if not penalties:
            raise ValueError("The list of penalties is empty.")
        given = _given_grid(alphas, n_alphas, alpha_min_ratio)
        sample = self.data.sample
        rounds = make_splits(cv, self.data, repeats, np.random.default_rng(seed))
        candidates = []
        for each in penalties:
            spec = self._spec(each, standardize, tol)
            grid = given
            if grid is None:
                grid = PathSolver(spec, sample).grid(n_alphas, alpha_min_ratio)
            candidates.append(Candidate(spec, grid))
        curves = cross_validate(
            sample, candidates, rounds, self._criteria[criterion], n_jobs=n_jobs, progress=progress
        )
        failures = sum(curve.n_unconverged for curve in curves)
        _warn_unconverged(failures > 0, f"{failures} fits inside the folds")
        paths = [
            self._path_results(each, candidate.spec, curve.points)
            for each, candidate, curve in zip(penalties, candidates, curves, strict=True)
        ]
        scheme = f"{len(rounds[0])} folds" if len(rounds[0]) > 1 else "held-out rows"
        scheme += f", {len(rounds)} times" if len(rounds) > 1 else ""
        return CVResults(paths, curves, self._criteria[criterion], scheme)

    def _spec(self, penalty: Penalty, standardize: bool, tol: float) -> PathSpec:
        """Bind a penalty to the columns, and check those that it leaves unpenalized."""
        tol = check_number("tol", tol, 0, 1)
        bound = penalty.bind(self.data.schema.design.columns)
        self._warn_unbounded(self._unbounded_among(bound.terms.unpenalized))
        return PathSpec(self._estimator, bound, bool(standardize), tol)

    def _unbounded_among(self, columns: Bools) -> list[str]:
        sample = self.data.sample
        chosen = np.flatnonzero(columns)
        chosen = chosen[np.ptp(sample.exog[:, chosen], axis=0) > 0]
        if not len(chosen):
            return []
        names = np.array(self.exog_names, dtype=object)[chosen]
        return list(names[check_identified(sample.with_columns(chosen), list(names))])

    def _warn_unbounded(self, names: list[str]) -> tuple[str, ...]:
        if not names:
            return ()
        message = (
            f"The data put no limit on {listing(names, 10)}, as when a level has no events. The "
            "value shown is one of many that fit equally well, and has no standard error. Merge "
            "the level with another, or penalize it."
        )
        warn(message, UnboundedEstimateWarning)
        return (message,)

    def _path_results(
        self, penalty: Penalty, spec: PathSpec, points: list[PathPoint]
    ) -> PathResults:
        failed = [float(f"{point.alpha:.4g}") for point in points if not point.converged]
        _warn_unconverged(bool(failed), f"the fits at alpha {listing(failed)}")
        return PathResults(self, penalty, spec, points)

    @single_blas_thread()
    def _penalized_results(
        self, penalty: Penalty, spec: PathSpec, alpha: float, near: PathPoint | None
    ) -> FitResults:
        """The results at ``alpha``, solved from a nearby point unless that is the one."""
        if alpha == 0:
            return self.fit(cov_type="none")
        point = near
        if point is None or point.alpha != alpha:
            solver = PathSolver(spec, self.data.sample)
            (point,) = solver.solve([alpha], None if near is None else near.coef)
        notes = _warn_unconverged(not point.converged, f"the fit (gap {point.gap:.1e})")
        estimate = Estimate(
            point.coef,
            point.objective,
            point.gap,
            point.converged,
            point.n_iter,
            alpha,
            penalty,
            spec.standardize,
            notes=notes,
        )
        return FitResults(self, estimate)


def _read_only(array: Any) -> Any:
    view = array.view()
    view.flags.writeable = False
    return view


def _given_grid(alphas: Any, n_alphas: int, min_ratio: float | None) -> Floats | None:
    """The caller's alphas in decreasing order, if there are any."""
    check_count("n_alphas", n_alphas)
    if min_ratio is not None:
        check_number("alpha_min_ratio", min_ratio, 0, 1)
    if alphas is None:
        return None
    grid = np.atleast_1d(np.asarray(alphas, dtype=float))
    if grid.ndim != 1 or not len(grid) or not (np.isfinite(grid) & (grid > 0)).all():
        raise ValueError(
            f"alphas must be positive, finite numbers; got {listing(grid.ravel())}. "
            "Use fit() for alpha = 0."
        )
    return np.unique(grid)[::-1].copy()


def _warn_unconverged(failed: bool, what: str) -> tuple[str, ...]:
    if not failed:
        return ()
    message = f"The solver did not converge in {what}. The coefficients may be off the optimum."
    warn(message, ConvergenceWarning)
    return (message,)
