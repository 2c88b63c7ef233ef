"""Maximum likelihood with a smooth law of errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.data.scaling import scale_columns
from survaft.estimators.base import EstimatingEquations, Estimator, WaldRules
from survaft.estimators.smoothing import fit_with_safe_smoothing
from survaft.inference.imputation import placed_by_law
from survaft.inference.likelihood_ratio import LEAST_ROOM
from survaft.inference.methods import InferenceMethod, LikelihoodMethod
from survaft.inference.rank_variance import raised_to
from survaft.losses.error_law import ErrorLaw, basis
from survaft.losses.likelihood import Likelihood
from survaft.scoring.criteria import CONCORDANCE, Criterion
from survaft.scoring.information import Information, log_loss_criteria
from survaft.solvers.base import Solution, scatter
from survaft.solvers.likelihood import FINE, Maximizer, Profile, State, law_of
from survaft.solvers.likelihood_path import LikelihoodProblem
from survaft.solvers.point import Point

_FOR_SCORING, _LIGHT = 30.0, 0.3
"""Amounts of smoothing: for comparing held-out residuals, and one that assumes little."""
_PILOT_GAIN = 1e-6
"""The gain in log-likelihood at which the fit that sets a path's law may stop."""
_GOLDEN = (5**0.5 - 1) / 2
_COLLAPSED = "the columns predict the times perfectly, so the errors' law has no spread"
_RAN_AWAY = (
    "the coefficients ran away, as the hazard after entry changes too little to show a time ratio"
)


@dataclass(frozen=True)
class FlexibleEstimator(Estimator):
    smoothing: float | None = None
    by_information: bool = False

    @property
    def inference(self) -> InferenceMethod:
        return LikelihoodMethod()

    @property
    def ties_shrink_errors(self) -> bool:
        return True

    def wald_rules(self, sample: Sample, corrected: bool) -> WaldRules:
        """With weights or clusters, the widening lies between those of HC2 and HC3."""
        return WaldRules(leverage_power=0.0 if sample.is_simple else 0.75)

    def with_exact_times(self, sample: Sample, point: Point) -> Sample:
        return placed_by_law(sample, sample.exog @ point.coef, point.fitted_law)

    def with_information_errors(self, sample: Sample) -> FlexibleEstimator:
        if not sample.is_simple:
            raise ValueError(
                "The information gives no errors for weights, clusters or recurrent events. Leave "
                "cov_type out, for the sandwich."
            )
        return replace(self, by_information=True)

    def check_penalized_sandwich(self, inflation: float) -> None:
        raise ValueError(
            "A penalized likelihood has no errors by formula. Use cov_type='bootstrap'."
        )

    def problem(self, sample: Sample, design: Floats) -> LikelihoodProblem:
        def pilot(maximizer: Maximizer) -> ErrorLaw:
            return self._fit(maximizer, maximizer.design, None, _PILOT_GAIN).law

        return LikelihoodProblem(sample, design, self.smoothing, pilot)

    def _fit(
        self, maximizer: Maximizer, columns: Floats, start: Floats | None, near: float
    ) -> State:
        if self.smoothing is None:
            return fit_with_safe_smoothing(maximizer, columns, start, near)
        return maximizer.fit(start, self.smoothing, near)

    def solve_plain(
        self, sample: Sample, design: Floats, start: Floats | None, tol: float
    ) -> Solution:
        maximizer = Maximizer(Likelihood(sample), design, sample.log_time)
        state = self._fit(maximizer, sample.exog, start, max(FINE, 100 * tol))
        law, loss, dual = state.law, state.at.value / sample.size, state.at.dual / sample.size
        spread = law.scale / np.exp(law.params[:, 1:].mean(axis=1))
        flawless = np.abs(state.at.terms).max() < 1e-4 or spread.min() < 1e-7 * np.ptp(
            sample.log_time
        )
        fault = _COLLAPSED if flawless else None
        if law.in_far_tail and np.ptp(design @ state.coef) > 20 * np.ptp(sample.log_time):
            fault = _RAN_AWAY
        return Solution(
            state.coef, dual, dual @ design, loss, loss, np.nan, state.converged and not fault,
            state.n_iter, fault=fault, law=maximizer.described(state),
        )  # fmt: skip

    def at(self, sample: Sample, point: Point) -> EstimatingEquations:
        """Residuals are measured from the first row's prediction, so the law moves with them."""
        law = point.fitted_law.moved(float(sample.exog[0] @ point.coef))
        return _LikelihoodEquations(law, self.by_information)

    def reliance(self, sample: Sample, point: Point) -> Floats:
        """By what factor each error would grow if the law's shape were left nearly free.

        The information is the scores' scatter here, which is steadier than the curvature. It is
        over subjects: a few clusters could not span the law's parameters.
        """
        law, p = point.law, len(point.coef)
        assert law is not None
        size = law.params.size
        if self.smoothing is not None or not p or size > 500:
            return np.ones(p)
        share = min(1e7 / len(sample) / (p + size), 1)
        rows = np.flatnonzero(sample.units * _GOLDEN % 1 < share)
        part = sample if share == 1 else sample.take(rows)
        if len(np.unique(part.strata_or_zeros)) < len(law.strata):
            return np.ones(p)
        design = np.pad(scale_columns(part.exog, *sample.moments()), [(0, 0), (0, size)])
        along = np.eye(size, p + size, p).reshape(*law.params.shape, -1)
        resid = part.log_time - point.predict(part.exog)
        scores = Likelihood(part).scores(resid, law, design, along)
        information = scatter(replace(part, cluster=part.subject), scores) / share
        penalty = np.pad(np.kron(np.eye(len(law.strata)), basis().roughness), (p, 0))
        usual, free = (
            np.linalg.inv(information + each * penalty + 1e-8 * np.eye(p + size)).diagonal()[:p]
            for each in (law.smoothing, min(law.smoothing, _LIGHT))
        )
        return np.sqrt(np.abs(free / usual))

    def criteria(self) -> dict[str, Criterion]:
        label = "held-out log-likelihood"
        likelihood = Criterion(label, self._held_out, pooled=True, greater_is_better=True)
        return {"likelihood": likelihood, "concordance": CONCORDANCE}

    def _held_out(self, sample: Sample, predicted: Floats) -> tuple[float, Floats]:
        """A subject's mean, under the law of the held-out residuals: a fit's own is too narrow."""
        terms = law_of(sample, sample.log_time - predicted, self.smoothing or _FOR_SCORING)[1]
        mean = terms.sum() / sample.n_subjects
        return float(mean), terms / sample.n_subjects - sample.shares * mean

    def information_criteria(self) -> dict[str, Information]:
        return log_loss_criteria(power=2)


@dataclass(frozen=True)
class _LikelihoodEquations:
    """The score equations for the slopes, with the fitted ``law`` profiled out."""

    law: ErrorLaw
    by_information: bool

    def sandwich(self, sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
        likelihood = Likelihood(sample)
        profile = Profile(likelihood.derivatives(resid, self.law, design))
        return profile.information, likelihood.scores(resid, self.law, design, profile.along)

    def slope_and_variance(
        self, sample: Sample, design: Floats, resid: Floats, corrected: bool
    ) -> tuple[Floats, Floats]:
        """The corrected sandwich of independent rows never falls below the information.

        The rows' own scores show when some have more spread than the law, which the information
        cannot. But in small samples they understate a variance that the information has right.
        """
        information, scores = self.sandwich(sample, design, resid)
        n, p = sample.size, design.shape[1]

        def room(used: float) -> float:
            """The share of the data that so many parameters leave, if errors are corrected."""
            left = 1 - used / np.sqrt(sample.n_events * sample.n_subjects)
            return max(left, LEAST_ROOM) if corrected else 1.0

        if self.by_information:  # without the factor that a sandwich is about to get
            undone = (sample.n_units - 1) / sample.n_units * max(n - p, 1) / (n - 1)
            return information, information * undone / room(self.law.df + p)
        variance = scatter(sample, scores) / room(self.law.df)
        if corrected and sample.is_simple:
            variance = raised_to(sample, variance, information / room(self.law.df + p))
        return information, variance
