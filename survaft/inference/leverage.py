"""How much of what is known about each coefficient comes from each row and cluster.

A rank fit has no hat matrix. Our own stand-in is that of a weighted least-squares fit, in which row
i has the weight m_i of its part in the comparisons of events with their risk sets:

    m_i is proportional to w_i * (sum over the events k at which i is at risk of w_k R_k),

where R_k is the weight at risk, and the m_i sum to one. A row that is censored before the first
event has none. Centre x within strata by these weights, and let

    G = sum_i m_i x_i x_i',   z_i = sqrt(m_i) G^(-1/2) x_i.

- Row i's leverage is z_i'z_i, plus m_i for the mean if there are no strata.
- Its share s_i of coefficient j's variance is proportional to w_i m_i (G^-1 x_i)_j^2.
- That coefficient's effective number of rows is 1 / sum s_i^2, as in Kish's formula. With clusters,
  the shares are first summed within each.
- A fit absorbs part of each unit's error, so its residuals understate the variance. On the scale of
  z, that part is B = sum over units c of H_c^2, where H_c is the sum of z_i z_i' over c's rows. The
  mean adds a like term.

HC2 and HC3 divide each residual by a power of 1 less its leverage. Here the estimate's deviations
are multiplied by (I - B) to minus that power, which serves resamples as well as a sandwich.
``fitting/wald_diagnostics.py`` applies this, and warns from the shares. benchmarks/awkward_grid.py
measures the result.
"""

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

_LEAST_KEPT = 0.3
"""The least eigenvalue that I - B is given. So even HC3 widens an error at most 3.3 times.

The value is empirical. With no such limit, a row of leverage near 1 would make errors enormous.
"""
_LEAST_EIGENVALUE = 1e-12
"""On a scale of one, an eigenvalue below this is rounding error, and is raised to it."""


def leverage_at(
    estimator: Estimator,
    sample: Sample,
    point: Point,
    unbounded: Unbounded | None,
    columns: Bools | None = None,
) -> Leverage:
    """The leverages of a fit, on all its columns or on these ``columns``.

    The rows have the weights m_i above, unless the estimator gives its own.
    """
    information = estimator.information(sample)
    if information is None:
        point = point if unbounded is None else unbounded.limit(sample, point)[0]
        sets = RiskSets(sample, estimator.compared_values(sample, point))
        compared = sets.sum_until(sets.weights * sets.event * sets.at_risk)
        information = sets.unsort(sets.weights * np.maximum(compared, 0))
    return Leverage(sample if columns is None else sample.with_columns(columns), information)


class Leverage:
    """The hat matrix of a least-squares fit whose rows have the weights ``information``.

    Attributes
    ----------
    centre : the weighted mean of the columns
    top_row, top_share : for each coefficient, the row with most of its variance, and that share
    effective : for each coefficient, the number of equal rows or clusters that its own are worth
    """

    def __init__(self, sample: Sample, information: Floats) -> None:
        self._sample = sample
        self._root_weight = np.sqrt(information / information.sum())
        x, self.centre = _centred(sample, self._root_weight**2)
        x *= self._root_weight[:, None]
        self._whiten, self._unwhiten = _inverse_root_and_root(x.T @ x)
        # Column j is the unit vector, on the scale of z, along which coefficient j is measured.
        self._directions = (self._whiten / np.sqrt((self._whiten**2).sum(1, keepdims=True))).T

        shares = np.empty(x.shape, order="F")
        own_weights = sample.own_weights
        for rows in row_blocks(len(x), x.shape[1] * (4 + x.shape[1] / 50)):
            z = self._whiten.T @ x.T[:, rows]
            x.T[:, rows] = z
            shares.T[:, rows] = (self._directions.T @ z) ** 2 * own_weights[rows]
        self._white = x  # its rows are now the z_i
        shares /= np.maximum(shares.sum(axis=0), 1e-300)

        of_one_copy = shares if sample.counts is None else shares / sample.counts[:, None]
        self.top_row = of_one_copy.argmax(axis=0)
        self.top_share = of_one_copy[self.top_row, np.arange(x.shape[1])]
        shares = sample.by_unit(shares)
        self.effective = 1 / np.maximum(np.einsum("ij,ij->j", shares, shares), 1 / sample.n_units)

    @cached_property
    def rows(self) -> Floats:
        """The leverage of each row, or of one of its copies."""
        of_mean = self._root_weight**2 if self._sample.strata is None else 0
        return (np.einsum("ij,ij->i", self._white, self._white) + of_mean) / self._sample.copies

    @cached_property
    def _absorbed(self) -> Floats:
        """The matrix B: the part of the variance that the fit takes out of its own residuals."""
        white = self._white
        if self._sample.cluster is None:
            return weighted_gram(white, self.rows)
        columns = list(white.T)
        if self._sample.strata is None:
            columns.append(self._root_weight)  # the mean's column
        units = self._sample.units
        total = np.zeros((white.shape[1],) * 2)
        for column in columns:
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
        return self._widening(self._absorbed, power, least=_LEAST_KEPT)

    def without(self, rows: Ints) -> Floats:
        """The map that widens the slopes' errors to those of a design without these rows."""
        lost = self._white[rows].T @ self._white[rows]
        return self._widening(lost, power=0.5, least=_LEAST_EIGENVALUE)

    def _widening(self, lost: Floats, power: float, least: float) -> Floats:
        """(I - ``lost``)^-power, taken from the scale of z to that of the coefficients."""
        values, vectors = np.linalg.eigh(lost)
        factors = np.maximum(1 - values, least) ** -power
        return self._whiten @ (vectors * factors) @ vectors.T @ self._unwhiten


def _centred(sample: Sample, m: Floats) -> tuple[Floats, Floats]:
    """The columns less their means within strata, and their overall means, by the weights m."""
    first = sample.exog[0].copy()  # measuring from a row keeps the digits of a large column
    x = scale_columns(sample.exog, first, np.ones(len(first)), by_column=True)
    centre = m @ x
    strata = sample.strata
    if strata is None:
        x -= centre
    else:
        totals = np.maximum(np.bincount(strata, m), 1e-300)[:, None]
        x -= (group_sums(strata, m[:, None] * x) / totals)[strata]
    return x, centre + first


def _inverse_root_and_root(gram: Floats) -> tuple[Floats, Floats]:
    """A matrix W with W' gram W = I, and its inverse."""
    scale = np.sqrt(np.diag(gram))
    scale[scale == 0] = 1
    values, vectors = eigh(gram / scale / scale[:, None])
    # A direction with no information at all outweighs the others, as it should.
    lengths = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
    return vectors / lengths / scale[:, None], (vectors * lengths).T * scale
