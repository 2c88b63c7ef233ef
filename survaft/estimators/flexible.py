"""Maximum likelihood with a smooth law of errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.data.scaling import Whitening
from survaft.inference.sandwich import residuals
from survaft.losses.error_law import ErrorLaw
from survaft.losses.likelihood import Likelihood
from survaft.scoring.criteria import CONCORDANCE, Criterion
from survaft.scoring.information import Information, log_loss_criteria
from survaft.solvers.base import Estimator, Solution, scatter
from survaft.solvers.likelihood import FINE, Maximizer, Profile, law_of
from survaft.solvers.likelihood_path import LikelihoodProblem
from survaft.solvers.point import Point

_FOR_SCORING, _LIGHT = 100.0, 3.0
"""Amounts of smoothing: for comparing held-out residuals, and one that assumes little."""
_COLLAPSED = "the columns predict the times perfectly, so the errors' law has no spread"


@dataclass(frozen=True)
class FlexibleEstimator(Estimator):
    smoothing: float | None = None
    law: ErrorLaw | None = None
    """While errors are worked out: that of the residuals at hand."""
    by_information: bool = False

    has_likelihood: ClassVar[bool] = True
    test_name: ClassVar[str] = "likelihood-ratio test"

    def leverage_power(self, sample: Sample) -> float:
        return 0.0 if sample.is_simple else 0.75

    def problem(self, sample: Sample, design: Floats) -> LikelihoodProblem:
        return LikelihoodProblem(sample, design, self.smoothing)

    def solve_plain(
        self, sample: Sample, design: Floats, start: Floats | None, tol: float
    ) -> Solution:
        maximizer = Maximizer(Likelihood(sample), design, sample.log_time)
        state = maximizer.fit(start, self.smoothing, max(FINE, 100 * tol))
        law, loss, dual = state.law, state.at.value / sample.size, state.at.dual / sample.size
        spread = law.scale / np.exp(law.params[:, 1:].mean(axis=1))
        flawless = np.abs(state.at.terms).max() < 1e-4 or spread.min() < 1e-7 * np.ptp(
            sample.log_time
        )
        return Solution(
            state.coef, dual, dual @ design, loss, loss, np.nan, state.converged and not flawless,
            state.n_iter, fault=_COLLAPSED if flawless else None, law=maximizer.described(state),
        )  # fmt: skip

    def at(self, sample: Sample, point: Point) -> FlexibleEstimator:
        assert point.law is not None
        return replace(self, law=point.law.moved(float(sample.exog[0] @ point.coef)))

    def sandwich(self, sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
        assert self.law is not None
        likelihood = Likelihood(sample)
        profile = Profile(likelihood.derivatives(resid, self.law, design))
        return profile.information, likelihood.scores(resid, self.law, design, profile.along)

    def slope_and_variance(
        self, sample: Sample, design: Floats, resid: Floats, corrected: bool
    ) -> tuple[Floats, Floats]:
        assert self.law is not None
        information, scores = self.sandwich(sample, design, resid)
        n, p, units = sample.size, design.shape[1], sample.n_units
        variance = scatter(sample, scores)
        if self.by_information:  # without the factor that a sandwich is about to get
            variance = information * (units - 1) / units * max(n - p, 1) / (n - 1)
        if corrected:  # the law's parameters use up degrees of freedom too
            used = self.law.df + p * self.by_information
            variance = variance / max(1 - used / np.sqrt(sample.n_events * sample.n_subjects), 0.25)
        return information, variance

    def reliance(self, sample: Sample, point: Point) -> Floats:
        """By what factor each error would grow if the law's shape were left nearly free."""
        whitening, law = Whitening(sample.exog, sample.weights), self.at(sample, point).law
        assert law is not None
        if self.smoothing is not None or not len(point.coef):
            return np.ones(len(point.coef))
        maximizer = Maximizer(Likelihood(sample), whitening.design, residuals(sample, point))
        variances = []
        for smoothing in (law.smoothing, min(law.smoothing, _LIGHT)):
            state = maximizer.climb(0 * point.coef, replace(law, smoothing=smoothing), 1e-3)
            inverse = np.linalg.pinv(Profile(state.at).information, 1e-12, hermitian=True)
            variances.append(np.abs(np.diag(whitening.matrix @ inverse @ whitening.matrix.T)))
        return np.sqrt(variances[1] / np.maximum(variances[0], 1e-300))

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
