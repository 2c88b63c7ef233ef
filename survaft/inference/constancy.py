"""The test of a constant time ratio, for each term and for all together.

It is to these models what R's ``cox.zph`` is to Cox's. ``rank_trend`` has the score T, with its
variance V and its information I. The change in each column's effect is estimated by I^-1 T, and a
term is tested by the chi-squared of its own columns' changes. The global test is T' V^-1 T.

The change in a main effect would depend on where its partner in an interaction is zero. So a term
is tested with no change allowed in the terms that extend it, as in a Type II analysis of variance.

The rule for which terms are reported as misfits is our own. benchmarks/misfit.py measures how often
it reports one under a true model.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from survaft._typing import Floats, Ints
from survaft.data.implicit import spread_rows
from survaft.data.sample import Sample
from survaft.data.scaling import eigh, weighted_std
from survaft.inference.rank_trend import Trend, pseudo_inverse, rank_trend

GLOBAL = "global"
_CLEAR = 0.01
"""The chance that a true model is called a misfit: it is shared among the terms."""
_CLEAR_GLOBALLY = _CLEAR / 10
"""A global p below this lowers the bar for the terms. It adds little to the chance above."""
_SUSPECT = 0.05
"""If only the global test is clear, the likeliest term is named if its own p is below this."""
_LARGE = 0.2
"""A drift that matters. Large samples reject every model, so a clear misfit is not enough.

The first and last quarters of the events are 2.6 standard deviations apart, so their hazard ratios
then differ by a factor of 1.7. A fitted survival curve is off by up to about 5 points.
"""
_ROWS_FOR_DRIFT = 20_000
"""So many rows give the spread of a term's effect to 1%."""
_NO_VARIANCE = 1e-9
"""A variance below this share of the largest is zero, up to rounding."""


@dataclass(frozen=True)
class Constancy:
    """The tests. Each array has an entry for each of the ``terms``, and then the global one.

    Attributes
    ----------
    statistic, df
        A chi-squared and its degrees of freedom. They are NaN and 0 where there is no test.
    drift
        How much the log hazard ratio of the residuals changes between events one standard deviation
        apart in their order. The ratio compares a term's extreme levels, or values two standard
        deviations apart. For a term of one column, it is positive if larger values have more spread
        times, so that the time ratio rises with the quantile.
    """

    terms: tuple[str, ...]
    statistic: Floats
    df: Ints
    drift: Floats

    @property
    def p(self) -> Floats:
        """The p-value of each term, and then the global one."""
        return np.asarray(chdtrc(self.df, self.statistic))

    @property
    def misfits(self) -> list[str]:
        """The terms whose misfit is both clear and large, the clearest first."""
        p = self.p[:-1]
        clear = p < _CLEAR / max(int(np.count_nonzero(self.df[:-1])), 1)
        large = np.abs(self.drift[:-1]) > _LARGE
        suspects = [k for k in np.argsort(p) if large[k]]
        if self.p[-1] < _CLEAR_GLOBALLY:  # several terms may each fall short
            clear |= p < _CLEAR
            if not clear.any():
                return [self.terms[k] for k in suspects[:1] if p[k] < _SUSPECT]
        return [self.terms[k] for k in suspects if clear[k]]

    @classmethod
    def untested(cls, terms: tuple[str, ...]) -> Constancy:
        """A record in which no term has a test."""
        nothing = np.full(len(terms) + 1, np.nan)
        df = np.zeros(len(nothing), dtype=np.intp)
        return cls(terms, statistic=nothing, df=df, drift=nothing.copy())


def constancy_test(
    sample: Sample,
    resid: Floats,
    rho: float | None,
    terms: dict[str, Ints],
    extensions: dict[str, Ints],
) -> Constancy:
    """Test each term, and all together, at the residuals of a rank fit with the weights ``rho``.

    ``terms`` has each one's columns, and ``extensions`` those of any terms that extend it.
    """
    trend = rank_trend(sample, resid, rho)
    of_all = _changes(trend, np.arange(0))
    least = _NO_VARIANCE * np.median(of_all[1].diagonal())

    part = sample
    if len(sample) > _ROWS_FOR_DRIFT:
        part = sample.take(spread_rows(len(sample), _ROWS_FOR_DRIFT))
    deviation = sample.moments()[1] if sample.pilot_whitening is None else part.moments()[1]
    deviation = np.where(deviation > 0, deviation, np.inf)

    result = Constancy.untested(tuple(terms))
    for k, (term, columns) in enumerate(terms.items()):
        change, covariance = _changes(trend, extensions[term]) if term in extensions else of_all
        own = covariance[np.ix_(columns, columns)]
        result.statistic[k], result.df[k] = _chi_squared(change[columns], own, least)
        if result.df[k]:
            result.drift[k] = _drift(part, columns, (change / deviation)[columns])
    result.statistic[-1], result.df[-1] = _chi_squared(
        trend.score, trend.variance, _NO_VARIANCE * trend.variance.diagonal().max()
    )
    return result


def _changes(trend: Trend, held: Ints) -> tuple[Floats, Floats]:
    """Each column's change in effect, and their covariance, if the ``held`` columns have none."""
    information = trend.information.copy()
    information[held] = 0
    information[:, held] = 0
    inverse = pseudo_inverse(information)
    return inverse @ trend.score, inverse @ trend.variance @ inverse


def _chi_squared(values: Floats, covariance: Floats, least: float) -> tuple[float, int]:
    """The chi-squared over the directions whose variance is above ``least``, and their number."""
    if not len(values):
        return np.nan, 0
    variances, axes = eigh(covariance)
    known = variances > max(least, 0)
    if not known.any():
        return np.nan, 0
    return float(np.sum((values @ axes[:, known]) ** 2 / variances[known])), int(known.sum())


def _drift(sample: Sample, columns: Ints, change: Floats) -> float:
    """The change between a term's extreme levels, or over two standard deviations of its values."""
    values = sample.exog[:, columns]
    effect = values @ change
    has_levels = ((values == values.min(axis=0)) | (values == values.max(axis=0))).all()
    size = np.ptp(effect) if has_levels else 2 * weighted_std(effect, sample.shares)
    return float(size * np.sign(change.item()) if len(columns) == 1 else size)
