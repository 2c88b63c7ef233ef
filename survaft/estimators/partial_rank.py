"""The smoothed partial rank estimator of Dai and Li (2013): its anchor, bandwidth and sandwich.

The model says only that some increasing function of time is x'b + error. For the scores s = Xb and
the bandwidth h, the estimate maximizes the weighted mean R, over pairs of rows, of

    event_i 1(time_i <= time_k) sigmoid((s_k - s_i) / h).

That identifies b only up to scale, so one column, the anchor, has its coefficient fixed at 1 or -1.
``solvers/partial_rank.py`` has the iterations. The sandwich's two bandwidths are our own.
"""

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
from survaft.solvers.partial_rank import CoordinateAscentProblem, PartialRankProblem

FEW_VALUES = 10
"""An anchor with no more values than this cannot fix the scale of the other coefficients."""
_LEAST_SUPPORT = 10.0
"""Only pairs with nearly equal scores bear on the errors, so they need twice the usual rows."""
_POWER_FOR_CLUSTERS = 0.25
"""The leverage correction of clustered errors. It is empirical, and half of HC2's."""
_CLOSE_PAIRS = 0.05
_BANDWIDTHS_APART = 5
"""Dai and Li's rule: all but that share of the pairs differ in score by so many bandwidths.

The sigmoid of 5 is over 0.99, so for those pairs it is as good as the indicator.
"""
_SLOPE_BANDWIDTH = 0.75
"""The slope's bandwidth is this times sd(s) events^(-1/3). It trades noise against bias."""
_DECIMALS = 12
"""Concordances that agree to so many places are tied, so that rounding chooses no anchor."""
_TIED = 1e-10
"""Scores that differ by less than this share of their range count as equal."""
_BISECTIONS = 50


@dataclass(frozen=True)
class PartialRankEstimator(Estimator):
    """The smoothed partial rank estimator.

    The ``given`` fields are the user's choices, or None, and ``coordinate`` chooses the paper's
    solver. The last three are the values in use, which ``anchored`` and ``tuned`` set from a
    sample. The bandwidth is in the units of the score, which are those of the anchor column.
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
        power = 0.0 if sample.cluster is None else _POWER_FOR_CLUSTERS
        return WaldRules(power, least_rows=_LEAST_SUPPORT, least_events=_LEAST_SUPPORT)

    @property
    def fixed_column(self) -> int:
        return self.anchor

    def unanchored(self) -> PartialRankEstimator:
        return PartialRankEstimator(given_anchor=None, given_sign=None, given_bandwidth=None)

    def on_columns(self, chosen: Bools) -> PartialRankEstimator:
        return replace(self, anchor=int(chosen[: self.anchor].sum()))

    def anchored(self, sample: Sample, allowed: Bools) -> PartialRankEstimator:
        """Set the anchor, its sign and a pilot bandwidth, unless the user gave them.

        The anchor is the continuous column with the strongest marginal concordance. If there is
        none, a column with more than two values comes before a binary one.
        """
        columns = np.flatnonzero(allowed) if self.given_anchor is None else [self.given_anchor]
        association = column_concordances(sample, sample.exog[:, columns]) - 0.5
        if not np.abs(association).max(initial=0) > 0 and self.given_sign is None:
            raise ValueError("No column can be the anchor: none is related to the survival times.")
        order = np.argsort(-np.round(np.abs(association), _DECIMALS), kind="stable")
        best = int(order[0])
        only_binary_so_far = True
        for position in order[: np.count_nonzero(association)]:
            n_values = len(np.unique(sample.exog[:, columns[position]]))
            if n_values > FEW_VALUES:
                best = int(position)
                break
            if n_values > 2 and only_binary_so_far:
                best = int(position)
                only_binary_so_far = False
        anchor = int(columns[best])
        return replace(
            self,
            anchor=anchor,
            sign=self.given_sign or float(np.sign(association[best])),
            bandwidth=self.given_bandwidth or _deviation(sample, anchor),
        )

    def tuned(self, sample: Sample, pilot: Callable[[], Floats]) -> PartialRankEstimator:
        """Set the bandwidth from the differences of a pilot's scores, unless the user gave one."""
        if self.given_bandwidth is not None:
            return self
        scores = sample.exog @ pilot()
        bandwidth = small_difference(scores, sample.shares) / _BANDWIDTHS_APART
        # A pilot that ran away must not widen the bandwidth with it.
        return replace(self, bandwidth=min(bandwidth, _deviation(sample, self.anchor)))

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
        if start is not None:  # it gives every coefficient but the anchor's
            origin = replace(origin, coef=np.where(origin.coef != 0, origin.coef, start))
        return problem.solve_plain(origin, tol)

    def sandwich(self, sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
        return self._slope_and_influence(sample, design, resid, self.bandwidth)

    def slope_and_variance(
        self, sample: Sample, design: Floats, resid: Floats, corrected: bool
    ) -> tuple[Floats, Floats]:
        """Return the slope, and the scatter of the influence terms.

        Those count each pair's own variance twice. The corrected ones use twice the bandwidth,
        which halves it.
        """
        if not corrected:
            return super().slope_and_variance(sample, design, resid, corrected)
        slope, influence = self._slope_and_influence(sample, design, resid, 2 * self.bandwidth)
        return slope, scatter(sample, influence)

    def _slope_and_influence(
        self, sample: Sample, design: Floats, resid: Floats, narrow: float
    ) -> tuple[Floats, Floats]:
        """Return minus the Hessian of R, and the rows' centred influence on its gradient.

        The objective's own bandwidth is too narrow for a steady second derivative, so the Hessian
        has a wider one. The influence has the bandwidth ``narrow``, but never more than that.
        """
        scores = sample.log_time - resid
        wide = _SLOPE_BANDWIDTH * sample.std(scores) * sample.n_events ** (-1 / 3)
        wide = max(self.bandwidth, wide)
        narrow = min(narrow, wide)
        pairs = pair_sums(sample)
        design = np.ascontiguousarray(design)
        slope = -pairs.hessian(scores / wide, design) / wide**2
        influence = pairs.influence(scores / narrow, design) / narrow
        return slope, influence - sample.shares[:, None] * influence.sum(axis=0)

    def criteria(self) -> dict[str, Criterion]:
        return {"concordance": CONCORDANCE}

    def information_criteria(self) -> dict[str, Information]:
        """Return Dai and Li's log R - k / n, with its sign turned so that lower is better.

        BIC charges log(n) / 2 times as much for each of the k coefficients.
        """

        def charged(rate: Callable[[int], float]) -> Information:
            def criterion(sample: Sample, loss: Floats, size: Ints) -> Floats:
                return size * rate(sample.size) / sample.size - np.log(-loss)

            return criterion

        return {"aic": charged(lambda n: 1.0), "bic": charged(lambda n: float(np.log(n)) / 2)}


def _deviation(sample: Sample, column: int) -> float:
    """Return the weighted standard deviation of one column."""
    return float(sample.moments(sample.exog[:, [column]])[1][0])


def small_difference(scores: Floats, shares: Floats) -> float:
    """Find the 5% quantile of |s_k - s_i| over pairs that differ, by bisection on sorted scores."""
    order = np.argsort(scores)
    scores = scores[order] - scores.mean()
    shares = shares[order]
    below = np.append(0, np.cumsum(shares))
    spread = float(scores[-1] - scores[0])

    def difference_cdf(distance: float) -> float:
        """Return the share of ordered pairs with s_k - s_i <= distance."""
        return float(shares @ below[np.searchsorted(scores, scores + distance, side="right")])

    low = _TIED * spread
    high = spread
    not_above = difference_cdf(low)
    # The last term keeps rounding from passing over a step that reaches the quantile exactly.
    wanted = not_above + _CLOSE_PAIRS * (1 - not_above) - 1e-13
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if difference_cdf(middle) < wanted:
            low = middle
        else:
            high = middle
    return high
