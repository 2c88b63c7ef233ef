"""Rank score tests and intervals of one fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from survaft._checks import listing
from survaft._runtime import single_blas_thread
from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.estimators.rank import RankEstimator
from survaft.exceptions import ConvergenceWarning, warn
from survaft.inference.confidence_limits import critical_z
from survaft.inference.likelihood_ratio import LikelihoodRatio
from survaft.inference.rounding import unrounded
from survaft.inference.score import InvertedTest, RankScore
from survaft.results.described import NEEDS_ROWS, Described, RemovedModel
from survaft.results.summary import p_value
from survaft.results.wald import WaldTests
from survaft.solvers.point import Point


@dataclass(frozen=True)
class ScoreTestResults:
    """A chi-squared ``statistic`` on ``df`` degrees of freedom, and its ``pvalue``.

    The p-value is corrected for small samples and in the far tail, so it need not be the
    chi-squared distribution's.
    """

    hypothesis: str
    statistic: float
    df: int
    pvalue: float
    name: str = "rank score test"

    def __repr__(self) -> str:
        p = p_value(self.pvalue)
        return (
            f"{self.name.capitalize()} of {self.hypothesis}: chi-squared {self.statistic:.4g} on "
            f"{self.df} df, p {p if '<' in p else '= ' + p}"
        )


class ScoreTests(WaldTests):
    """Mixed into the results of one fit."""

    model: Described
    _point: Point

    def score_test(self, hypothesis: Any) -> ScoreTestResults:
        """The rank score test, which holds with few events and with tied times.

        The other coefficients are fitted again under the hypothesis. A rank model uses its own
        weights, and Buckley-James and Stute use Gehan's. With log-rank weights and one factor, this
        is the log-rank test. ``flexible_aft`` gives its likelihood-ratio test. Below about 0.05, a
        rank score's p-value comes from a saddlepoint approximation, which holds for rare levels.
        With unequal weights or clusters it does not, and a rare level's p can be far too large.

        Parameters
        ----------
        hypothesis : str, list of str, array or (array, array)
            Terms or columns that have no effect, or constraints as for :meth:`t_test`.

        Examples
        --------
        >>> import survaft as sa
        >>> pbc = sa.datasets.load_pbc()
        >>> fit = sa.rank_aft("Surv(time, status == 2) ~ sex", pbc, rank_weights="logrank").fit()
        >>> fit.score_test("sex")
        Rank score test of sex: chi-squared 2.977 on 1 df, p = 0.084
        """
        columns = self._point.among_params(self._scored_columns(), False)
        matrix, target = self._hypothesis(hypothesis)
        names = self.params.index
        if matrix[:, ~columns].any():
            absent = listing(names[matrix.any(axis=0) & ~columns])
            raise ValueError(f"{absent} has no score test: it is the intercept, or not selected.")
        if (hidden := matrix.any(axis=0) & self._hidden).any():
            by_margin = "margin" in self.model.data.schema.row_options
            why = "margins or single clusters" if by_margin else "single clusters"
            raise ValueError(f"{listing(names[hidden])} compares {why}, so it cannot be tested.")
        matrix = matrix[:, columns]
        if np.linalg.matrix_rank(matrix) < len(matrix):
            raise ValueError("Some of these constraints repeat or contradict others.")
        with single_blas_thread():
            scorer = self._scorer(spread=bool(target.any()))
            scores = scorer.test(matrix, target)
        _check_converged(scorer)
        label = ", ".join(hypothesis) if _is_text(hypothesis) else hypothesis
        label = label if isinstance(label, str) else f"{len(matrix)} constraints"
        name = self._estimate.estimator.test_name
        return ScoreTestResults(label, scores.statistic, scores.df, scores.pvalue, name)

    def _hypothesis(self, given: Any) -> tuple[Floats, Floats]:
        parts = [given] if isinstance(given, str) else given
        if not _is_text(parts):
            return self._constraints(given)
        terms, width = self._term_positions(), len(self._point.params)
        pairs = []
        for part in parts:
            positions = terms.get(part, terms.get(f"C({part})"))
            if positions is None:
                pairs.append(self._constraints(part))
            else:
                pairs.append((positions[:, None] == np.arange(width), np.zeros(len(positions))))
        return np.vstack([m for m, _ in pairs]) * 1.0, np.concatenate([q for _, q in pairs])

    @property
    def _hidden(self) -> Bools:
        hidden = self._estimate.hidden
        return np.zeros(len(self._point.params), dtype=bool) if hidden is None else hidden

    def _scored_columns(self) -> Bools:
        if not self._estimate.estimator.uses_times:
            raise ValueError("Score tests are for time ratios. Use rank_aft, or resample.")
        return self._plain_columns("score tests")

    def _plain_columns(self, wanted: str) -> Bools:
        """The columns of a fit that has no penalty."""
        chosen = self._estimate.refitted
        if self._estimate.penalty is not None and chosen is None:
            raise ValueError(f"A penalized fit has no {wanted}. Use fit(), or refit=True.")
        return np.ones(len(self._point.coef), dtype=bool) if chosen is None else chosen

    def _scorer(self, spread: bool) -> InvertedTest:
        """Coarse times can test no effect as they are. Any other value needs them spread out."""
        columns = self._scored_columns()
        sample: Sample = self.model.data.sample.by_law.merged
        sample = sample if columns.all() else sample.with_columns(columns)
        if sample.is_simple:
            sample = replace(sample, cluster=None)
        if spread and self._estimate.coarse:
            sample = unrounded(sample) or sample
        if self._point.law is not None:
            return LikelihoodRatio(sample, self._point.coef[columns], self._point.law)
        rho = self._estimate.estimator.score_rho
        return RankScore(sample, RankEstimator(rho), rho, self._point.coef[columns])

    @cached_property
    def _known_scores(self) -> dict[tuple[int, float], float]:
        """By position: the z of no effect under 0, and the limit at which z is each other key."""
        return {}

    @cached_property
    def _known_tests(self) -> dict[tuple[float, ...], Any]:
        """Score tests of several coefficients that reports have made, by their hypotheses."""
        return {}

    def _score_values(self, wanted: Bools, z: float) -> Floats:
        """For these parameters, the score's z at no effect if ``z`` is 0, or else a limit."""
        first, known = int(self._point.intercept is not None), self._known_scores
        columns = self._scored_columns()
        positions = np.flatnonzero(
            wanted & self._point.among_params(columns, False) & ~self._hidden
        )
        if missing := [j for j in positions.tolist() if (j, z) not in known]:
            if known and isinstance(self.model, RemovedModel):
                raise ValueError(f"{NEEDS_ROWS} They keep the default 90, 95 and 99% intervals.")
            with single_blas_thread():
                scorer = self._scorer(spread=z != 0)
                for j in missing:
                    axis = 1.0 * (np.flatnonzero(columns) == j - first)
                    if self._is_open(j - first, z):
                        known[j, z] = -np.sign(z) * np.inf
                        continue
                    known[j, z] = scorer.limit(axis, z) if z else scorer.z(axis, 0.0)
            _check_converged(scorer)
        values = np.full(len(wanted), np.nan)
        values[positions] = [known[j, z] for j in positions.tolist()]
        return values

    def _is_open(self, column: int, z: float) -> bool:
        """Whether the likelihood never falls on the side where z would be reached."""
        unbounded = self._estimate.unbounded
        if unbounded is None or self._point.law is None:
            return False
        return bool((unbounded.directions[column] * z < 0).any())

    def _score_contrast(self, row: Floats, alpha: float) -> tuple[float, float, float]:
        """The z of no effect, and the limits, for a combination of the slopes."""
        row, z = row[self._scored_columns()], critical_z(alpha)
        with single_blas_thread():
            at_zero, scorer = self._scorer(spread=False).z(row, 0.0), self._scorer(spread=True)
            low, high = scorer.limit(row, z), scorer.limit(row, -z)
        _check_converged(scorer)
        return (at_zero, min(low, 0), max(high, 0)) if abs(at_zero) <= z else (at_zero, low, high)

    def _score_limits(self, wanted: Bools, alpha: float) -> Floats:
        z = round(critical_z(alpha), 12)
        low, high = self._score_values(wanted, z), self._score_values(wanted, -z)
        # The score is a step function, so its first crossing can fall just short of zero.
        accepted = np.abs(self._score_values(wanted, 0.0)) <= z
        low[accepted], high[accepted] = np.minimum(low, 0)[accepted], np.maximum(high, 0)[accepted]
        return np.column_stack([low, high])


def _is_text(parts: Any) -> bool:
    return isinstance(parts, (list, tuple)) and {type(part) for part in parts} == {str}


def _check_converged(scorer: InvertedTest) -> None:
    if not scorer.converged:
        message = "A fit under the test's hypothesis did not converge, so the test is rough."
        if isinstance(scorer, RankScore):
            message += " Try other weights."
        warn(message, ConvergenceWarning)
