"""Likelihood-ratio tests, with the law's knots and smoothing held at those of the larger fit."""

from __future__ import annotations

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.inference.score import InvertedTest, Scores
from survaft.losses.error_law import ErrorLaw
from survaft.losses.likelihood import Likelihood
from survaft.solvers.base import scatter
from survaft.solvers.likelihood import FINE, Maximizer, Profile

LEAST_ROOM = 0.25
"""The correction for a law's degrees of freedom at most doubles an error."""


class LikelihoodRatio(InvertedTest):
    """With weights or clusters, the statistic is scaled as the sandwich scales Wald's."""

    def __init__(self, sample: Sample, coef: Floats, law: ErrorLaw) -> None:
        super().__init__(sample, coef)
        sample, design = self._sample, self._design
        self._likelihood = likelihood = Likelihood(sample)
        self._law_df = law.df
        law = law.moved(float(self._centre @ coef))
        self._best = best = Maximizer(likelihood, design, sample.log_time).climb(
            self._estimate, law, FINE
        )
        profile = Profile(best.at)
        self._information = profile.information
        values, vectors = np.linalg.eigh(profile.information)
        self._plain = self._robust = (vectors / np.maximum(values, 1e-9)) @ vectors.T
        if not sample.is_simple:
            scores = likelihood.scores(
                sample.log_time - design @ best.coef, best.law, design, profile.along
            )
            factor = sample.n_units / max(sample.n_units - 1, 1)
            self._robust = factor * self._plain @ scatter(sample, scores) @ self._plain

    def _test(self, matrix: Floats, offset: Floats, free: Floats) -> Scores:
        best, response = self._best, self._sample.log_time - self._design @ offset
        maximizer = Maximizer(self._likelihood, self._design @ free, response)
        weighted = free.T @ self._information
        start = np.linalg.lstsq(weighted @ free, weighted @ (best.coef - offset), rcond=None)[0]
        shift = np.median(self._design @ (best.coef - offset - free @ start))
        held = maximizer.climb(np.asarray(start, float), best.law.moved(shift), FINE)
        self.converged &= held.converged
        effect = matrix @ (best.coef - offset)
        wald = effect @ np.linalg.solve(matrix @ self._plain @ matrix.T, effect)
        values, vectors = np.linalg.eigh(matrix @ self._robust @ matrix.T)
        z = vectors @ (effect @ vectors / np.sqrt(np.maximum(values, 1e-300)))
        z *= np.sqrt(2 * max(held.at.value - best.at.value, 0) / (wald or 1.0))
        return Scores(z, len(z), self._bartlett_factor(len(z)))

    def _bartlett_factor(self, n_tested: int) -> float:
        """Bartlett's correction for a linear model, with the smooth law's parameters counted in.

        The normal law's test is left as other software gives it.
        """
        if self._best.law.smoothing == np.inf:
            return 1.0
        used = self._law_df + self._design.shape[1] - n_tested / 2
        room = np.sqrt(self._sample.n_events * self._sample.n_subjects)
        return float(np.sqrt(max(1 - used / room, LEAST_ROOM)))
