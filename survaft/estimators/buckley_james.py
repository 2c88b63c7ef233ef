"""Robust Buckley-James regression."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.data.scaling import weighted_gram, with_ones
from survaft.estimators.least_squares import MeanEstimator
from survaft.inference.censored_sandwich import imputation_influence
from survaft.inference.differences import difference_slope
from survaft.losses.kaplan_meier import LawMaker, least_scale, robust_scale
from survaft.losses.robust import Loss
from survaft.scoring.criteria import RANK_CRITERIA, Criterion, HeldOut
from survaft.scoring.information import Information, log_loss_criteria
from survaft.solvers.base import Solution
from survaft.solvers.buckley_james import BuckleyJamesProblem


@dataclass(frozen=True)
class BuckleyJamesEstimator(MeanEstimator):
    loss: Loss
    scale: float | None
    max_iter: int

    resample_tol: ClassVar[float] = 1e-4

    @property
    def is_least_squares(self) -> bool:
        return self.loss._least_squares

    def problem(self, sample: Sample, design: Floats) -> BuckleyJamesProblem:
        problem = BuckleyJamesProblem(sample, design, self.loss, self.scale)
        problem.max_iterations = self.max_iter
        return problem

    def solve_plain(
        self, sample: Sample, design: Floats, start: Floats | None, tol: float
    ) -> Solution:
        return self.problem(sample, design).solve_plain(start, tol)

    def scale_at(self, sample: Sample, resid: Floats) -> float:
        """The d of the objective."""
        if not self.loss._scaled:
            return 1.0
        least = least_scale(sample, sample.exog.shape[1])
        return self.scale or max(robust_scale(LawMaker(sample)(resid))[0], least)

    def sandwich(self, sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
        design = with_ones(design)
        make_law, scale, w = LawMaker(sample), self.scale_at(sample, resid), sample.shares

        def expected_psi(moved: Floats) -> Floats:
            return make_law(moved).expect(np.array(self.loss.psi(moved / scale), dtype=float))

        psi = self.loss.psi(resid / scale)
        influence = imputation_influence(sample, design, resid, psi, expected_psi(resid))
        spread = robust_scale(make_law(resid))[0]
        # Steps of about two standard errors, in the shape of a least-squares sandwich.
        deviations = np.linalg.pinv(weighted_gram(design, w)) @ sample.by_copy(influence).T
        steps = deviations @ deviations.T
        steps *= 4 * spread**2 / sample.n_events * len(steps) / (np.trace(steps) or 1.0)
        slope = difference_slope(
            lambda shift: -(w * expected_psi(resid - shift)) @ design, design, steps, spread
        )
        return slope, influence

    def criteria(self) -> dict[str, Criterion]:
        """The expected loss is no default: it favours the empty model when follow-up is short.

        The mass beyond the last event sits at the largest residual, which real effects push out.
        """
        return {
            **RANK_CRITERIA,
            "expected_loss": self._validation_error("expected loss of all rows", False),
            "event_loss": self._validation_error("loss of the events", True),
        }

    def information_criteria(self) -> dict[str, Information]:
        return log_loss_criteria(power=1 if self.loss._least_squares else 2)

    def _validation_error(self, label: str, events_only: bool) -> Criterion:
        def calibrate(held: list[HeldOut]) -> Criterion:
            """Scores are comparable only at one scale: that of the best predictions."""
            scales = [
                self.scale_at(each.sample, each.sample.log_time - predicted)
                for each in held
                for predicted in each.predicted.T
                if not np.isnan(predicted).any()
            ]
            return with_scale(min(scales, default=1.0))

        def with_scale(scale: float) -> Criterion:
            measure = partial(validation_error, self.loss, scale, events_only)
            return Criterion(f"held-out {label}", measure, pooled=True, calibrate=calibrate)

        return with_scale(1.0)


def validation_error(
    loss: Loss, scale: float, events_only: bool, sample: Sample, predicted: Floats
) -> tuple[float, Floats]:
    """Li et al.'s VE1 (events only) or VE2 (censored rows by conditional expectation)."""
    resid = sample.log_time - predicted
    values, weights = scale * np.array(loss.rho(resid / scale), dtype=float), sample.shares
    if events_only:
        weights = weights * sample.event / (weights @ sample.event)
    else:
        values = LawMaker(sample)(resid).expect(values)
    mean = float(weights @ values)
    return mean, weights * (values - mean)
