"""Newton steps on the coefficients and the law of errors together.

L(b, theta) is minus the log-likelihood, plus smoothing times half the roughness of the law, whose
parameters are theta (see ``losses/error_law.py``). Write its Hessian in the blocks H for b, G for
theta and C between them, and g for its gradient in theta. A Newton step profiles theta out:

    information = H - C'G^-1 C,    score = -dL/db + C'G^-1 g.

The move d of b solves information d = score, or its penalized form, and theta moves by
-G^-1 (g + C d). Each stratum has a law of its own, and so its own G, C and g.

The smoothing is chosen by marginal likelihood, at the fixed point of Fellner and Schall. The guards
on that choice, and the second start, are our own. ``estimators/smoothing.py`` may overrule it.
"""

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
FINE = 1e-9
"""The gain in log-likelihood at which a final fit stops: under 1e-4 of a standard error."""
_ROUGH = 1e-3
"""The gain at which a fit stops if it is only a start, or a trial of some smoothing."""
_FOR_RESIDUALS = 1e-6
"""The gain at which a law that is fitted to given residuals stops."""
_STALLED = 1e-4
"""A step that fails though it promised less than this gain has still reached the maximum."""
_MAX_HALVINGS = 40
_ROUNDING = 1e-13
"""A relative rise in the objective, or a relative eigenvalue, that is only rounding."""
_DESCENT_ACCURACY = 1e-2
"""A penalized step is solved to this share of the score whose gain would end the fit."""
_LARGEST_EXPONENT = 500
"""This keeps the loss of a wild trial step from overflowing."""
_BARRIER = 4
"""The curvature, for each event, of the barrier against a law that is too narrow."""

_UNLIKE_NORMAL = 0.25
"""A gain over the normal law, in log-likelihood for each event, that calls for a second start."""
_AIC_MARGIN = 1
"""The second start must lower AIC by this much, so that it is a different maximum."""

_FIRST_SMOOTHING = 10.0
"""Where the search for the smoothing begins. It is also its floor where events are just ample."""
_LEAST_SMOOTHING = 0.1
_MOST_SMOOTHING = 1e7
"""Between these, the law runs from nearly free to as good as normal."""
_AMPLE = 25
"""With more events than this for each column and stratum, the coefficients may shape the law."""
_MAX_TRIALS = 25
_LOG_STEP_LIMITS = (-1.5, 2.5)
"""The longest steps in log smoothing. Those down are shorter, as a supple law can form spikes."""
_SECANT_LIMITS = (0.1, 0.9)
"""A secant step stays in this part of its bracket, so that the bracket always shrinks."""
_LOG_SMOOTHING_TOL = 0.03
"""A change of 3% in the smoothing has no effect on the fit that matters."""
_NEGLIGIBLE_DF = 0.01
"""With fewer degrees of freedom for its shape, a law is normal, and need get no stiffer."""


def _positive_eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues' sizes, kept away from zero, and the vectors.

    The likelihood need not be concave. A Newton step with these values still goes uphill.
    """
    values, vectors = np.linalg.eigh(matrix)
    values = np.abs(values)
    floor = _ROUNDING * values.max(-1, keepdims=True, initial=0) + 1e-12
    return np.maximum(values, floor), vectors


def _inverse(matrix: Floats) -> Floats:
    """Invert a symmetric matrix, or a stack of them, after making it positive definite."""
    values, vectors = _positive_eigh(matrix)
    return (vectors / values[..., None, :]) @ vectors.swapaxes(-1, -2)


class Profile:
    """The quadratic model of the likelihood, with the law at its best for any coefficients."""

    def __init__(self, at: Derivatives) -> None:
        self.law_inverse = _inverse(at.law_hessian)  # G^-1
        self.along = self.law_inverse @ at.cross  # G^-1 C
        self.law_step = (self.law_inverse @ at.law_gradient[:, :, None])[:, :, 0]  # G^-1 g
        self.information = at.hessian - np.tensordot(at.cross, self.along, ([0, 1], [0, 1]))
        self.correction = np.tensordot(at.law_gradient, self.along, 2)  # C'G^-1 g
        self.law_gain = float(np.sum(at.law_gradient * self.law_step))  # g'G^-1 g

    def shape_df(self, smoothing: float) -> float:
        """Return the effective number of the laws' parameters beyond location and scale.

        That is their count, less smoothing times the trace of (their covariance) (roughness).
        """
        if smoothing == np.inf:
            return 0.0
        through_coef = self.along @ _inverse(self.information) @ self.along.swapaxes(1, 2)
        covariance = self.law_inverse + through_coef
        held = smoothing * float(np.sum(covariance * basis().roughness))
        return max(len(covariance) * (N_SLOPES - 1) - held, 1e-6)


@dataclass(frozen=True)
class State:
    """Coefficients and a law, with the likelihood's derivatives ``at`` them."""

    coef: Floats
    law: ErrorLaw
    at: Derivatives
    converged: bool = True
    n_iter: int = 0


@dataclass(frozen=True)
class Loss:
    """The loss that a penalty is added to: spread exp((L - null) / events).

    L is minus the log-likelihood, and ``null`` its value in the empty model. For normal errors the
    loss is their standard deviation, as in the square-root lasso. L itself is concave in that, so a
    path would jump.
    """

    spread: float
    null: float
    events: float
    steepest: float = np.inf
    """The law's mean log slope at which a barrier begins.

    It keeps a fit that can pass through every event from taking the scale to zero.
    """

    def __call__(self, value: float) -> float:
        exponent = min((value - self.null) / self.events, _LARGEST_EXPONENT)
        return self.spread * float(np.exp(exponent))


class Maximizer:
    """Maximizes the likelihood on one design.

    ``response`` is the sample's log time, less anything held fixed. Only a penalized fit needs a
    ``loss``. In the methods, ``near`` is the gain in log-likelihood at which a fit stops.
    """

    def __init__(
        self, likelihood: Likelihood, design: Floats, response: Floats, loss: Loss | None = None
    ) -> None:
        self.likelihood = likelihood
        self.design = np.ascontiguousarray(design)
        self.response = response
        self.loss = loss

    def _derivatives(self, coef: Floats, law: ErrorLaw) -> Derivatives:
        """Return L and its derivatives, with any barrier against a narrow law added."""
        # A law that collapses gives infinite terms. The climb rejects such a step, and reports it.
        with np.errstate(invalid="ignore"):
            at = self.likelihood.derivatives(self.response - self.design @ coef, law, self.design)
        if self.loss is None or self.loss.steepest == np.inf:
            return at
        excess = np.maximum(law.params[:, 1:].mean(axis=1) - self.loss.steepest, 0)
        # The gradient of the mean log slope in the law's parameters. A normal law has only two.
        if law.smoothing < np.inf:
            mean = np.append(0, np.full(N_SLOPES, 1 / N_SLOPES))
        else:
            mean = np.array([0, 1.0])
        stiff = _BARRIER * self.loss.events
        return replace(
            at,
            value=at.value + stiff * float(excess @ excess) / 2,
            law_gradient=at.law_gradient + stiff * excess[:, None] * mean,
            law_hessian=at.law_hessian + stiff * (excess > 0)[:, None, None] * np.outer(mean, mean),
        )

    def climb(self, coef: Floats, law: ErrorLaw, near: float, terms: Terms | None = None) -> State:
        """Take Newton steps at the law's smoothing, until one would gain less than ``near``."""
        at = self._derivatives(coef, law)
        loss = self.loss

        def objective(value: float, coef: Floats) -> float:
            return value if terms is None or loss is None else loss(value) + terms.value(coef)

        for count in range(1, MAX_STEPS + 1):
            profile = Profile(at)
            target, gain = self._newton_target(coef, at, profile, near, terms)
            move = target - coef
            law_move = -profile.law_step - profile.along @ move
            if law.smoothing == np.inf:
                law_move = law_move @ NORMAL.T
            length = 1 / max(1, np.abs(law_move[:, 1:]).max())  # no log slope moves by over 1
            before = objective(at.value, coef)
            for _ in range(_MAX_HALVINGS):
                trial = target if length == 1 else coef + length * move
                trial_law = replace(law, params=law.params + length * law_move)
                found = self._derivatives(trial, trial_law)
                if objective(found.value, trial) <= before + _ROUNDING * abs(before):
                    break
                if gain <= near:
                    return State(coef, law, at, converged=True, n_iter=count)
                length /= 2
            else:
                return State(coef, law, at, converged=gain < _STALLED, n_iter=count)
            coef = trial
            law = trial_law
            at = found
            if gain <= near:
                return State(coef, law, at, converged=True, n_iter=count)
        return State(coef, law, at, converged=False, n_iter=MAX_STEPS)

    def _newton_target(
        self, coef: Floats, at: Derivatives, profile: Profile, near: float, terms: Terms | None
    ) -> tuple[Floats, float]:
        """Return the coefficients after a whole step, and the step's gain to first order."""
        events = self.likelihood.sample.n_events
        score = at.dual @ self.design + profile.correction
        # This is the Hessian of events exp(L / events), scaled. It also shortens long steps.
        values, vectors = _positive_eigh(profile.information + np.outer(score, score) / events)
        if terms is None or self.loss is None or not len(coef):
            target = coef + vectors @ (score @ vectors / values)
            penalty_saved = 0.0
        else:
            scaled = terms.times(events / self.loss(at.value))  # in units of the log-likelihood
            descent = CoordinateDescent(np.ascontiguousarray(vectors * np.sqrt(values)))
            accuracy = _DESCENT_ACCURACY * np.sqrt(near * values.mean() / len(coef))
            target = descent.solve(scaled.kernel(), -score, coef, accuracy, checkpoint)
            penalty_saved = scaled.value(coef) - scaled.value(target)
        return target, float(score @ (target - coef)) + penalty_saved + profile.law_gain

    def fit(self, start: Floats | None, smoothing: float | None, near: float = FINE) -> State:
        """Fit the normal law, and from there the flexible one. A ``smoothing`` of None is chosen.

        If the law proves far from normal, that start was poor, and a second one is tried.
        """
        coef = np.zeros(self.design.shape[1]) if start is None else start
        law = self.likelihood.rough_law(self.response - self.design @ coef)
        if smoothing == np.inf:
            return self.climb(coef, law, near)
        normal = self.climb(coef, law, _ROUGH)
        state = self._from_normal(normal.coef, normal.law, smoothing, near)
        gain = (normal.at.value - state.at.value) / self.likelihood.sample.n_events
        if len(coef) and (gain > _UNLIKE_NORMAL or state.law.in_far_tail):
            other = self._from_events(smoothing, near)
            if other.converged and self._aic(other) < self._aic(state) - _AIC_MARGIN:
                return other
        return state

    def _from_normal(
        self, coef: Floats, normal: ErrorLaw, smoothing: float | None, near: float
    ) -> State:
        """Fit the flexible law from a normal one, with its knots at these residuals' events."""
        resid = self.response - self.design @ coef
        law = self.likelihood.knots_at_events(resid, normal, smoothing or _FIRST_SMOOTHING)
        if smoothing is not None:
            return self.climb(coef, law, near)
        tuned = self._choose_smoothing(coef, law)
        final = self.climb(tuned.coef, tuned.law, near)
        return replace(final, n_iter=final.n_iter + tuned.n_iter)

    def _from_events(self, smoothing: float | None, near: float) -> State:
        """Fit the flexible law, starting from least squares on the events alone.

        Where survival has a plateau, the normal law's fit mostly reflects who never fails. It can
        be so far off that the law grows a hump for each group, and holds the coefficients there.
        """
        coef = self.likelihood.events_only(self.response, self.design)
        held = self._holding(coef)
        normal = held.climb(coef[:0], self.likelihood.rough_law(held.response), _ROUGH)
        return self._from_normal(coef, normal.law, smoothing, near)

    def _holding(self, coef: Floats) -> Maximizer:
        """Return a maximizer over the law alone, with the coefficients held at ``coef``."""
        return Maximizer(self.likelihood, self.design[:, :0], self.response - self.design @ coef)

    def _aic(self, state: State) -> float:
        law = self.described(state)
        return 2 * (law.df - law.llf)

    def _choose_smoothing(self, coef: Floats, law: ErrorLaw) -> State:
        """Choose the smoothing, first with the coefficients held at ``coef``.

        If the coefficients are also free, they can move residuals into clusters that a flexible
        density fits too well. So only with many events for each column are they then released, and
        the smoothing may fall by the square of that surplus.
        """
        if not len(coef):
            return self._maximize_marginal(coef, law, _LEAST_SMOOTHING)
        events = self.likelihood.sample.n_events
        surplus = events / self._design_effect / len(coef) / len(law.strata) / _AMPLE
        least = max(_LEAST_SMOOTHING, _FIRST_SMOOTHING / surplus**2)
        state = self._holding(coef)._maximize_marginal(coef[:0], law, least)
        if surplus <= 1:
            return replace(state, coef=coef)
        least = max(least, state.law.smoothing / surplus**2)
        return self._maximize_marginal(coef, state.law, least)

    @cached_property
    def _design_effect(self) -> float:
        """The factor by which unequal weights overstate the evidence: n sum w^2 / (sum w)^2."""
        sample = self.likelihood.sample
        return float(sample.shares @ (sample.shares / sample.copies)) * sample.size

    def _maximize_marginal(self, coef: Floats, law: ErrorLaw, least: float) -> State:
        """Find the smoothing of largest marginal likelihood, where it equals df / roughness.

        That is the fixed point of Fellner and Schall. It is bracketed in the logarithm, and then
        found by secants. It is never below ``least``.
        """
        # The latest (log smoothing, excess) on each side, by whether the smoothing should rise.
        bracket: dict[bool, tuple[float, float]] = {}
        law = replace(law, smoothing=max(law.smoothing, least))
        stride = 1.0
        n_iter = 0
        for _ in range(_MAX_TRIALS):
            state = self.climb(coef, law, _ROUGH)
            coef = state.coef
            law = state.law
            n_iter += state.n_iter
            df = Profile(state.at).shape_df(law.smoothing)
            here = float(np.log(law.smoothing))
            ratio = self._design_effect * df / max(law.smoothing * law.roughness, 1e-12)
            excess = float(np.log(ratio))
            bracket[excess > 0] = here, excess
            if len(bracket) == 2:
                low, at_low = bracket[True]
                high, at_high = bracket[False]
                target = low + (high - low) * np.clip(at_low / (at_low - at_high), *_SECANT_LIMITS)
            else:
                stride *= 2
                target = here + np.clip(stride * excess, *_LOG_STEP_LIMITS)
            target = np.clip(target, np.log(least), np.log(_MOST_SMOOTHING))
            is_normal = df < _NEGLIGIBLE_DF * len(law.strata) and excess > 0
            if abs(target - here) < _LOG_SMOOTHING_TOL or is_normal:
                break
            law = replace(law, smoothing=float(np.exp(target)))
        return replace(state, n_iter=n_iter)

    def described(self, state: State) -> ErrorLaw:
        """Return the state's law, with its log-likelihood and degrees of freedom filled in."""
        df = 2 * len(state.law.strata) + Profile(state.at).shape_df(state.law.smoothing)
        resid = self.response - self.design @ state.coef
        return self.likelihood.described(resid, state.law, float(state.at.terms.sum()), df)


def law_of(sample: Sample, resid: Floats, smoothing: float | None) -> tuple[ErrorLaw, Floats]:
    """Return the law that fits these residuals, and each row's log-likelihood under it."""
    maximizer = Maximizer(Likelihood(sample), np.empty((len(sample), 0)), resid)
    state = maximizer.fit(None, smoothing, _FOR_RESIDUALS)
    return maximizer.described(state), state.at.terms
