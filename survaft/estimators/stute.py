"""Least squares with Kaplan-Meier weights, or on synthetic responses."""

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


@dataclass(frozen=True)
class StuteEstimator(MeanEstimator):
    censoring_penalty: float
    efron: bool
    synthetic: bool

    def _loss(self, sample: Sample) -> Squares:
        jumps, shares = kaplan_meier_jumps(sample, self.efron)[0], sample.shares
        if self.synthetic:  # a jump over a share is event / G(time), for the censoring curve G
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
            design = design.T.take(rows, axis=1).T if design.flags.f_contiguous else design[rows]
        return SmoothProblem(loss, design, spread)

    def sandwich(self, sample: Sample, design: Floats, resid: Floats) -> tuple[Floats, Floats]:
        design, loss = with_ones(design), self._loss(sample)
        fitted = sample.log_time - resid
        _, dual, curvature = loss.evaluate(fitted)
        # The part of the gradient that carries Kaplan-Meier weights, and the rest.
        weighted = loss.weights * (sample.with_offset(loss.target) if self.synthetic else resid)
        influence = reweighting_influence(sample, weighted, design)
        for block in column_blocks(*design.shape):
            influence[:, block] += (dual - weighted)[:, None] * design[:, block]
            influence[:, block] -= sample.shares[:, None] * influence[:, block].sum(axis=0)
        # The small ridge lets the other errors be found when a level has no events.
        slope = weighted_gram(design, curvature) + 1e-11 * np.eye(design.shape[1])
        # A few late events carry much weight, and pull the fit towards themselves (as in HC3).
        inverse, of_one = np.linalg.pinv(slope), curvature / sample.copies
        for rows in row_blocks(len(design), len(slope) * (1 + len(slope) / 100)):
            leverage = of_one[rows] * np.einsum("ij,ij->i", design[rows] @ inverse, design[rows])
            influence[rows] /= np.maximum(1 - leverage, 0.05)[:, None]
        return slope, influence

    def criteria(self) -> dict[str, Criterion]:
        squares = Criterion("held-out weighted squared error", self.squared_error, pooled=True)
        return {"squared_error": squares, **RANK_CRITERIA}

    def squared_error(self, sample: Sample, predicted: Floats) -> tuple[float, Floats]:
        """Khan and Shaw's CV-S, or its like for synthetic responses."""
        loss = self._loss(sample)
        squares = (loss.target - predicted) ** 2
        mean = float(loss.weights @ squares / loss.weights.sum())
        return mean, loss.weights * (squares - mean) / loss.weights.sum()

    def information_criteria(self) -> dict[str, Information]:
        return {**log_loss_criteria(power=1), "cp": self._mallows}

    def _mallows(self, sample: Sample, loss: Floats, size: Ints) -> Floats:
        """RSS / s^2 - m + 2 (k + 1), for m rows with weight and s^2 from the largest model."""
        m, smallest, largest = (
            round(sample.copies[self._loss(sample).weights > 0].sum()),
            float(loss[-1]),
            int(size[-1]),
        )
        if is_identified(sample, self.uses_censored_rows):
            smallest, largest = fit_plain(self, sample).loss, sample.exog.shape[1]
        if m - largest < 2 or smallest <= 0:
            raise ValueError("Cp needs a fit that leaves some residual variance. Use fit_cv().")
        return loss / smallest * (m - largest - 1) - m + 2 * (size + 1)
