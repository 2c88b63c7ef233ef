"""A rank score for a time ratio that changes over follow-up.

If one error law holds for all rows, every weighted rank score

    U_f(b) = sum over events i of f(e_i) (x_i - the mean of x among those at risk at e_i)

has mean zero at the true b, whatever the weight f (Wei, Ying and Lin, 1990). A fit sets the score
of its own weight g to zero. So a second score is read at that estimate. Its weight is
h = g (S - c), where S is the Kaplan-Meier curve of the residuals and c is its mean over the events.
That sets early events against late ones.

With A_f for the slope of U_f, the statistic is

    T = U_h - M U_g,   where M = A_h A_g^-1.

To first order T does not move with b, so its variance is that of the two scores at the true b.

The slopes are our own approximation. A_f is the covariance of U_f with the efficient score, whose
weight is the derivative of the errors' log hazard. We take that weight as a g + c h. Then both
slopes are sums of the scores' covariances, and only the two numbers a and c must be estimated. That
is far steadier than two full matrices of differences.

Where the fit's own weight is inefficient, as at a plateau, its estimate is too far from the true b
for a first-order argument. So T is read again after one Gauss-Newton step towards the b that makes
both scores smallest, and the reading with the smaller joint statistic is kept. That minimum is the
statistic of Wei, Ying and Lin. benchmarks/misfit.py measures the level of the test.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survaft._kernels.rank_dual import binned_sums
from survaft._runtime import cached_blocks, column_blocks
from survaft._typing import Floats, Ints
from survaft.data.implicit import spread_rows
from survaft.data.sample import Sample
from survaft.data.scaling import eigh, scale_columns
from survaft.inference.groups import Cells
from survaft.inference.rank_sandwich import bandwidth, influence_terms
from survaft.inference.rank_variance import event_variances, relative_to
from survaft.losses.rank_weights import event_factors
from survaft.losses.risk_sets import RiskSets

_PART_ROWS = 30_000
"""With far more rows, the variance is taken from a part of so many. The score uses them all."""
_PART_EVENTS = 1000
"""The events that the part must hold for each column, counted by where the column varies.

The relative error of a variance is then about 3%.
"""
_BINS = 1024
"""For those scores the residuals are binned. So many bins move a statistic by a few percent."""
_ROUNDING = 1e-10
"""An eigenvalue below this share of the largest is zero, up to rounding."""


@dataclass(frozen=True)
class Trend:
    """A score for effects that change over follow-up, on columns of unit standard deviation.

    Attributes
    ----------
    score, variance
        T and its variance.
    information
        The slope of T in the change. ``information^-1 score`` estimates, for each column, how much
        higher the log hazard of the residuals is for events one standard deviation earlier.
    """

    score: Floats
    variance: Floats
    information: Floats


def rank_trend(sample: Sample, resid: Floats, rho: float | None) -> Trend:
    """The trend near the residuals of a rank fit, whose own weights ``rho`` names."""
    if (rows := _ample_part(sample)) is not None:
        return _of_long_sample(sample, resid, rho, rows)
    centre, deviation = sample.moments()
    design = scale_columns(sample.exog, centre, np.where(deviation > 0, deviation, 1.0))
    first = _Scores(sample, design, resid, rho)
    second = _Scores(sample, design, resid + design @ first.step(), rho)
    best = second if second.joint_statistic() < first.joint_statistic() else first
    return best.trend(best.values)


def pseudo_inverse(matrix: Floats) -> Floats:
    """The pseudo-inverse of a covariance matrix. A direction with no variance gets none in it."""
    values, vectors = eigh(matrix)
    kept = values > _ROUNDING * abs(values[-1])
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T


def _ample_part(sample: Sample) -> Ints | None:
    """Evenly spread rows of a long sample, if they show every column's variance well."""
    groupings = (sample.cluster, sample.strata, sample.counts)
    if any(each is not None for each in groupings):
        return None
    if sample.pilot_whitening is None or not sample.is_simple:
        return None
    rows = spread_rows(len(sample), _PART_ROWS)
    squares = (sample.exog[rows[sample.event[rows]]] - sample.pilot_whitening.centre) ** 2
    effective = squares.sum(axis=0) ** 2 / np.maximum((squares**2).sum(axis=0), 1e-300)
    return rows if effective.min() >= _PART_EVENTS else None


def _of_long_sample(sample: Sample, resid: Floats, rho: float | None, rows: Ints) -> Trend:
    """The scores of all the rows, and the variance of a part. They are linear, so need no step."""
    part = sample.take(rows)
    centre, deviation = part.moments()
    of_part = _Scores(part, scale_columns(part.exog, centre, deviation), resid[rows], rho)
    edges, weights = of_part.steps(_BINS)
    trend = of_part.trend(weights @ _scores_by_bin(sample, resid, edges, centre) / deviation)
    return replace(trend, variance=trend.variance * len(part) / len(sample))


def _scores_by_bin(sample: Sample, resid: Floats, edges: Floats, centre: Floats) -> Floats:
    """Each bin's part of the log-rank score, in one pass with no sort.

    As in a life table, a row that leaves within a bin counts as at risk for half of it.
    """
    sums = np.zeros((2, len(edges) + 1, 1 + len(centre)))
    for rows in cached_blocks(*sample.exog.shape):
        block = np.subtract(sample.exog[rows], centre, order="C")
        binned_sums(block, edges.searchsorted(resid[rows]), sample.signed_shares[rows], sums)
    leaving, events = sums.sum(axis=0), sums[1]
    at_risk = leaving[::-1].cumsum(axis=0)[::-1] - leaving / 2
    return events[:, 1:] - events[:, :1] * at_risk[:, 1:] / np.maximum(at_risk[:, :1], 1e-300)


def _time_weights(sample: Sample, sets: RiskSets, rho: float | None) -> Floats:
    """The weights g and h at each row's residual, in two rows and in the order of the risk sets."""
    own = event_factors(sets, rho) * sets.at_risk
    survival = sets.survival_before()
    # Each event counts by its part in the variance of U_g. One alone in its risk set has none.
    compared = sets.weights * sets.event * (sets.n_at_risk > 1)
    mass = compared * own**2
    group = np.zeros(len(survival), dtype=np.intp)
    if sample.strata is not None:
        # A small stratum's mean depends too much on its own events, so these share one.
        small = Cells(sample).in_small_stratum[sets.order]
        group = np.where(small, 0, 1 + sets.stratum)
    totals = np.maximum(np.bincount(group, mass), 1e-300)
    centred = survival - (np.bincount(group, mass * survival) / totals)[group]
    spread = np.sqrt(mass @ centred**2 / totals.sum())
    if spread < _ROUNDING:  # in pairs, every compared event is the first of its stratum
        return np.array([own, np.zeros(len(own))])
    # Gehan's g shrinks with the strata. In this unit, h measures a change in the log hazard.
    unit = (mass @ centred**2) / (compared * own @ centred**2)
    return np.array([own, own / unit * centred / spread])


def _dual(sets: RiskSets, weight: Floats) -> Floats:
    """The vector u, in the sample's order, with U_f = X'u for the time weight f."""
    events = sets.weights * sets.event * weight
    return sets.unsort(events - sets.weights * sets.sum_until(events / sets.at_risk))


class _Scores:
    """U_g and U_h at one set of residuals. They are the two rows of ``values``."""

    def __init__(self, sample: Sample, design: Floats, resid: Floats, rho: float | None) -> None:
        self._sample = sample
        self._sets = RiskSets(sample, resid)
        self._x = design[self._sets.order]
        self._weights = _time_weights(sample, self._sets, rho)
        self.values = np.array([_dual(self._sets, each) for each in self._weights]) @ design
        self._own, self._cross, self._trend = self._covariances(squared_weights=False)

    def steps(self, count: int) -> tuple[Floats, Floats]:
        """Edges that cut the events into about so many bins, and the two weights in each bin."""
        at_events = self._sets.resid[self._sets.event]
        edges = np.unique(at_events[np.linspace(0, len(at_events) - 1, count).astype(np.intp)])
        middles = np.concatenate([edges[:1], (edges[:-1] + edges[1:]) / 2, edges[-1:]])
        return edges, self._weights[:, self._sets.resid.searchsorted(middles)]

    def _covariances(self, squared_weights: bool) -> tuple[Floats, Floats, Floats]:
        """The martingale covariances of U_g with U_g, of U_g with U_h, and of U_h with U_h."""
        sets, x = self._sets, self._x
        events = np.flatnonzero(sets.event)
        totals = np.empty((len(events), x.shape[1]))
        for block in column_blocks(*x.shape):
            totals[:, block] = sets.sum_from(sets.weights[:, None] * x[:, block])[events]
        of_logrank = event_variances(sets, 0.0, squared_weights)

        def covariance(product: Floats) -> Floats:
            each = of_logrank * product
            second_moments = (x.T * (sets.weights * sets.sum_until(each))) @ x
            squared_means = (totals.T * (each / sets.at_risk)[events]) @ totals
            return second_moments - squared_means

        own, trend = self._weights
        return covariance(own**2), covariance(own * trend), covariance(trend**2)

    @cached_property
    def _own_inverse(self) -> Floats:
        return pseudo_inverse(self._own)

    @cached_property
    def _information(self) -> Floats:
        """The variance of U_h, given U_g."""
        return self._trend - self._cross @ self._own_inverse @ self._cross

    def joint_statistic(self) -> float:
        """The chi-squared of both scores together."""
        own, trend = self.values
        rest = trend - self._cross @ self._own_inverse @ own
        return float(
            own @ self._own_inverse @ own + rest @ pseudo_inverse(self._information) @ rest
        )

    @cached_property
    def _efficient_weight(self) -> Floats:
        """The a and c of the efficient weight a g + c h.

        Let a random half of the rows have their residuals shifted by one bandwidth. The expected
        score of that half is a sum over events. It gives the slope of a column that depends on
        nothing, for each of the two weights.
        """
        sets, weights = self._sets, self._weights
        events = np.flatnonzero(sets.event & (sets.n_at_risk > 1))
        own_weight = sets.own_weights[events]
        mass = sets.weights[events]
        others_here = sets.at_risk[events] - own_weight
        shift = bandwidth(sets)
        # Strata are laid end to end, so that one search serves them all.
        keys = sets.resid + sets.stratum * (np.ptp(sets.resid) + 4 * shift)
        slopes = np.zeros(2)
        for side in (1, -1):
            there = np.searchsorted(keys, keys[events] + side * shift)
            within = there < sets.stratum_stop[events]
            there = np.minimum(there, sets.stratum_stop[events] - 1)
            # Looking back, the event's own row is at risk, but it is not in the other half.
            others_there = np.maximum(sets.at_risk[there] * within - own_weight * (side < 0), 0)
            share_there = others_there / (2 * own_weight + others_here + others_there)
            slopes -= side * (weights[:, events] + weights[:, there]) @ (mass * share_there)
        varied = mass * others_here / sets.at_risk[events]
        products = (weights[:, events] * varied) @ weights[:, events].T
        return pseudo_inverse(products) @ slopes / shift

    def step(self) -> Floats:
        """How far the coefficients must fall for the efficient score to vanish."""
        a, c = self._efficient_weight
        variance = a * a * self._own + 2 * a * c * self._cross + c * c * self._trend
        # Scores are means over the rows, so a slope is a covariance times the sample's size.
        return pseudo_inverse(variance * self._sample.size) @ (self._efficient_weight @ self.values)

    def trend(self, values: Floats) -> Trend:
        """T and its variance, from ``values`` of the two scores that may be a larger sample's."""
        sample = self._sample
        a, c = self._efficient_weight
        own_slope = a * self._own + c * self._cross
        trend_slope = a * self._cross + c * self._trend
        transfer = trend_slope @ np.linalg.pinv(own_slope, _ROUNDING, hermitian=True)
        if sample.is_simple:
            variance = _of_difference(self._own, self._cross, self._trend, transfer)
        else:
            variance = self._robust_variance(transfer)
        # Fitted residuals are narrower than errors, by the usual share of degrees of freedom.
        variance = variance * sample.n_events / max(sample.n_events - len(variance), 1)
        return Trend(values[1] - transfer @ values[0], variance, self._information * sample.size)

    def _robust_variance(self, transfer: Floats) -> Floats:
        """The scatter of the rows' score residuals, summed by cluster.

        As in the score test, the rows' own squares are raised to the martingale variance, since a
        level with few events shows little variance of its own.
        """
        sample, sets = self._sample, self._sets
        events = sets.weights * sets.event / sets.at_risk
        own, trend = (
            influence_terms(sets, events * each, self._x, 0.0, n_terms=1) for each in self._weights
        )
        terms = sets.unsort(trend - own @ transfer.T)
        of_units = sample.by_unit(terms)
        of_subjects = replace(sample, cluster=sample.subject).by_unit(terms)
        floor = _of_difference(*self._covariances(squared_weights=True), transfer)
        root, shares = relative_to(of_subjects.T @ of_subjects, floor)
        return of_units.T @ of_units + (root * np.maximum(1 - shares, 0)) @ root.T


def _of_difference(own: Floats, cross: Floats, trend: Floats, transfer: Floats) -> Floats:
    """The variance of U_h - M U_g, where ``transfer`` is M."""
    mixed = transfer @ cross
    return trend - mixed - mixed.T + transfer @ own @ transfer.T
