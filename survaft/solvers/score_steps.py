"""Proximal steps on a rank score that is the gradient of no convex loss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survaft._kernels.descent import CoordinateDescent
from survaft._runtime import checkpoint
from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.data.scaling import weighted_std
from survaft.losses.rank_weights import RankDual, event_spread, rank_subgradient, risk_scatter
from survaft.losses.risk_sets import RiskSets
from survaft.penalties.terms import Terms
from survaft.solvers.base import Solution
from survaft.solvers.working_set import gather, grow

MAX_STEPS, _SETTLING = 300, 60
RAN_AWAY = (
    "the coefficients ran away without reaching a root, as when some groups are hardly ever at "
    "risk at comparable times"
)
_MET, _STILL = 0.02, 0.005
"""In standard deviations: an unmet score that counts as none, and a step that counts as none."""
_FAR = 60.0
"""A spread of the linear predictor that no data support."""


@dataclass(frozen=True)
class _Metric:
    """The shape of the score's slope near the fitted values ``at``, as root root'."""

    at: Floats
    root: Floats
    deviation: float
    descent: CoordinateDescent

    @classmethod
    def of(cls, sets: RiskSets, block: Floats, at: Floats, rho: float | None) -> _Metric:
        scatter, size = risk_scatter(sets, block[sets.order], rho)
        scatter.flat[:: len(scatter) + 1] += 1e-7 * abs(scatter.diagonal()).max() + 1e-13
        root = np.asarray(np.linalg.cholesky(scatter), dtype=float)
        return cls(at, root, float(np.sqrt(size)), CoordinateDescent(root))


class ScoreProblem:
    """Finds where the score meets a subgradient of the penalty.

    Each step minimizes the penalty plus a quadratic of the slope's shape. Long steps measure its
    height, and are held within a radius, since the score fades far away. The score moves in jumps,
    so short steps are halved whenever they turn back.
    """

    def __init__(self, sample: Sample, design: Floats, rho: float | None) -> None:
        self.sample, self.design, self.rho = sample, design, rho
        self._dual_of, sets = RankDual(sample, rho), RiskSets(sample, sample.log_time)
        dual = rank_subgradient(sets, rho)
        self.spread, loss = event_spread(sets), self._loss(dual, np.zeros(len(sample)))
        zeros = np.zeros(design.shape[1])
        # Beside a penalty, the score is a mean over subjects, however many rows they have.
        self._unit = sample.rows_a_subject ** (2 if rho is None else 1)
        self._origin = Solution(zeros, dual, self._unit * dual @ design, loss, loss, np.nan, True)
        self._stiffness = 1.2 / self.spread
        self._last: tuple[Floats, Floats] | None = None
        self._known: tuple[bytes, _Metric] | None = None

    def origin(self) -> Solution:
        return self._origin

    def frozen(self, at: Solution) -> ScoreProblem:
        return self

    def is_smooth(self, at: Solution) -> bool:
        return True

    def _read(self, fitted: Floats) -> Floats:
        if self._last is None or not np.array_equal(self._last[0], fitted):
            self._last = fitted, self._dual_of(self.sample.log_time - fitted)
        return self._last[1]

    def _loss(self, dual: Floats, fitted: Floats) -> float:
        """The weighted Gehan loss, with the weights as they are here. Late entries have none."""
        return float(dual @ (self.sample.log_time - fitted)) if self.sample.span is None else np.nan

    def solve(self, terms: Terms, start: Solution, tol: float) -> Solution:
        penalty, allowed = terms.kernel(), np.isfinite(terms.l1)
        coef, n_iter = np.where(allowed, start.coef, 0.0), 0
        chosen, levels = terms.whole_groups(coef != 0) | ~terms.sparse, penalty.levels(start.score)
        while True:
            chosen, complete = grow(chosen, levels, terms)
            columns = np.flatnonzero(chosen & allowed)
            dual, loss, fault = self._origin.dual, self._origin.loss, None
            if len(columns):
                block = gather(self.design, columns)
                coef[columns], dual, count, fault = self._steps(
                    block,
                    columns.tobytes(),
                    terms.restrict(columns).times(1 / self._unit),
                    coef[columns],
                )
                loss, n_iter = self._loss(dual, block @ coef[columns]), n_iter + count
            score = self._unit * dual @ self.design
            levels = penalty.levels(score)
            if fault or (complete and not (levels[~chosen] > 1).any()):
                objective = loss + penalty.value(coef)
                return Solution(
                    coef, dual, score, loss, objective, np.nan, not fault, n_iter, fault=fault
                )

    def _steps(
        self, block: Floats, key: bytes, terms: Terms, coef: Floats
    ) -> tuple[Floats, Floats, int, str | None]:
        fitted = block @ coef
        dual = self._read(fitted)
        score, metric = dual @ block, None
        if self._known is not None and self._known[0] == key:
            metric = self._known[1]
        damping, radius, previous, jump = 1.0, self.spread / 3, np.zeros(len(coef)), 0.0
        for count in range(MAX_STEPS):
            checkpoint()
            if metric is None or self._length(fitted - metric.at) > 0.3 * self.spread:
                sets = RiskSets(self.sample, self.sample.log_time - fitted)
                metric = _Metric.of(sets, block, fitted, self.rho)
                self._known = key, metric
            stiffness = self._stiffness * damping
            accuracy = 1e-4 * metric.deviation * metric.root[0, 0] / stiffness
            penalty = terms.times(1 / stiffness).kernel()
            target = metric.descent.solve(penalty, -score / stiffness, coef, accuracy, checkpoint)
            move = target - coef
            unmet = move @ metric.root * (stiffness / metric.deviation)
            size = float(np.linalg.norm(unmet))
            if turned := unmet @ previous < 0:
                jump = float(np.linalg.norm(unmet - previous))
            if size <= _MET or (size <= _STILL * damping and size <= max(2 * jump, 0.1)):
                return (
                    coef if (target != 0).tolist() == (coef != 0).tolist() else target,
                    dual,
                    count,
                    None,
                )
            shift = block @ move
            share = min(1.0, radius / self._length(shift))
            coef, fitted = target if share == 1 else coef + share * move, fitted + share * shift
            dual = self._read(fitted)
            before, score = score, dual @ block
            if self._length(fitted) > _FAR:
                return coef, dual, count, RAN_AWAY
            radius *= 0.5 if turned and share < 1 else 1.3 if share < 1 else 1
            if count >= _SETTLING and share == 1:  # large jumps have drawn the steps into a cycle
                damping = 1.3 * damping if turned else max(damping / 1.03, 0.05)
            elif share * size > damping:
                height = move @ (before - score) / share / np.sum((move @ metric.root) ** 2)
                height = np.clip(height, self._stiffness / 2, 3 * self._stiffness)
                self._stiffness = float(np.clip(height, 0.01 / self.spread, 300 / self.spread))
            elif turned:
                damping *= 2
            elif unmet @ previous > 0.7 * size * np.linalg.norm(previous):
                damping = max(damping / 1.3, 0.05)
            previous = unmet
        return coef, dual, MAX_STEPS, f"it was still moving at the limit of {MAX_STEPS} steps"

    def _length(self, shift: Floats) -> float:
        """Of a change in the fitted values. A rare level's counts too."""
        return max(weighted_std(shift, self.sample.shares), float(np.ptp(shift)) / 8, 1e-300)
