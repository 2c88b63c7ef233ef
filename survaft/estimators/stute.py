"""Least squares with Kaplan-Meier weights, or on synthetic responses.

For the residuals r = log(time) - intercept - Xb, Stute's estimator minimizes

    (1/2) sum_i jump_i r_i^2 + (censoring_penalty / 2) sum_{i censored} w_i (r_i)_+^2,

where jump_i is the Kaplan-Meier curve's jump at row i, and the weights w sum to one. The second
term, after Khan and Shaw (2016), charges for predicting a time below a censoring time.

The synthetic form gives every row its own weight w_i, and puts the correction for censoring in the
response: an observed log time is multiplied by event / G(time), for the censoring curve G.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survaft._runtime import column_blocks, row_blocks
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.data.scaling import weighted_gram, with_ones
from survaft.estimators.base import WaldRules
from survaft.estimators.least_squares import MeanEstimator
from survaft.inference.censored_sandwich import reweighting_influence
from survaft.inference.identification import is_identified
from survaft.losses.kaplan_meier import kaplan_meier_jumps
from survaft.losses.squares import Squares
from survaft.scoring.criteria import RANK_CRITERIA, Criterion
from survaft.scoring.information import Information, log_loss_criteria
from survaft.solvers.base import Problem
from survaft.solvers.plain import fit_plain
from survaft.solvers.smooth import SmoothProblem

_RIDGE = 1e-11
"""Added to the slope's diagonal, it lets the other errors be found when a level has no events."""
_LEAST_RESIDUAL_SHARE = 0.05
"""1 - leverage is raised to this, so that a row that is fitted exactly keeps a finite influence."""


@dataclass(frozen=True)
class StuteEstimator(MeanEstimator):
    """Stute's estimator, or with ``synthetic`` that on synthetic responses.

    With ``efron``, the mass that the Kaplan-Meier curve leaves goes to the largest time.
    """

    censoring_penalty: float
    efron: bool
    synthetic: bool

    def _loss(self, sample: Sample) -> Squares:
        jumps = kaplan_meier_jumps(sample, self.efron)[0]
        shares = sample.shares
        if self.synthetic:  # a jump over a share is event / G(time)
            return Squares(sample.log_time + sample.observed * (jumps / shares - 1), shares)
        hinge = self.censoring_penalty * shares * ~sample.event
        return Squares(sample.log_time, jumps, hinge if hinge.any() else None)

    def information(self, sample: Sample) -> Floats:
        return self._loss(sample).weights

    def wald_rules(self, sample: Sample, corrected: bool) -> WaldRules:
        """The sandwich already allows for each row's own leverage, but not for a cluster's."""
        return WaldRules(leverage_power=0.0 if sample.cluster is None else 1.0)

    @property
    def uses_censored_rows(self) -> bool:
        return self.censoring_penalty > 0

    def problem(self, sample: Sample, design: Floats) -> Problem:
        loss = self._loss(sample)
        spread = float(np.std(loss.target)) or 1.0
        if loss.hinge is None and not loss.weights.all():  # rows of no weight cost time only
            rows = np.flatnonzero(loss.weights)
            loss = Squares(loss.target[rows], loss.weights[rows])
            # The design keeps its layout in memory.
            design = design.T.take(rows, axis=1).T if design.flags.f_contiguous else design[rows]
        return SmoothProblem(loss, design, spread)

    def sandwich(self, sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
        """Return X'HX, for the loss's curvature H, and each row's influence on the gradient.

        The influence allows for the estimate of the Kaplan-Meier weights. It is divided by
        1 - leverage, as in HC3, since a few late events pull the fit towards themselves.
        """
        design = with_ones(design)
        loss = self._loss(sample)
        _, dual, curvature = loss.evaluate(sample.log_time - resid)
        # ``weighted`` is the part of the dual that carries Kaplan-Meier weights. The rest is a
        # plain mean over rows, whose terms are added and then centred.
        weighted = loss.weights * (sample.with_offset(loss.target) if self.synthetic else resid)
        influence = reweighting_influence(sample, weighted, design)
        for block in column_blocks(*design.shape):
            influence[:, block] += (dual - weighted)[:, None] * design[:, block]
            influence[:, block] -= sample.shares[:, None] * influence[:, block].sum(axis=0)

        slope = weighted_gram(design, curvature) + _RIDGE * np.eye(design.shape[1])
        inverse = np.linalg.pinv(slope)
        of_one_copy = curvature / sample.copies
        for rows in row_blocks(len(design), len(slope) * (1 + len(slope) / 100)):
            distance = np.einsum("ij,ij->i", design[rows] @ inverse, design[rows])
            leverage = of_one_copy[rows] * distance
            influence[rows] /= np.maximum(1 - leverage, _LEAST_RESIDUAL_SHARE)[:, None]
        return slope, influence

    def criteria(self) -> dict[str, Criterion]:
        squares = Criterion("held-out weighted squared error", self.squared_error, pooled=True)
        return {"squared_error": squares, **RANK_CRITERIA}

    def squared_error(self, sample: Sample, predicted: Floats) -> tuple[float, Floats]:
        """Return the weighted mean squared error, and each row's influence on it.

        That is Khan and Shaw's CV-S, or its like for synthetic responses.
        """
        loss = self._loss(sample)
        squares = (loss.target - predicted) ** 2
        mean = float(loss.weights @ squares / loss.weights.sum())
        return mean, loss.weights * (squares - mean) / loss.weights.sum()

    def information_criteria(self) -> dict[str, Information]:
        return {**log_loss_criteria(power=1), "cp": self._mallows}

    def _mallows(self, sample: Sample, loss: Floats, size: Ints) -> Floats:
        """Return Mallows's Cp, RSS / s^2 - m + 2 (k + 1), for m rows with weight and k slopes.

        s^2 comes from the plain fit if there is one, and otherwise from the path's last fit.
        """
        m = round(sample.copies[self._loss(sample).weights > 0].sum())
        if is_identified(sample, self.uses_censored_rows):
            full_loss = fit_plain(self, sample).loss
            full_size = sample.exog.shape[1]
        else:
            full_loss = float(loss[-1])
            full_size = int(size[-1])
        if m - full_size < 2 or full_loss <= 0:
            raise ValueError("Cp needs a fit that leaves some residual variance. Use fit_cv().")
        return loss / full_loss * (m - full_size - 1) - m + 2 * (size + 1)
