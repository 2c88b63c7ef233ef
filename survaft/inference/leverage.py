"""How much of what is known about each coefficient comes from each row and cluster."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from survaft._runtime import checkpoint, row_blocks
from survaft._typing import Bools, Floats, Ints
from survaft.data.sample import Sample
from survaft.data.scaling import eigh, group_sums, scale_columns, weighted_gram
from survaft.inference.identification import Unbounded
from survaft.losses.risk_sets import RiskSets
from survaft.solvers.point import Point

if TYPE_CHECKING:
    from survaft.estimators.base import Estimator


def leverage_at(
    estimator: Estimator,
    sample: Sample,
    point: Point,
    unbounded: Unbounded | None,
    columns: Bools | None = None,
) -> Leverage:
    """Most models weigh a row by its part in the comparisons of events with their risk sets."""
    information = estimator.information(sample)
    if information is None:
        point = point if unbounded is None else unbounded.limit(sample, point)[0]
        sets = RiskSets(sample, estimator.compared_values(sample, point))
        met = sets.sum_until(sets.weights * sets.event * sets.at_risk)
        information = sets.unsort(sets.weights * np.maximum(met, 0))
    return Leverage(sample if columns is None else sample.with_columns(columns), information)


class Leverage:
    """The hat matrix of a least-squares fit whose rows have the weights ``information``.

    Attributes
    ----------
    rows : the leverage of each row, or of one of its copies
    top_row, top_share : for each coefficient, the row with most of its variance, and that share
    effective : for each coefficient, the number of equal rows or clusters that its own are worth
    """

    def __init__(self, sample: Sample, information: Floats) -> None:
        self._sample, self._root_weight = sample, np.sqrt(information / information.sum())
        first = sample.exog[0].copy()
        x = scale_columns(sample.exog, first, np.ones(len(first)), by_column=True)
        m, strata = self._root_weight**2, sample.strata
        self.centre = m @ x
        if strata is None:
            x -= self.centre
        else:
            totals = np.maximum(np.bincount(strata, m), 1e-300)[:, None]
            x -= (group_sums(strata, m[:, None] * x) / totals)[strata]
        self.centre += first
        x *= self._root_weight[:, None]
        gram = x.T @ x
        scale = np.sqrt(np.diag(gram))
        scale[scale == 0] = 1
        values, vectors = eigh(gram / scale / scale[:, None])
        # A direction with no information at all outweighs the others, as it should.
        values = np.sqrt(np.maximum(values, 1e-12))
        self._whiten, self._unwhiten = (
            vectors / values / scale[:, None],
            (vectors * values).T * scale,
        )
        self._directions = (self._whiten / np.sqrt((self._whiten**2).sum(1, keepdims=True))).T
        shares, own = np.empty(x.shape, order="F"), sample.own_weights
        for rows in row_blocks(len(x), x.shape[1] * (4 + x.shape[1] / 50)):
            x.T[:, rows] = white = self._whiten.T @ x.T[:, rows]
            shares.T[:, rows] = (self._directions.T @ white) ** 2 * own[rows]
        self._white = x
        shares /= np.maximum(shares.sum(axis=0), 1e-300)
        of_one = shares if sample.counts is None else shares / sample.counts[:, None]
        self.top_row = of_one.argmax(axis=0)
        self.top_share = of_one[self.top_row, np.arange(len(scale))]
        shares = sample.by_unit(shares)
        self.effective = 1 / np.maximum(np.einsum("ij,ij->j", shares, shares), 1 / sample.n_units)

    @cached_property
    def rows(self) -> Floats:
        of_mean = self._root_weight**2 if self._sample.strata is None else 0
        return (np.einsum("ij,ij->i", self._white, self._white) + of_mean) / self._sample.copies

    @cached_property
    def _absorbed(self) -> Floats:
        """sum_c H_c^2: the part of the variance that the fit takes out of its own residuals."""
        white, sample = self._white, self._sample
        if sample.cluster is None:
            return weighted_gram(white, self.rows)
        units, total = sample.units, np.zeros((white.shape[1],) * 2)
        for column in [*white.T, *([self._root_weight] if sample.strata is None else [])]:
            checkpoint()
            sums = group_sums(units, column[:, None] * white)
            total += sums.T @ sums
        return total

    @property
    def visible(self) -> Floats:
        """For each coefficient, the share of its variance that the residuals can show."""
        return 1 - np.einsum("ij,ij->j", self._directions, self._absorbed @ self._directions)

    def correction(self, power: float) -> Floats:
        """The map that widens the slopes' errors: a power of 1/2 is like HC2, and 1 like HC3."""
        return self._widening(self._absorbed, power, 0.3)

    def without(self, rows: Ints) -> Floats:
        """The map that widens the slopes' errors to those of a design without these rows."""
        return self._widening(self._white[rows].T @ self._white[rows], 0.5, 1e-12)

    def _widening(self, lost: Floats, power: float, least: float) -> Floats:
        values, vectors = np.linalg.eigh(lost)
        factors = np.maximum(1 - values, least) ** -power
        return self._whiten @ (vectors * factors) @ vectors.T @ self._unwhiten
