"""Marginal screening: rank the columns one at a time, and keep the strongest.

There are three statistics. Each is higher when larger values of the column go with longer survival.

- ``"concordance"`` is c, the share of comparable pairs in which the longer survivor has the larger
  value. Tied values count half.
- ``"somers"`` is Somers' D = 2 c - 1.
- ``"correlation"`` is the correlation of the column with log time, where each row is weighted by
  its Kaplan-Meier jump, as in Stute's least squares.

Columns are ranked by the absolute value of D or of the correlation. By default n / log n are kept,
for n subjects.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survaft._checks import check_choice, check_count
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.data.scaling import column_moments, scale_columns
from survaft.data.support import Support
from survaft.losses.kaplan_meier import kaplan_meier_jumps
from survaft.penalties.terms import Terms
from survaft.scoring.concordance import column_concordances

CORRELATION = Support("The weighted correlation", remedy="Use 'somers'.")
_TIE_DECIMALS = 12
"""Statistics that agree to so many decimals are tied, so rounding error cannot order columns."""


def _correlations(sample: Sample, columns: Floats) -> Floats:
    """Return each column's correlation with log time, under the Kaplan-Meier weights."""
    CORRELATION.check(sample.follow_up)
    jumps = kaplan_meier_jumps(sample, efron=True)[0]
    rows = jumps > 0
    weights = jumps[rows]
    time_and_columns = np.column_stack([sample.log_time[rows], columns[rows]])
    scaled = scale_columns(time_and_columns, *column_moments(time_and_columns, weights))
    products = (weights * scaled[:, 0]) @ scaled
    # The first product is that of log time with itself. It is zero if those times are all equal.
    return products[1:] / (products[0] or 1.0)


@dataclass(frozen=True)
class Screen:
    """A screening rule: a statistic, and the number of columns to keep (None for n / log n)."""

    method: str = "somers"
    keep: int | None = None

    def __post_init__(self) -> None:
        check_choice("The screening method", self.method, ["somers", "concordance", "correlation"])
        if self.keep is not None:
            check_count("The number of columns to keep", self.keep)

    @classmethod
    def of(cls, screen: Any) -> Screen | None:
        """Read the argument ``screen``: a flag, a method, a count, or (method, count).

        None and False ask for no screening, and give None.
        """
        if screen is None or screen is False:
            return None
        if screen is True:
            return cls()
        if isinstance(screen, (tuple, list)):
            return cls(*screen)
        if isinstance(screen, str):
            return cls(method=screen)
        return cls(keep=screen)

    def rank(self, sample: Sample, columns: Floats) -> tuple[Floats, Ints]:
        """Return each column's statistic, and the positions from the strongest to the weakest."""
        if self.method == "correlation":
            signed = scores = _correlations(sample, columns)
        else:
            signed = 2 * column_concordances(sample, columns) - 1
            scores = signed if self.method == "somers" else (signed + 1) / 2
        return scores, np.argsort(-np.round(np.abs(signed), _TIE_DECIMALS), kind="stable")

    def count(self, n_rows: int) -> int:
        """Return the number of columns to keep, for a sample of this size."""
        return self.keep or max(int(n_rows / np.log(n_rows)), 1)

    def apply(self, terms: Terms, sample: Sample) -> Terms:
        """Exclude all but the strongest penalized columns, by giving them infinite weights."""
        candidates = np.flatnonzero(~terms.unpenalized & np.isfinite(terms.l1))
        order = self.rank(sample, sample.exog[:, candidates])[1]
        excluded = candidates[order[self.count(sample.n_subjects) :]]
        l1 = terms.l1.copy()
        l1[excluded] = np.inf
        return replace(terms, l1=l1)
