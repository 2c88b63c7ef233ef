"""The smoothed partial rank estimator: its anchor, bandwidth and sandwich."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from survaft._typing import Bools, Floats, Ints
from survaft.data.sample import Sample
from survaft.estimators.base import Estimator, WaldRules
from survaft.inference.methods import InferenceMethod, WaldMethod
from survaft.losses.smoothed_ranks import pair_sums
from survaft.scoring.concordance import column_concordances
from survaft.scoring.criteria import CONCORDANCE, Criterion
from survaft.scoring.information import Information
from survaft.solvers.base import Solution, scatter
from survaft.solvers.partial_rank import (
    CoordinateAscentProblem,
    PartialRankProblem,
    graduated,
)

FEW_VALUES = 10
"""An anchor with no more values than this cannot fix the scale of the other coefficients."""
_LEAST_SUPPORT = 10.0
"""Only pairs with nearly equal scores bear on the errors, so they need twice the usual rows."""


@dataclass(frozen=True)
class PartialRankEstimator(Estimator):
    """The first three fields are the user's choices. The rest are learnt from a sample.

    The bandwidth is in the units of the score, which are those of the anchor column.
    """

    given_anchor: int | None
    given_sign: float | None
    given_bandwidth: float | None
    coordinate: bool = False
    anchor: int = 0
    sign: float = 1.0
    bandwidth: float = 1.0

    follows_path: ClassVar[bool] = True
    resample_tol: ClassVar[float] = 1e-4
    uses_times: ClassVar[bool] = False

    @property
    def inference(self) -> InferenceMethod:
        return WaldMethod()

    def wald_rules(self, sample: Sample, corrected: bool) -> WaldRules:
        power = 0.0 if sample.cluster is None else 0.25
        return WaldRules(power, least_rows=_LEAST_SUPPORT, least_events=_LEAST_SUPPORT)

    @property
    def fixed_column(self) -> int:
        return self.anchor

    def unanchored(self) -> PartialRankEstimator:
        return PartialRankEstimator(None, None, None)

    def on_columns(self, chosen: Bools) -> PartialRankEstimator:
        return replace(self, anchor=int(chosen[: self.anchor].sum()))

    def anchored(self, sample: Sample, allowed: Bools) -> PartialRankEstimator:
        """The continuous column with the strongest marginal concordance, and a pilot bandwidth.

        If there is none, a column with more than two values comes before a binary one.
        """
        columns = np.flatnonzero(allowed) if self.given_anchor is None else [self.given_anchor]
        lead = column_concordances(sample, sample.exog[:, columns]) - 0.5
        if not np.abs(lead).max(initial=0) > 0 and self.given_sign is None:
            raise ValueError("No column can be the anchor: none is related to the survival times.")
        order = np.argsort(-np.round(np.abs(lead), 12), kind="stable")
        best, most = int(order[0]), 2
        for position in order[: np.count_nonzero(lead)]:
            count = len(np.unique(sample.exog[:, columns[position]]))
            if count > FEW_VALUES or count > most == 2:
                best, most = int(position), count
            if most > FEW_VALUES:
                break
        anchor = int(columns[best])
        return replace(
            self,
            anchor=anchor,
            sign=self.given_sign or float(np.sign(lead[best])),
            bandwidth=self.given_bandwidth or _deviation(sample, anchor),
        )

    def tuned(self, sample: Sample, pilot: Callable[[], Floats]) -> PartialRankEstimator:
        if self.given_bandwidth is not None:
            return self
        scores = sample.exog @ pilot()
        # A pilot that ran away must not widen the bandwidth with it.
        bandwidth = min(
            small_difference(scores, sample.shares) / 5, _deviation(sample, self.anchor)
        )
        return replace(self, bandwidth=bandwidth)

    def problem(self, sample: Sample, design: Floats) -> PartialRankProblem:
        kind = CoordinateAscentProblem if self.coordinate else PartialRankProblem
        # The design's anchor has unit variance.
        unit = self.unit_of(sample) or 1.0
        return kind(sample, design, self.anchor, self.sign, self.bandwidth / unit)

    def unit_of(self, sample: Sample) -> float:
        return _deviation(sample, self.anchor)

    def solve_plain(
        self, sample: Sample, design: Floats, start: Floats | None, tol: float
    ) -> Solution:
        problem = self.problem(sample, design)
        origin = problem.origin()
        if start is not None:
            origin = replace(origin, coef=np.where(origin.coef != 0, origin.coef, start))
        return graduated(problem, origin, tol)

    def sandwich(self, sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
        return self._parts(sample, design, resid, self.bandwidth)

    def slope_and_variance(
        self, sample: Sample, design: Floats, resid: Floats, corrected: bool
    ) -> tuple[Floats, Floats]:
        """Influence terms count each pair's own variance twice. Twice the bandwidth halves it."""
        if not corrected:
            return super().slope_and_variance(sample, design, resid, corrected)
        slope, influence = self._parts(sample, design, resid, 2 * self.bandwidth)
        return slope, scatter(sample, influence)

    def _parts(
        self, sample: Sample, design: Floats, resid: Floats, narrow: float
    ) -> tuple[Floats, Floats]:
        scores = sample.log_time - resid
        # The objective's own bandwidth is too narrow for a steady second derivative.
        wide = max(self.bandwidth, 0.75 * sample.std(scores) * sample.n_events ** (-1 / 3))
        narrow, pairs, design = min(narrow, wide), pair_sums(sample), np.ascontiguousarray(design)
        slope = -pairs.hessian(scores / wide, design) / wide**2
        influence = pairs.influence(scores / narrow, design) / narrow
        return slope, influence - sample.shares[:, None] * influence.sum(axis=0)

    def criteria(self) -> dict[str, Criterion]:
        return {"concordance": CONCORDANCE}

    def information_criteria(self) -> dict[str, Information]:
        """Dai and Li's log R - k / n, with its sign turned so that lower is better."""

        def charged(rate: Callable[[int], float]) -> Information:
            def criterion(sample: Sample, loss: Floats, size: Ints) -> Floats:
                return size * rate(sample.size) / sample.size - np.log(-loss)

            return criterion

        return {"aic": charged(lambda n: 1.0), "bic": charged(lambda n: float(np.log(n)) / 2)}


def _deviation(sample: Sample, column: int) -> float:
    return float(sample.moments(sample.exog[:, [column]])[1][0])


def small_difference(scores: Floats, shares: Floats) -> float:
    """The 5% quantile of |s_k - s_i| over pairs that differ, by bisection on sorted scores."""
    order = np.argsort(scores)
    scores, shares = scores[order] - scores.mean(), shares[order]
    below = np.append(0, np.cumsum(shares))
    spread = float(scores[-1] - scores[0])

    def pairs_within(distance: float) -> float:
        return float(shares @ below[np.searchsorted(scores, scores + distance, side="right")])

    low, high = 1e-10 * spread, spread
    tied = pairs_within(low)
    wanted = tied + 0.05 * (1 - tied) - 1e-13
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if pairs_within(middle) < wanted else (low, middle)
    return high
