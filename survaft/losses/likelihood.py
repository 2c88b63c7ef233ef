"""The likelihood of a sample under a smooth law of errors."""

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
"""An interval narrower than this share of its time is taken as a point."""
NORMAL = np.column_stack([np.arange(N_SLOPES + 1) == 0, np.arange(N_SLOPES + 1) > 0]) * 1.0
"""The directions in which a normal law's parameters can move."""


@dataclass(frozen=True)
class Derivatives:
    """Of minus the penalized log-likelihood. Those in the law have a row for each stratum."""

    value: float
    terms: Floats
    """Each row's log-likelihood."""
    dual: Floats
    """The log-likelihood's gradient in the linear predictor."""
    hessian: Floats
    law_gradient: Floats
    law_hessian: Floats
    cross: Floats


class Likelihood:
    """A late row appears again, censored at its start, with its weight negated.

    A rounded censoring counts half at each end of its interval, as in a life table. At the middle,
    it would reward a law that puts each interval's events late.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, n = sample, len(sample)
        self.weights = sample.shares * sample.size
        self.strata, self._codes = np.unique(sample.strata_or_zeros, return_inverse=True)
        self._ends = ends = np.column_stack([np.zeros(n), np.where(sample.event, 0, np.inf)])
        if sample.bounds is not None:
            with np.errstate(divide="ignore"):
                ends[:] = np.log(sample.bounds) - sample.observed[:, None]
            ends[ends[:, 1] - ends[:, 0] < _EXACT] = 0
        self._late = late = np.flatnonzero(sample.log_entry > -np.inf)
        self._halved = halved = np.flatnonzero(~sample.event & (ends[:, 1] < np.inf))
        self._rows = rows = np.concatenate([np.arange(n), late, halved])
        lower = np.concatenate([ends[:, 0], 0.0 * late, ends[halved, 1]])
        upper = np.append(
            np.where(sample.event, ends[:, 1], np.inf), np.full(len(rows) - n, np.inf)
        )
        shares = np.concatenate([np.ones(n), -np.ones(len(late)), np.full(len(halved), 0.5)])
        shares[halved] = 0.5
        self._kernel = IntervalLikelihood(
            lower, upper, shares * self.weights[rows], self._codes[rows], *basis()[:2]
        )
        self._exact = self.weights * sample.event * (ends[:, 0] == ends[:, 1])

    def _positions(self, resid: Floats) -> Floats:
        if self.sample.span is None:
            return np.append(resid, resid[self._halved])
        low, high = self.sample.clock.read(resid)
        return np.concatenate([high, low[self._late], high[self._halved]])

    def _designs(self, resid: Floats, design: Floats) -> Floats:
        """How fast each position falls as the coefficients rise."""
        if self.sample.subject is None:
            return np.ascontiguousarray(
                design[self._rows] if len(self._rows) > len(design) else design
            )
        low, high = self.sample.clock.means(resid, design)
        return np.vstack([high, low[self._late]])

    def _by_row(self, values: Floats) -> Floats:
        own = values[: len(self.sample)].copy()
        late, halved = np.split(values[len(own) :], [len(self._late)])
        own[self._late] += late
        own[self._halved] += halved
        return own

    def _jacobians(self, law: ErrorLaw) -> tuple[Floats, Floats]:
        """Of the spline's coefficients in the law's free parameters, and those directions."""
        free = NORMAL if law.smoothing == np.inf else np.eye(N_SLOPES + 1)
        slopes = basis().integral * np.exp(law.params[:, None, 1:])
        return np.concatenate([np.ones((*slopes.shape[:2], 1)), slopes], axis=2), free

    def derivatives(self, resid: Floats, law: ErrorLaw, design: Floats) -> Derivatives:
        checkpoint()
        if len(law.params) != len(self.strata):
            raise ValueError("The law does not have the strata of these rows.")
        position, x, n = self._positions(resid), self._designs(resid, design), len(resid)
        (terms, first, second), gradient, hessian, cross = self._kernel.evaluate(
            position, law.location, law.scale, spline_coefficients(law.params), x
        )
        terms = self._by_row(terms) - self._exact * self.sample.observed
        if self.sample.subject is None:
            dual, curvature = -self._by_row(first), -_gram(x, second)
        else:  # an event's density also has the clock's rate, over its reading
            terms += self._exact * (resid - position[:n])
            first[:n] -= self._exact
            at_start = np.zeros(n)
            at_start[self._late] = first[n:]
            pull = self.sample.clock.shared_out(resid, at_start, first[:n])
            dual, curvature = -pull - self._exact, _gram(x, first - second) - _gram(design, pull)
        jacobian, free = self._jacobians(law)
        across = jacobian.transpose(0, 2, 1)
        law_gradient = -(across @ gradient[:, :, None])[:, :, 0]
        law_hessian, slopes = -across @ hessian @ jacobian, np.arange(1, N_SLOPES + 1)
        law_hessian[:, slopes, slopes] += law_gradient[:, 1:]
        value = -float(terms.sum())
        if law.smoothing < np.inf:
            value += law.smoothing * law.roughness / 2
            law_gradient += law.smoothing * (law.params - law.params[:, 1:2]) @ basis().roughness
            law_hessian += law.smoothing * basis().roughness
        return Derivatives(
            value, terms, dual, curvature, law_gradient @ free, free.T @ law_hessian @ free,
            free.T @ across @ cross,
        )  # fmt: skip

    def scores(self, resid: Floats, law: ErrorLaw, design: Floats, along: Floats) -> Floats:
        """Each row's score for the coefficients, less its score for the law times ``along``."""
        (jacobian, free), x = self._jacobians(law), self._designs(resid, design)
        (_, first, _), _, _, of_law = self._kernel.evaluate(
            self._positions(resid), law.location, law.scale, spline_coefficients(law.params), x,
            np.ascontiguousarray(jacobian @ free @ along),
        )  # fmt: skip
        scores = self._by_row(-first[:, None] * x - of_law[0])
        if self.sample.subject is not None:
            scores += self._exact[:, None] * (x[: len(resid)] - design)
        return scores

    def _means(self, values: Floats, weights: Floats) -> Floats:
        return np.bincount(self._codes, weights * values) / np.bincount(self._codes, weights)

    def events_only(self, response: Floats, design: Floats) -> Floats:
        """Least squares within strata, as if the censored rows were not there."""
        w, table = self.weights * (self.sample.event + 1e-9), np.column_stack([design, response])
        for column in table.T:
            column -= self._means(column, w)[self._codes]
        gram = _gram(table, w)
        return np.asarray(np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-6)[0], float)

    def rough_law(self, resid: Floats) -> ErrorLaw:
        """A normal law, of the residuals as if none were censored."""
        high, w = self._positions(resid)[: len(resid)], self.weights
        mean = self._means(high, w)
        scale = np.sqrt(self._means((high - mean[self._codes]) ** 2, w))
        scale = np.maximum(scale, 0.1 * weighted_std(high, w) + 1e-8)
        return ErrorLaw(self.strata, mean, scale, np.zeros((len(mean), N_SLOPES + 1)), np.inf)

    def knots_at_events(self, resid: Floats, normal: ErrorLaw, smoothing: float) -> ErrorLaw:
        """The same normal law, with its knots placed where it puts the events that were seen."""
        deviation = normal.scale / np.exp(normal.params[:, 1])
        mean = normal.location - normal.params[:, 0] * deviation
        codes, w = self._codes, self.weights * (self.sample.event + 1e-9)
        ends = self._positions(resid)[: len(resid), None] + self._ends
        ends = np.clip((ends - mean[codes, None]) / deviation[codes, None], -6, 6)
        chance, density = np.diff(ndtr(ends))[:, 0], np.exp(-(ends**2) / 2) / np.sqrt(2 * np.pi)
        wide, chance = chance > 1e-7, np.maximum(chance, 1e-7)
        first = np.where(wide, -np.diff(density)[:, 0] / chance, ends[:, 0])
        second = np.where(wide, 1 - np.diff(ends * density)[:, 0] / chance, first**2)
        centre, square = self._means(first, w), self._means(second, w)
        width = np.clip(1.25 * np.sqrt(np.abs(square - centre**2)), 0.15, 1)
        params = np.column_stack([centre, np.log(width)]) @ NORMAL.T
        return ErrorLaw(
            self.strata, mean + centre * deviation, width * deviation, params, smoothing
        )

    def described(self, resid: Floats, law: ErrorLaw, llf: float, df: float) -> ErrorLaw:
        """With the range that the data show."""
        position, n = self._positions(resid), len(resid)
        ends, entry = position[:n, None] + self._ends, np.full(n, -np.inf)
        entry[self._late] = position[n:][: len(self._late)]
        seen = np.empty((len(self.strata), 3))
        for k, (location, scale) in enumerate(zip(law.location, law.scale, strict=True)):
            own, starts = ends[self._codes == k], entry[self._codes == k]
            first = np.partition(starts, tenth := min(9, len(starts) // 2))[tenth]
            early = ndtr(transform(law.params[k], (first + np.log([2]) - location) / scale)[0])
            own = own[np.isfinite(own)]
            seen[k] = own.min(), own.max(), first if early.item() > 0.1 else -np.inf
        return replace(law, seen=seen, llf=llf, df=df)


def _gram(matrix: Floats, weights: Floats) -> Floats:
    """With weights of either sign."""
    total = np.zeros((matrix.shape[1],) * 2)
    for rows in row_blocks(len(matrix), 40 * matrix.shape[1]):
        total += (matrix[rows].T * weights[rows]) @ matrix[rows]
    return total
