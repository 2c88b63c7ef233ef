"""Ranking columns one at a time, to keep the most promising."""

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


def _correlations(sample: Sample, columns: Floats) -> Floats:
    CORRELATION.check(sample.follow_up)
    weights = kaplan_meier_jumps(sample, efron=True)[0]
    rows = weights > 0
    both, weights = np.column_stack([sample.log_time[rows], columns[rows]]), weights[rows]
    scaled = scale_columns(both, *column_moments(both, weights))
    products = (weights * scaled[:, 0]) @ scaled
    return products[1:] / (products[0] or 1.0)


@dataclass(frozen=True)
class Screen:
    """``keep`` is the number of columns to keep; None means n / log n."""

    method: str = "somers"
    keep: int | None = None

    def __post_init__(self) -> None:
        check_choice("The screening method", self.method, ["somers", "concordance", "correlation"])
        if self.keep is not None:
            check_count("The number of columns to keep", self.keep)

    @classmethod
    def of(cls, screen: Any) -> Screen | None:
        """From None, True, a method, a count, or (method, count)."""
        if screen is None or isinstance(screen, bool):
            return cls() if screen else None
        if isinstance(screen, (tuple, list)):
            return cls(*screen)
        return cls(screen) if isinstance(screen, str) else cls(keep=screen)

    def rank(self, sample: Sample, columns: Floats) -> tuple[Floats, Ints]:
        """Each column's statistic, and the columns from the strongest to the weakest."""
        if self.method == "correlation":
            signed = scores = _correlations(sample, columns)
        else:
            signed = 2 * column_concordances(sample, columns) - 1
            scores = signed if self.method == "somers" else (signed + 1) / 2
        return scores, np.argsort(-np.round(np.abs(signed), 12), kind="stable")

    def count(self, n_rows: int) -> int:
        return self.keep or max(int(n_rows / np.log(n_rows)), 1)

    def apply(self, terms: Terms, sample: Sample) -> Terms:
        """Exclude all but the strongest penalized columns."""
        candidates = np.flatnonzero(~terms.unpenalized & np.isfinite(terms.l1))
        order = self.rank(sample, sample.exog[:, candidates])[1]
        l1 = terms.l1.copy()
        l1[candidates[order[self.count(sample.n_subjects) :]]] = np.inf
        return replace(terms, l1=l1)
