"""Newton steps on the coefficients and the law of errors together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survaft._kernels.descent import CoordinateDescent
from survaft._runtime import checkpoint
from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.losses.error_law import N_SLOPES, ErrorLaw, basis
from survaft.losses.likelihood import NORMAL, Derivatives, Likelihood
from survaft.penalties.terms import Terms

MAX_STEPS = 200
_START, _LEAST, _MOST = 10.0, 0.1, 1e7
"""Of the smoothing."""
_AMPLE = 25
"""Events for each column."""
_UNLIKE_NORMAL = 0.25
"""A gain over the normal law, in log-likelihood for each event, that calls for a second start."""
_ROUGH, FINE = 1e-3, 1e-9
"""Gains in the log-likelihood at which to stop."""


def _positive(matrix: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues, with any below zero turned round, and their vectors."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.abs(values)
    return np.maximum(values, 1e-13 * values.max(-1, keepdims=True, initial=0) + 1e-12), vectors


def _inverse(matrix: Floats) -> Floats:
    values, vectors = _positive(matrix)
    return (vectors / values[..., None, :]) @ vectors.swapaxes(-1, -2)


class Profile:
    """The quadratic model of the likelihood, with the law at its best for any coefficients."""

    def __init__(self, at: Derivatives) -> None:
        self.law_inverse = _inverse(at.law_hessian)
        self.along = self.law_inverse @ at.cross
        self.law_step = (self.law_inverse @ at.law_gradient[:, :, None])[:, :, 0]
        self.information = at.hessian - np.tensordot(at.cross, self.along, ([0, 1], [0, 1]))
        self.correction = np.tensordot(at.law_gradient, self.along, 2)
        self.law_gain = float(np.sum(at.law_gradient * self.law_step))

    def shape_df(self, smoothing: float) -> float:
        """The effective number of the laws' parameters beyond location and scale."""
        if smoothing == np.inf:
            return 0.0
        spread = self.law_inverse + self.along @ _inverse(self.information) @ self.along.swapaxes(
            1, 2
        )
        held = smoothing * float(np.sum(spread * basis().roughness))
        return max(len(spread) * (N_SLOPES - 1) - held, 1e-6)


@dataclass(frozen=True)
class State:
    coef: Floats
    law: ErrorLaw
    at: Derivatives
    converged: bool = True
    n_iter: int = 0


@dataclass(frozen=True)
class Loss:
    """spread exp((L - null) / events), for minus the log-likelihood L, with a penalty beside it.

    For normal errors that is their standard deviation, as in the square-root lasso. L itself is
    concave in it, so a path would jump. ``steepest`` keeps a fit that can pass through every event
    from taking the scale to zero.
    """

    spread: float
    null: float
    events: float
    steepest: float = np.inf

    def __call__(self, value: float) -> float:
        return self.spread * float(np.exp(min((value - self.null) / self.events, 500)))


class Maximizer:
    """On one design. ``response`` is the sample's log time, less anything held fixed."""

    def __init__(
        self, likelihood: Likelihood, design: Floats, response: Floats, loss: Loss | None = None
    ) -> None:
        self.likelihood, self.response, self.loss = likelihood, response, loss
        self.design = np.ascontiguousarray(design)

    def _derivatives(self, coef: Floats, law: ErrorLaw) -> Derivatives:
        at = self.likelihood.derivatives(self.response - self.design @ coef, law, self.design)
        if self.loss is None or self.loss.steepest == np.inf:
            return at
        excess = np.maximum(law.params[:, 1:].mean(axis=1) - self.loss.steepest, 0)
        mean = (
            np.append(0, np.full(N_SLOPES, 1 / N_SLOPES))
            if law.smoothing < np.inf
            else np.array([0, 1.0])
        )
        stiff = 4 * self.loss.events
        return replace(
            at, value=at.value + stiff * float(excess @ excess) / 2,
            law_gradient=at.law_gradient + stiff * excess[:, None] * mean,
            law_hessian=at.law_hessian + stiff * (excess > 0)[:, None, None] * np.outer(mean, mean),
        )  # fmt: skip

    def climb(self, coef: Floats, law: ErrorLaw, near: float, terms: Terms | None = None) -> State:
        """Until a step would gain less than ``near`` in the log-likelihood."""
        at, loss, events = self._derivatives(coef, law), self.loss, self.likelihood.sample.n_events

        def merit(value: float, coef: Floats) -> float:
            return value if terms is None or loss is None else loss(value) + terms.value(coef)

        for count in range(1, MAX_STEPS + 1):
            profile = Profile(at)
            score = at.dual @ self.design + profile.correction
            values, vectors = _positive(profile.information + np.outer(score, score) / events)
            if terms is None or loss is None or not len(coef):
                target, saved = coef + vectors @ (score @ vectors / values), 0.0
            else:
                scaled = terms.times(events / loss(at.value))
                descent = CoordinateDescent(np.ascontiguousarray(vectors * np.sqrt(values)))
                accuracy = 1e-2 * np.sqrt(near * values.mean() / len(coef))
                target = descent.solve(scaled.kernel(), -score, coef, accuracy, checkpoint)
                saved = scaled.value(coef) - scaled.value(target)
            move = target - coef
            gain = float(score @ move) + saved + profile.law_gain
            change = -profile.law_step - profile.along @ move
            change = change @ NORMAL.T if law.smoothing == np.inf else change
            length, before = 1 / max(1, np.abs(change[:, 1:]).max()), merit(at.value, coef)
            for _ in range(40):
                trial = target if length == 1 else coef + length * move
                moved = replace(law, params=law.params + length * change)
                found = self._derivatives(trial, moved)
                if merit(found.value, trial) <= before + 1e-13 * abs(before):
                    break
                if gain <= near:
                    return State(coef, law, at, True, count)
                length /= 2
            else:
                return State(coef, law, at, gain < 1e-4, count)
            coef, law, at = trial, moved, found
            if gain <= near:
                return State(coef, law, at, True, count)
        return State(coef, law, at, False, MAX_STEPS)

    def fit(self, start: Floats | None, smoothing: float | None, near: float = FINE) -> State:
        """The normal law's fit, then the flexible one's. With no ``smoothing``, it is chosen."""
        coef = np.zeros(self.design.shape[1]) if start is None else start
        law = self.likelihood.rough_law(self.response - self.design @ coef)
        normal = self.climb(coef, law, near if smoothing == np.inf else _ROUGH)
        if smoothing == np.inf:
            return normal
        state = self._from_normal(normal.coef, normal.law, smoothing, near)
        gain = (normal.at.value - state.at.value) / self.likelihood.sample.n_events
        if len(coef) and (gain > _UNLIKE_NORMAL or state.law.in_far_tail):
            other = self._from_events(smoothing, near)
            if other.converged and self._aic(other) < self._aic(state) - 1:
                return other
        return state

    def _from_normal(
        self, coef: Floats, normal: ErrorLaw, smoothing: float | None, near: float
    ) -> State:
        resid, n_iter = self.response - self.design @ coef, 0
        law = self.likelihood.knots_at_events(resid, normal, smoothing or _START)
        if smoothing is None:
            tuned = self._guarded(coef, law)
            coef, law, n_iter = tuned.coef, tuned.law, tuned.n_iter
        final = self.climb(coef, law, near)
        return replace(final, n_iter=final.n_iter + n_iter)

    def _from_events(self, smoothing: float | None, near: float) -> State:
        """From least squares on the events alone.

        Where survival has a plateau, the normal law's fit mostly reflects who never fails. It can
        be so far off that the law grows a hump for each group, and holds the coefficients there.
        """
        coef = self.likelihood.events_only(self.response, self.design)
        resid = self.response - self.design @ coef
        held = Maximizer(self.likelihood, self.design[:, :0], resid)
        normal = held.climb(coef[:0], self.likelihood.rough_law(resid), _ROUGH)
        return self._from_normal(coef, normal.law, smoothing, near)

    def _aic(self, state: State) -> float:
        law = self.described(state)
        return 2 * (law.df - law.llf)

    def _guarded(self, coef: Floats, law: ErrorLaw) -> State:
        """Coefficients can herd residuals into spikes that a supple law then rewards.

        So the smoothing is chosen with them held at the normal law's. Only with many events for
        each column may it then fall below that.
        """
        if not len(coef):
            return self._tuned(coef, law, _LEAST)
        sample = self.likelihood.sample
        ample = sample.n_events / self._inequality / len(coef) / len(law.strata) / _AMPLE
        least = max(_LEAST, _START / ample**2)
        held = Maximizer(self.likelihood, self.design[:, :0], self.response - self.design @ coef)
        state = held._tuned(coef[:0], law, least)
        if ample <= 1:
            return replace(state, coef=coef)
        return self._tuned(coef, state.law, max(least, state.law.smoothing / ample**2))

    @cached_property
    def _inequality(self) -> float:
        """By what factor unequal weights overstate the evidence."""
        sample = self.likelihood.sample
        return float(sample.shares @ (sample.shares / sample.copies)) * sample.size

    def _tuned(self, coef: Floats, law: ErrorLaw, least: float) -> State:
        """The smoothing of largest marginal likelihood, where it equals df / roughness.

        That is the fixed point of Fellner and Schall. It is bracketed, and then found by secants.
        """
        bracket: dict[bool, tuple[float, float]] = {}
        stride, n_iter, law = 1.0, 0, replace(law, smoothing=max(law.smoothing, least))
        for _ in range(25):
            state = self.climb(coef, law, _ROUGH)
            coef, law, n_iter = state.coef, state.law, n_iter + state.n_iter
            df, here = Profile(state.at).shape_df(law.smoothing), float(np.log(law.smoothing))
            excess = float(
                np.log(self._inequality * df / max(law.smoothing * law.roughness, 1e-12))
            )
            bracket[excess > 0] = here, excess
            if len(bracket) == 2:
                (low, up), (high, down) = bracket[True], bracket[False]
                target = low + (high - low) * np.clip(up / (up - down), 0.1, 0.9)
            else:
                stride *= 2
                target = here + np.clip(stride * excess, -1.5, 2.5)
            target = np.clip(target, np.log(least), np.log(_MOST))
            if abs(target - here) < 0.03 or (df < 0.01 * len(law.strata) and excess > 0):
                break
            law = replace(law, smoothing=float(np.exp(target)))
        return replace(state, n_iter=n_iter)

    def described(self, state: State) -> ErrorLaw:
        df = 2 * len(state.law.strata) + Profile(state.at).shape_df(state.law.smoothing)
        resid = self.response - self.design @ state.coef
        return self.likelihood.described(resid, state.law, float(state.at.terms.sum()), df)


def law_of(sample: Sample, resid: Floats, smoothing: float | None) -> tuple[ErrorLaw, Floats]:
    """The law that fits these residuals, and each row's log-likelihood."""
    maximizer = Maximizer(Likelihood(sample), np.empty((len(sample), 0)), resid)
    state = maximizer.fit(None, smoothing, 1e-6)
    return maximizer.described(state), state.at.terms
