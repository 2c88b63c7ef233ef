"""The likelihood of a sample under the smooth law of errors F of ``error_law.py``.

With e = log(time) - x'b, and f the density of F, a row adds its weight times

    log f(e) - log(time)               for an event at a known time,
    log(F(e + upper) - F(e + lower))   for an event in an interval,
    log(1 - F(e))                      for a censoring,

and a row that enters late subtracts log(1 - F) at its entry. ``lower`` and ``upper`` are the log
ends of the interval, less the row's log time. A fit minimizes minus the sum of these terms, plus
smoothing * roughness / 2.

A row's *position* is the point at which F is read. It is e itself, unless a subject has several
rows. Then it is the log of the subject's clock, the integral of exp(-x(t)'b) (Robins and Tsiatis,
1992; see ``data/clock.py``).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from survaft._kernels.likelihood import IntervalLikelihood
from survaft._runtime import checkpoint, row_blocks
from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.data.scaling import weighted_std
from survaft.losses.error_law import N_SLOPES, ErrorLaw, basis, spline_coefficients, transform

_EXACT = 1e-5
"""An interval narrower than this share of its time is taken as a point.

The density then stands for a difference of two values of F that would lose most of its digits.
"""
NORMAL = np.column_stack([np.arange(N_SLOPES + 1) == 0, np.arange(N_SLOPES + 1) > 0]).astype(float)
"""The directions in which a normal law's parameters can move: g(0), and all log slopes together."""

_CENSORED_WEIGHT = 1e-9
"""The weight left to censored rows in means over events, so that no stratum's weight is zero."""
_START_RCOND = 1e-6
"""Least squares for a start ignores directions with less than this share of the largest variance.

The events alone may not identify every coefficient, and a start must stay finite.
"""
_START_SCALE_SHARE = 0.1
"""A stratum's starting scale is at least this share of the standard deviation of all residuals."""
_START_SCALE_FLOOR = 1e-8
"""This is added to that floor, so that a scale is positive even if all residuals are equal."""
_NORMAL_LIMIT = 6
"""Standard normal scores are clipped here, which closes open ends and loses a mass of 1e-9."""
_LEAST_CHANCE = 1e-7
"""An interval with less probability is taken as a point, since its moments would lose accuracy."""
_KNOT_SPREAD = 1.25
"""The unit of the knots, in standard deviations of the events' residuals.

This and the limits below are our own empirical choices. Closer knots resolve the law better where
the events are, and leave more of its tails to the straight ends of g.
"""
_KNOT_SPREAD_LIMITS = (0.15, 1)
"""The least and largest unit of the knots, in standard deviations of the whole normal law."""
_ENTRIES_TO_SEE = 10
"""The data show the law from the point at which this many rows have entered: a rule of thumb."""
_HIDDEN_MASS = 0.1
"""Late entry matters if the law has more than this mass before twice the time of that point.

It is our own rule of thumb. A lower value would treat more of the early law as unseen.
"""


@dataclass(frozen=True)
class Derivatives:
    """Minus the penalized log-likelihood, and its derivatives.

    The derivatives in the parameters of the law have a first axis for the strata.
    """

    value: float
    terms: Floats
    """Each row's log-likelihood."""
    dual: Floats
    """The log-likelihood's gradient in the linear predictor."""
    hessian: Floats
    """The second derivatives in the coefficients."""
    law_gradient: Floats
    law_hessian: Floats
    cross: Floats
    """The mixed second derivatives, by stratum, parameter of the law and coefficient."""


class Likelihood:
    """The log-likelihood of one sample, as a function of its residuals and of the law.

    The kernel sees three blocks of rows: the sample's own, the late rows again, and the rounded
    censorings again. A late row's copy is censored at its start, with its weight negated.

    A rounded censoring counts half at each end of its interval, as in a life table. At the middle,
    it would reward a law that puts each interval's events late.
    """

    def __init__(self, sample: Sample) -> None:
        n = len(sample)
        self.sample = sample
        self.weights = sample.shares * sample.size
        self.strata, self._codes = np.unique(sample.strata_or_zeros, return_inverse=True)
        ends = _relative_ends(sample)
        late = np.flatnonzero(sample.log_entry > -np.inf)
        halved = np.flatnonzero(~sample.event & (ends[:, 1] < np.inf))
        rows = np.concatenate([np.arange(n), late, halved])
        self._ends = ends
        self._late = late
        self._halved = halved
        self._rows = rows

        lower = np.concatenate([ends[:, 0], np.zeros(len(late)), ends[halved, 1]])
        upper = np.append(
            np.where(sample.event, ends[:, 1], np.inf), np.full(len(rows) - n, np.inf)
        )
        shares = np.concatenate([np.ones(n), -np.ones(len(late)), np.full(len(halved), 0.5)])
        shares[halved] = 0.5
        self._kernel = IntervalLikelihood(
            lower,
            upper,
            shares * self.weights[rows],
            self._codes[rows],
            basis().knots,
            basis().pieces,
        )
        # The weight of each event whose time is known exactly, and zero for other rows.
        self._exact = self.weights * sample.event * (ends[:, 0] == ends[:, 1])

    def _positions(self, resid: Floats) -> Floats:
        """Return the position of each of the kernel's rows."""
        if self.sample.span is None:
            return np.append(resid, resid[self._halved])
        low, high = self.sample.clock.read(resid)
        return np.concatenate([high, low[self._late], high[self._halved]])

    def _designs(self, resid: Floats, design: Floats) -> Floats:
        """Return minus the gradient of each position in the coefficients.

        It is the row of the design, or on a clock the mean of the subject's rows so far.
        """
        if self.sample.subject is None:
            return np.ascontiguousarray(
                design[self._rows] if len(self._rows) > len(design) else design
            )
        low, high = self.sample.clock.means(resid, design)
        return np.vstack([high, low[self._late]])

    def _by_row(self, values: Floats) -> Floats:
        """Add up values of the kernel's rows, by the row of the sample that each came from."""
        own = values[: len(self.sample)].copy()
        late, halved = np.split(values[len(own) :], [len(self._late)])
        own[self._late] += late
        own[self._halved] += halved
        return own

    def _jacobians(self, law: ErrorLaw) -> tuple[Floats, Floats]:
        """Return the Jacobians of the spline's coefficients, and the law's free directions.

        There is a Jacobian in all the parameters for each stratum. The directions are the columns
        of a matrix: two for a normal law, and otherwise one for each parameter.
        """
        free = NORMAL if law.smoothing == np.inf else np.eye(N_SLOPES + 1)
        slopes = basis().integral * np.exp(law.params[:, None, 1:])
        return np.concatenate([np.ones((*slopes.shape[:2], 1)), slopes], axis=2), free

    def _in_coefficients(
        self, resid: Floats, design: Floats, x: Floats, first: Floats, second: Floats
    ) -> tuple[Floats, Floats]:
        """Return the ``dual`` and ``hessian`` of :class:`Derivatives`, by the chain rule.

        ``first`` and ``second`` are the derivatives of the kernel's terms in their positions, and
        ``x`` is from ``_designs``. ``first`` may be overwritten.
        """
        if self.sample.subject is None:
            return -self._by_row(first), -_gram(x, second)
        # On a clock, an exact event's term also has resid - position, and the positions are not
        # linear in the coefficients: their Hessian is the covariance of x over the clock so far.
        n = len(resid)
        first[:n] -= self._exact
        at_start = np.zeros(n)
        at_start[self._late] = first[n:]
        by_row = self.sample.clock.shared_out(resid, at_start, first[:n])
        return -by_row - self._exact, _gram(x, first - second) - _gram(design, by_row)

    def derivatives(self, resid: Floats, law: ErrorLaw, design: Floats) -> Derivatives:
        """Evaluate the objective, with two derivatives in the coefficients and in the law."""
        checkpoint()
        if len(law.params) != len(self.strata):
            raise ValueError("The law does not have the strata of these rows.")
        position = self._positions(resid)
        x = self._designs(resid, design)
        (terms, first, second), gradient, hessian, cross = self._kernel.evaluate(
            position, law.location, law.scale, spline_coefficients(law.params), x
        )
        # The density of a time is that of its logarithm, over the time.
        terms = self._by_row(terms) - self._exact * self.sample.observed
        if self.sample.subject is not None:
            # An event's density also has the clock's rate, over its reading.
            terms += self._exact * (resid - position[: len(resid)])
        dual, curvature = self._in_coefficients(resid, design, x, first, second)

        # The kernel's derivatives are in the spline's coefficients. Carry them to the parameters.
        jacobian, free = self._jacobians(law)
        transposed = jacobian.transpose(0, 2, 1)
        law_gradient = -(transposed @ gradient[:, :, None])[:, :, 0]
        law_hessian = -transposed @ hessian @ jacobian
        # A slope is the exponential of its parameter, which adds the gradient to the diagonal.
        slopes = np.arange(1, N_SLOPES + 1)
        law_hessian[:, slopes, slopes] += law_gradient[:, 1:]

        value = -float(terms.sum())
        if law.smoothing < np.inf:
            value += law.smoothing * law.roughness / 2
            law_gradient += law.smoothing * (law.params - law.params[:, 1:2]) @ basis().roughness
            law_hessian += law.smoothing * basis().roughness
        return Derivatives(
            value=value,
            terms=terms,
            dual=dual,
            hessian=curvature,
            law_gradient=law_gradient @ free,
            law_hessian=free.T @ law_hessian @ free,
            cross=free.T @ transposed @ cross,
        )

    def scores(self, resid: Floats, law: ErrorLaw, design: Floats, along: Floats) -> Floats:
        """Each row's score for the coefficients, less its score for the law times ``along``."""
        jacobian, free = self._jacobians(law)
        x = self._designs(resid, design)
        (_, first, _), _, _, of_law = self._kernel.evaluate(
            self._positions(resid),
            law.location,
            law.scale,
            spline_coefficients(law.params),
            x,
            np.ascontiguousarray(jacobian @ free @ along),
        )
        scores = self._by_row(-first[:, None] * x - of_law[0])
        if self.sample.subject is not None:
            scores += self._exact[:, None] * (x[: len(resid)] - design)
        return scores

    def _means(self, values: Floats, weights: Floats) -> Floats:
        """Return the weighted mean of the values in each stratum."""
        return np.bincount(self._codes, weights * values) / np.bincount(self._codes, weights)

    def events_only(self, response: Floats, design: Floats) -> Floats:
        """Return starting coefficients, from least squares on the events within strata."""
        w = self.weights * (self.sample.event + _CENSORED_WEIGHT)
        table = np.column_stack([design, response])
        for column in table.T:
            column -= self._means(column, w)[self._codes]
        gram = _gram(table, w)
        coef = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=_START_RCOND)[0]
        return np.asarray(coef, float)

    def rough_law(self, resid: Floats) -> ErrorLaw:
        """Return a starting law: the normal that fits the residuals as if none were censored."""
        position = self._positions(resid)[: len(resid)]
        w = self.weights
        mean = self._means(position, w)
        scale = np.sqrt(self._means((position - mean[self._codes]) ** 2, w))
        floor = _START_SCALE_SHARE * weighted_std(position, w) + _START_SCALE_FLOOR
        return ErrorLaw(
            strata=self.strata,
            location=mean,
            scale=np.maximum(scale, floor),
            params=np.zeros((len(mean), N_SLOPES + 1)),
            smoothing=np.inf,
        )

    def knots_at_events(self, resid: Floats, normal: ErrorLaw, smoothing: float) -> ErrorLaw:
        """Express a normal law anew, with its knots centred on the events and scaled to them.

        Under heavy censoring the events lie in one tail of the law, where the knots would be few.
        """
        deviation = normal.scale / np.exp(normal.params[:, 1])
        mean = normal.location - normal.params[:, 0] * deviation
        ends = self._positions(resid)[: len(resid), None] + self._ends
        standardized = (ends - mean[self._codes, None]) / deviation[self._codes, None]
        first, second = _truncated_normal_moments(standardized)

        # The mean and spread of the events, in the standard units of the normal law.
        w = self.weights * (self.sample.event + _CENSORED_WEIGHT)
        centre = self._means(first, w)
        spread = np.sqrt(np.abs(self._means(second, w) - centre**2))
        width = np.clip(_KNOT_SPREAD * spread, *_KNOT_SPREAD_LIMITS)
        # g(z) = centre + width z undoes the change of location and scale.
        return ErrorLaw(
            strata=self.strata,
            location=mean + centre * deviation,
            scale=width * deviation,
            params=np.column_stack([centre, np.log(width)]) @ NORMAL.T,
            smoothing=smoothing,
        )

    def described(self, resid: Floats, law: ErrorLaw, llf: float, df: float) -> ErrorLaw:
        """Return the law with ``llf``, ``df`` and the range ``seen`` in the data filled in."""
        n = len(resid)
        position = self._positions(resid)
        ends = position[:n, None] + self._ends
        entry = np.full(n, -np.inf)
        entry[self._late] = position[n:][: len(self._late)]
        seen = np.empty((len(self.strata), 3))
        for k, (location, scale) in enumerate(zip(law.location, law.scale, strict=True)):
            in_stratum = self._codes == k
            starts = entry[in_stratum]
            rank = min(_ENTRIES_TO_SEE - 1, len(starts) // 2)
            first_seen = np.partition(starts, rank)[rank]
            at_twice_the_time = (first_seen + np.log([2]) - location) / scale
            early_mass = ndtr(transform(law.params[k], at_twice_the_time)[0]).item()
            hidden_until = first_seen if early_mass > _HIDDEN_MASS else -np.inf
            own = ends[in_stratum]
            finite = own[np.isfinite(own)]
            seen[k] = finite.min(), finite.max(), hidden_until
        return replace(law, seen=seen, llf=llf, df=df)


def _relative_ends(sample: Sample) -> Floats:
    """Return the log ends of each row's interval, less its log time. An exact event has (0, 0)."""
    ends = np.column_stack([np.zeros(len(sample)), np.where(sample.event, 0, np.inf)])
    if sample.bounds is not None:
        with np.errstate(divide="ignore"):
            ends[:] = np.log(sample.bounds) - sample.observed[:, None]
        ends[ends[:, 1] - ends[:, 0] < _EXACT] = 0
    return ends


def _truncated_normal_moments(ends: Floats) -> tuple[Floats, Floats]:
    """Return E[Z] and E[Z^2] for a standard normal Z that lies between each row's two ends."""
    ends = np.clip(ends, -_NORMAL_LIMIT, _NORMAL_LIMIT)
    chance = np.diff(ndtr(ends))[:, 0]
    density = np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi)
    wide = chance > _LEAST_CHANCE
    chance = np.maximum(chance, _LEAST_CHANCE)
    first = np.where(wide, -np.diff(density)[:, 0] / chance, ends[:, 0])
    second = np.where(wide, 1 - np.diff(ends * density)[:, 0] / chance, first**2)
    return first, second


def _gram(matrix: Floats, weights: Floats) -> Floats:
    """Return X' diag(weights) X, for weights of either sign."""
    total = np.zeros((matrix.shape[1],) * 2)
    for rows in row_blocks(len(matrix), 40 * matrix.shape[1]):
        total += (matrix[rows].T * weights[rows]) @ matrix[rows]
    return total
