"""Whatever a fit learns from its sample before it starts: adaptive weights, anchor, bandwidth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np

from survaft._options import Options
from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.estimators.base import Estimator
from survaft.estimators.rank import RankEstimator
from survaft.inference.identification import is_identified
from survaft.inference.resampling import Scheme
from survaft.inference.sandwich import sandwich_at
from survaft.penalties.base import BoundPenalty
from survaft.penalties.terms import Terms
from survaft.scoring.criteria import usable_criteria
from survaft.selection.cross_validation import Candidate, Memo, cross_validate
from survaft.selection.folds import ordered_splits
from survaft.solvers.path import PathSolver, PathSpec
from survaft.solvers.plain import fit_plain
from survaft.solvers.point import Point

_PILOT_TOL = 1e-4
_PILOT_RESAMPLES = 50
_MANY_COLUMNS, _EARLY_ALPHAS = 100, 13

Pilot = TypeVar("Pilot")


def learn_plain(estimator: Estimator, sample: Sample) -> Estimator:
    """The estimator with any anchor and bandwidth chosen for a plain fit of this sample."""
    anchored = estimator.anchored(sample, np.ones(sample.exog.shape[1], dtype=bool))
    return anchored.tuned(sample, lambda: fit_plain(anchored, sample, tol=_PILOT_TOL).coef)


def learn(spec: PathSpec, sample: Sample, memo: Memo | None = None) -> PathSpec:
    """The specification with everything learnt from this sample."""
    estimator = spec.estimator.anchored(sample, np.isfinite(spec.penalty.terms.l1))
    spec = learn_weights(replace(spec, estimator=estimator), sample, memo)
    return replace(spec, estimator=estimator.tuned(sample, lambda: _best_by_aic(spec, sample)))


def learn_weights(spec: PathSpec, sample: Sample, memo: Memo | None = None) -> PathSpec:
    """The specification with only its penalty's weights learnt."""
    given = spec.penalty.terms
    terms = given.freeing(spec.estimator.fixed_column)
    penalty = replace(
        spec.penalty, terms=spec.screen.apply(terms, sample) if spec.screen else terms
    )
    penalty, terms = penalty.learn(SamplePilots(spec, sample, {} if memo is None else memo))
    return replace(spec, penalty=replace(penalty, terms=given), terms=terms)


def _best_by_aic(spec: PathSpec, sample: Sample) -> Floats:
    solver = PathSolver(replace(spec, tol=max(spec.tol, _PILOT_TOL)), sample)
    if not solver.can_enter():
        return next(solver.solve([1.0])).coef
    aic = spec.estimator.information_criteria()["aic"]
    best: tuple[float, Floats] | None = None
    # With many rows each step is dear, and the bandwidth hardly depends on the exact choice.
    for point in solver.solve(solver.grid(50 if len(sample) <= 500 else 6, None)):
        size = np.array([np.count_nonzero(point.coef)])
        value = float(aic(sample, np.array([point.loss]), size)[0])
        if best is not None and not point.converged:
            break
        if best is None or value < best[0]:
            best = value, point.coef
    assert best is not None
    return best[1]


@dataclass(frozen=True)
class SamplePilots:
    """Coefficients come back in the units that the penalty sees."""

    spec: PathSpec
    sample: Sample
    memo: Memo

    def _units(self) -> Floats:
        deviation = self.sample.moments()[1]
        if not self.spec.standardize:
            return (deviation > 0).astype(float)
        return deviation / self.spec.estimator.unit_of(self.sample)

    def _with(self, like: Terms, l1_ratio: float) -> PathSpec:
        """An unweighted elastic net with the same free and excluded columns."""
        excluded = np.isinf(like.l1)
        penalized = (~like.unpenalized & ~excluded).astype(float)
        terms = Terms(np.where(excluded, np.inf, l1_ratio * penalized), (1 - l1_ratio) * penalized)
        return replace(self.spec, penalty=BoundPenalty(terms), terms=terms, screen=None)

    def _remembered(self, name: str, like: Terms, compute: Callable[[], Pilot]) -> Pilot:
        key = (name, like.unpenalized.tobytes(), np.isinf(like.l1).tobytes())
        if key not in self.memo:
            self.memo[key] = compute()
        return cast(Pilot, self.memo[key])

    def plain(self, like: Terms) -> Floats | None:
        coef = self._units() * np.isfinite(like.l1)
        estimator, sample = (
            self.spec.estimator.on_columns(coef > 0),
            self.sample.with_columns(coef > 0),
        )
        if not estimator.is_identified(sample):
            return None
        fit = fit_plain(estimator, sample)
        coef[coef > 0] *= fit.coef
        return coef if fit.converged else None

    def ridge(self, like: Terms) -> Floats:
        solver = PathSolver(self._with(like, 0), self.sample)
        *_, fit = solver.solve(solver.grid(3, 0.01))
        return fit.coef * self._units()

    def elastic_net(self, like: Terms) -> Floats:
        return self._tuned_net(like).coef * self._units()

    def _tuned_net(self, like: Terms) -> Point:
        """The cross-validated elastic net, among those that select something."""

        def compute() -> Point:
            spec = replace(self._with(like, 0.5), tol=max(self.spec.tol, _PILOT_TOL))
            n, p = self.sample.n_events, len(like.l1)
            grid = PathSolver(spec, self.sample).grid(20, 0.01 if n > p else 0.05)[1:]
            criterion = next(iter(usable_criteria(spec.estimator.criteria(), self.sample).values()))
            # With many columns the last alphas are nearly all of the work, and seldom the best.
            for alphas in [grid[:_EARLY_ALPHAS], grid] if _MANY_COLUMNS < p < n else [grid]:
                (curve,) = cross_validate(
                    self.sample, [Candidate(spec, alphas)], [ordered_splits(self.sample, 5)],
                    criterion, learn=lambda spec, *_: spec, options=Options(progress=False),
                )  # fmt: skip
                loss = -curve.mean if criterion.greater_is_better else curve.mean
                best = int(np.argmin(np.nan_to_num(loss, nan=np.inf)))
                if loss[-1] > loss[best] + curve.error[best]:
                    break
            return curve.points[best]

        return self._remembered("net", like, compute)

    def gehan_errors(self, like: Terms) -> Floats | None:
        def compute() -> Floats | None:
            errors = self._units() * np.isfinite(like.l1)
            sample = self.sample.with_columns(errors > 0)
            if not is_identified(sample):
                return None
            fit = fit_plain(RankEstimator(), sample, tol=1e-8)
            everything = np.ones(len(fit.coef), dtype=bool)
            errors[errors > 0] *= np.sqrt(
                np.diag(sandwich_at(RankEstimator(), sample, fit, everything))
            )
            return errors if fit.loss > 1e-9 and np.isfinite(errors).all() else None

        return self._remembered("gehan", like, compute)

    def resampled_errors(self, like: Terms) -> Floats:
        def compute() -> Floats:
            fit, rng = self._tuned_net(like), np.random.default_rng(0)
            spec = replace(self._with(like, 0.5), tol=max(self.spec.tol, _PILOT_TOL))
            # In order of time, so that the draws do not depend on the order of the rows.
            sample = self.sample.take(np.lexsort((self.sample.event, self.sample.log_time)))
            scheme = Scheme(sample, "bootstrap", spec.estimator.weight_degree)
            draws = [scheme.draw(rng) for _ in range(_PILOT_RESAMPLES)]
            coefs = [
                next(PathSolver(spec, each).solve([fit.alpha], fit.coef)).coef
                for each in draws
                if each.n_events
            ]
            return np.std(coefs, axis=0) * self._units()

        return self._remembered("resampled", like, compute)
