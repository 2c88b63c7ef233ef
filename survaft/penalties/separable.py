"""Convex penalties that are sums over columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survaft._checks import check_number
from survaft.data.design import Columns
from survaft.penalties.base import (
    BoundPenalty,
    ColumnKeys,  # noqa: F401  (the generated __init__ is annotated with it)
    Penalty,
    Weights,  # noqa: F401  (the generated __init__ is annotated with it)
    mix,
)
from survaft.penalties.terms import Terms


@dataclass(frozen=True, repr=False, eq=False)
class Lasso(Penalty, name="lasso"):
    """The lasso, alpha sum_j w_j abs(b_j).

    Parameters
    ----------
    weights : array, dict or Series, optional
        The w_j: one a column, or by column or term name, with 1 for those not named. An infinite
        weight keeps its column out of the model.
    unpenalized : list of str, optional
        Columns or terms that carry no penalty.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.Lasso(unpenalized=["age"])
    Lasso(unpenalized=['age'])
    """

    def bind(self, columns: Columns) -> BoundPenalty:
        return BoundPenalty(Terms.lasso(self._column_weights(columns)))


@dataclass(frozen=True, repr=False, eq=False)
class Ridge(Penalty, name="ridge"):
    """Ridge, (alpha / 2) sum_j w_j b_j^2.

    No alpha sets its coefficients to zero, so its automatic grid starts where the linear
    predictor is small and runs down to 1e-4 of that.

    Parameters
    ----------
    weights, unpenalized
        As for :class:`Lasso`.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.Ridge(weights={"age": 0.5})
    Ridge(weights={'age': 0.5})
    """

    def bind(self, columns: Columns) -> BoundPenalty:
        weights = self._column_weights(columns)
        excluded = np.isinf(weights)
        # Solvers know an excluded column by its infinite l1 weight.
        return BoundPenalty(Terms(l1=mix(0, weights), l2=np.where(excluded, 0.0, weights)))


@dataclass(frozen=True, repr=False, eq=False)
class ElasticNet(Penalty, name="elastic_net"):
    """The elastic net, alpha (l1_ratio sum_j w_j abs(b_j) + (1 - l1_ratio) / 2 sum_j b_j^2).

    ``alpha`` and ``l1_ratio`` are the ``lambda`` and ``alpha`` of penAFT and glmnet.

    Parameters
    ----------
    l1_ratio : float
        From 0 (ridge) to 1 (lasso).
    weights, unpenalized
        As for :class:`Lasso`. Weights apply to the absolute values only; an unpenalized column
        is free of both parts.

    Examples
    --------
    >>> import survaft as sa
    >>> [sa.ElasticNet(ratio) for ratio in (0.5, 0.9)]
    [ElasticNet(l1_ratio=0.5), ElasticNet(l1_ratio=0.9)]
    """

    l1_ratio: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("l1_ratio", self.l1_ratio, 0, 1, closed=True)

    def bind(self, columns: Columns) -> BoundPenalty:
        l1 = mix(self.l1_ratio, self._column_weights(columns))
        l2 = np.where(self._penalized(columns), 1.0 - self.l1_ratio, 0.0)
        return BoundPenalty(Terms(l1, l2))
