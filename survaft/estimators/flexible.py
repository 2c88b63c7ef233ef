"""Maximum likelihood with a smooth law of errors.

The model is log(time) = x'b + error, where the errors have the distribution function Phi(g(e)) for
an increasing spline g (see ``losses/error_law.py``). The coefficients and g maximize the
log-likelihood, less ``smoothing`` times a penalty on the roughness of g. An infinite smoothing
gives the log-normal model.

``solvers/likelihood.py`` has the iteration, and ``smoothing.py`` the guards on the choice of
smoothing. The errors come from the score for b with the law profiled out. Their corrections for
small samples, and the thresholds here, are our own and empirical.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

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

_FOR_SCORING = 30.0
"""The smoothing of the law of held-out residuals. It is fixed, so that all alphas are alike."""
_LIGHT = 0.3
"""A smoothing that assumes little about the law's shape."""
_PILOT_GAIN = 1e-6
"""The gain in log-likelihood at which the fit that sets a path's law may stop."""
_GAIN_A_GAP = 100
"""A plain fit has no gap, and stops at a gain of this times ``tol``. The default gives FINE."""
_LEVERAGE_POWER = 0.75
"""With weights or clusters, the widening of errors lies between those of HC2 and HC3."""

_CERTAIN = 1e-4
"""If every row's log-likelihood is this near 0, each outcome is predicted with certainty."""
_LEAST_SPREAD = 1e-7
"""A law narrower than this share of the range of log times has collapsed to a point."""
_RUNAWAY = 20
"""A linear predictor with so many times the range of the log times has no support in them."""

_MOST_LAW_PARAMS = 500
"""With more parameters in the laws, as with many strata, ``reliance`` is too slow to work out."""
_RELIANCE_CELLS = 1e7
"""``reliance`` reads only as many rows as keep its matrix of scores to this size."""
_GOLDEN = (5**0.5 - 1) / 2
"""The fractional parts of its multiples pick evenly spread units, with no random numbers."""
_RIDGE = 1e-8
"""This lets the information be inverted where no row bears on some part of a law."""

_COLLAPSED = "the columns predict the times perfectly, so the errors' law has no spread"
_RAN_AWAY = (
    "the coefficients ran away, as the hazard after entry changes too little to show a time ratio"
)


@dataclass(frozen=True)
class FlexibleEstimator(Estimator):
    """The penalized maximum-likelihood estimator of the slopes and the errors' law."""

    smoothing: float | None = None
    """The weight on the law's roughness, or None to choose it from the data."""
    by_information: bool = False
    """Whether the errors come from the information alone, and not from the sandwich."""

    where_own_curves: ClassVar[str] = " of a rank_aft fit"

    @property
    def inference(self) -> InferenceMethod:
        return LikelihoodMethod()

    @property
    def ties_shrink_errors(self) -> bool:
        return True

    def wald_rules(self, sample: Sample, corrected: bool) -> WaldRules:
        return WaldRules(leverage_power=0.0 if sample.is_simple else _LEVERAGE_POWER)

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
        """Fit at the user's smoothing, or else at one chosen and checked on ``columns``."""
        if self.smoothing is None:
            return fit_with_safe_smoothing(maximizer, columns, start, near)
        return maximizer.fit(start, self.smoothing, near)

    def solve_plain(
        self, sample: Sample, design: Floats, start: Floats | None, tol: float
    ) -> Solution:
        maximizer = Maximizer(Likelihood(sample), design, sample.log_time)
        state = self._fit(maximizer, sample.exog, start, max(FINE, _GAIN_A_GAP * tol))
        loss = state.at.value / sample.size
        dual = state.at.dual / sample.size
        fault = _fault(sample, design, state)
        return Solution(
            coef=state.coef,
            dual=dual,
            score=dual @ design,
            loss=loss,
            objective=loss,
            gap=np.nan,
            converged=state.converged and not fault,
            n_iter=state.n_iter,
            fault=fault,
            law=maximizer.described(state),
        )

    def at(self, sample: Sample, point: Point) -> EstimatingEquations:
        """Return the score equations under the fit's law.

        Residuals are measured from the first row's prediction, so the law moves with them.
        """
        law = point.fitted_law.moved(float(sample.exog[0] @ point.coef))
        return _LikelihoodEquations(law, self.by_information)

    def reliance(self, sample: Sample, point: Point) -> Floats:
        """Return the factor by which each error would grow if the law's shape were nearly free.

        It is 1 if the user set the smoothing, or if it cannot be worked out. The information is the
        scores' scatter here, which is steadier than the curvature. It is over subjects: a few
        clusters could not span the law's parameters.
        """
        law = point.fitted_law
        p = len(point.coef)
        size = law.params.size
        if self.smoothing is not None or not p or size > _MOST_LAW_PARAMS:
            return np.ones(p)
        share = min(_RELIANCE_CELLS / len(sample) / (p + size), 1)
        rows = np.flatnonzero(sample.units * _GOLDEN % 1 < share)
        part = sample if share == 1 else sample.take(rows)
        if len(np.unique(part.strata_or_zeros)) < len(law.strata):
            return np.ones(p)
        # A column of zeros for each of the law's parameters, with ``along`` picking that parameter,
        # makes the profile scores those of the slopes and the law side by side.
        design = np.pad(scale_columns(part.exog, *sample.moments()), [(0, 0), (0, size)])
        along = np.eye(size, p + size, p).reshape(*law.params.shape, -1)
        resid = part.log_time - point.predict(part.exog)
        scores = Likelihood(part).scores(resid, law, design, along)
        information = scatter(replace(part, cluster=part.subject), scores) / share
        roughness = np.pad(np.kron(np.eye(len(law.strata)), basis().roughness), (p, 0))

        def variances(smoothing: float) -> Floats:
            penalized = information + smoothing * roughness + _RIDGE * np.eye(p + size)
            return np.asarray(np.linalg.inv(penalized).diagonal()[:p], float)

        return np.sqrt(np.abs(variances(min(law.smoothing, _LIGHT)) / variances(law.smoothing)))

    def criteria(self) -> dict[str, Criterion]:
        label = "held-out log-likelihood"
        likelihood = Criterion(label, self._held_out, pooled=True, greater_is_better=True)
        return {"likelihood": likelihood, "concordance": CONCORDANCE}

    def _held_out(self, sample: Sample, predicted: Floats) -> tuple[float, Floats]:
        """Return the held-out log-likelihood for each subject, and each row's influence on it.

        The law is fitted to the held-out residuals, since a fit's own law is too narrow for them.
        """
        terms = law_of(sample, sample.log_time - predicted, self.smoothing or _FOR_SCORING)[1]
        mean = terms.sum() / sample.n_subjects
        return float(mean), terms / sample.n_subjects - sample.shares * mean

    def information_criteria(self) -> dict[str, Information]:
        return log_loss_criteria(power=2)


def _fault(sample: Sample, design: Floats, state: State) -> str | None:
    """Say why this fit is no estimate, if its likelihood has no finite maximum."""
    law = state.law
    time_range = np.ptp(sample.log_time)
    if law.in_far_tail and np.ptp(design @ state.coef) > _RUNAWAY * time_range:
        return _RAN_AWAY
    spread = law.scale / np.exp(law.params[:, 1:].mean(axis=1))
    if np.abs(state.at.terms).max() < _CERTAIN or spread.min() < _LEAST_SPREAD * time_range:
        return _COLLAPSED
    return None


@dataclass(frozen=True)
class _LikelihoodEquations:
    """The score equations for the slopes, with the fitted ``law`` profiled out."""

    law: ErrorLaw
    by_information: bool

    def sandwich(self, sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
        """Return the profile information, and each row's profile score."""
        likelihood = Likelihood(sample)
        profile = Profile(likelihood.derivatives(resid, self.law, design))
        return profile.information, likelihood.scores(resid, self.law, design, profile.along)

    def slope_and_variance(
        self, sample: Sample, design: Floats, resid: Floats, corrected: bool
    ) -> tuple[Floats, Floats]:
        """Return the information, and the variance of the score.

        The corrected variance of independent rows never falls below the information. The rows' own
        scores show when some have more spread than the law, which the information cannot. But in
        small samples they understate a variance that the information has right.
        """
        information, scores = self.sandwich(sample, design, resid)
        n = sample.size
        p = design.shape[1]

        def room(n_params: float) -> float:
            """Return the share of the data that so many parameters leave, if errors are corrected.

            Censored rows count in part: the size is the geometric mean of events and subjects.
            """
            left = 1 - n_params / np.sqrt(sample.n_events * sample.n_subjects)
            return max(left, LEAST_ROOM) if corrected else 1.0

        if self.by_information:
            # This cancels the factor for degrees of freedom that ``sandwich_covariance`` applies.
            undone = (sample.n_units - 1) / sample.n_units * max(n - p, 1) / (n - 1)
            return information, information * undone / room(self.law.df + p)
        variance = scatter(sample, scores) / room(self.law.df)
        if corrected and sample.is_simple:
            variance = raised_to(sample, variance, information / room(self.law.df + p))
        return information, variance
