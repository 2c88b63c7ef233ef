"""Likelihood-ratio tests, with the law's knots and smoothing held at those of the larger fit."""

from __future__ import annotations

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.inference.score import InvertedTest
from survaft.losses.error_law import ErrorLaw
from survaft.losses.likelihood import Likelihood
from survaft.solvers.base import scatter
from survaft.solvers.likelihood import FINE, Maximizer, Profile


class LikelihoodRatio(InvertedTest):
    """With weights or clusters, the statistic is scaled as the sandwich scales Wald's."""

    def __init__(self, sample: Sample, coef: Floats, law: ErrorLaw) -> None:
        super().__init__(sample, coef)
        sample, design = self._sample, self._design
        self._likelihood = likelihood = Likelihood(sample)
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

    def _test(self, matrix: Floats, offset: Floats, free: Floats) -> tuple[Floats, int]:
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
        return z * np.sqrt(2 * max(held.at.value - best.at.value, 0) / (wald or 1.0)), len(z)
