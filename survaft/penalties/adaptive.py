"""Penalties whose weights come from a pilot fit."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from survaft._checks import check_choice, check_number
from survaft._typing import Floats
from survaft.data.design import Columns
from survaft.penalties.base import BoundPenalty, Penalty, Pilots
from survaft.penalties.terms import Terms


def divide_l1(terms: Terms, sizes: Floats) -> Terms:
    """l1 / sizes: a size of zero excludes a penalized column, and leaves a free one free."""
    with np.errstate(divide="ignore", over="ignore"):
        l1 = np.divide(terms.l1, sizes, out=terms.l1.copy(), where=terms.l1 > 0)
    return replace(terms, l1=l1)


@dataclass(frozen=True)
class _AdaptiveLasso(BoundPenalty):
    gamma: float
    pilot: str

    def learn(self, pilots: Pilots) -> tuple[BoundPenalty, Terms]:
        coef = pilots.plain(self.terms) if self.pilot == "auto" else None
        if coef is not None:
            return self, divide_l1(self.terms, np.abs(coef) ** self.gamma)
        # If the whole sample has no plain fit, its folds must use ridge too.
        ridge = replace(self, pilot="ridge")
        return ridge, divide_l1(self.terms, np.abs(pilots.ridge(self.terms)) ** self.gamma)


@dataclass(frozen=True, repr=False)
class AdaptiveLasso(Penalty, name="adaptive_lasso"):
    """The adaptive lasso, alpha sum_j w_j |b_j| / |pilot_j|^gamma.

    The pilot is fitted again inside each fold and resample.

    Parameters
    ----------
    gamma : float
    pilot : {"auto", "ridge"}
        ``"auto"`` is the plain fit, or ridge where there is none. The ridge pilot's alpha is 1% of
        the first on its automatic grid.
    weights, unpenalized
        As for :class:`Lasso`.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.AdaptiveLasso(pilot="ridge")
    AdaptiveLasso(gamma=1.0, pilot='ridge')
    """

    gamma: float = 1.0
    pilot: str = field(default="auto", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("gamma", self.gamma, 0)
        check_choice("pilot", self.pilot, ["auto", "ridge"])

    def bind(self, columns: Columns) -> BoundPenalty:
        return _AdaptiveLasso(Terms.lasso(self._column_weights(columns)), self.gamma, self.pilot)
