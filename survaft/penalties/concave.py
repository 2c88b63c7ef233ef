"""Concave penalties, minimized as a sequence of weighted lassos."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from survaft._checks import check_number
from survaft._typing import Floats
from survaft.data.design import Columns
from survaft.penalties.base import BoundPenalty, Penalty
from survaft.penalties.terms import Terms


@dataclass(frozen=True)
class _Tapering(BoundPenalty):
    """The slope in abs(b_j) is t = alpha w_j up to ``begin`` t, and falls to 0 at ``end`` t."""

    begin: float
    end: float
    convex: ClassVar[bool] = False

    def tangent(self, terms: Terms, coef: Floats) -> Terms:
        on = np.flatnonzero(coef)
        l1 = terms.l1.copy()
        l1[on] = np.clip(
            (self.end * l1[on] - np.abs(coef[on])) / (self.end - self.begin), 0, l1[on]
        )
        return replace(terms, l1=l1)

    def bend(self, terms: Terms, coef: Floats) -> Floats:
        ratio = np.divide(np.abs(coef), terms.l1, out=np.zeros(len(coef)), where=terms.l1 > 0)
        return np.where((self.begin < ratio) & (ratio < self.end), 1 / (self.begin - self.end), 0.0)

    def value(self, terms: Terms, coef: Floats) -> float:
        t, size = terms.l1[coef != 0], np.abs(coef[coef != 0])
        size = np.minimum(size, self.end * t)
        bent = np.maximum(size - self.begin * t, 0)
        return float(np.sum(t * size - bent**2 / (2 * (self.end - self.begin))))


@dataclass(frozen=True, repr=False, eq=False)
class SCAD(Penalty, name="scad"):
    """Fan and Li's smoothly clipped absolute deviation.

    Its slope in abs(b_j) is t = alpha w_j up to t, and falls to zero at ``a`` t, so large
    coefficients are not shrunk. The result is the local minimum reached from the lasso at the same
    alpha.

    Parameters
    ----------
    a : float
        Above 2.
    weights, unpenalized
        As for :class:`Lasso`.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.SCAD()
    SCAD(a=3.7)
    """

    a: float = 3.7

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("a", self.a, 2)

    def bind(self, columns: Columns) -> BoundPenalty:
        return _Tapering(Terms.lasso(self._column_weights(columns)), 1.0, self.a)


@dataclass(frozen=True, repr=False, eq=False)
class MCP(Penalty, name="mcp"):
    """Zhang's minimax concave penalty.

    Its slope in abs(b_j) falls from t = alpha w_j at zero to nothing at ``gamma`` t. The result is
    the local minimum reached from the lasso at the same alpha.

    Parameters
    ----------
    gamma : float
        Above 1.
    weights, unpenalized
        As for :class:`Lasso`.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.MCP()
    MCP(gamma=3.0)
    """

    gamma: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("gamma", self.gamma, 1)

    def bind(self, columns: Columns) -> BoundPenalty:
        return _Tapering(Terms.lasso(self._column_weights(columns)), 0.0, self.gamma)
