"""Penalties that select groups of columns together."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import check_number, listing
from survaft._typing import Bools, Floats
from survaft.data.design import Columns
from survaft.penalties.base import (
    BoundPenalty,
    ColumnFinder,
    Penalty,
    as_mapping,
    check_weights,
    mix,
)
from survaft.penalties.terms import Terms


@dataclass(frozen=True, repr=False, eq=False)
class GroupLasso(Penalty):
    """The group lasso, alpha sum_g v_g ||b_g||.

    Parameters
    ----------
    groups : array, dict, Series or "terms"
        One label a column, a dict from group to column or term names, a Series of labels indexed
        by those names, or ``"terms"`` for the formula's terms. Groups may not overlap, and must
        cover every penalized column.
    weights : array, dict or Series, optional
        The v_g: by group label, or one a group in order of first appearance. The default is the
        square root of the group's size. ``group_weights`` is another name for it.
    unpenalized : list of str, optional
        Columns or terms that carry no penalty. They leave their groups.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.GroupLasso("terms")
    GroupLasso(groups='terms')
    """

    groups: Any
    group_weights: Any = field(default=None, kw_only=True)

    def bind(self, columns: Columns) -> BoundPenalty:
        if self.weights is not None and self.group_weights is not None:
            raise ValueError("GroupLasso takes weights or group_weights, not both.")
        weights = self.group_weights if self.weights is None else self.weights
        l1 = np.zeros(len(columns.names))
        return _bind_groups(self.groups, weights, 1.0, l1, self._penalized(columns), columns)


@dataclass(frozen=True, repr=False, eq=False)
class SparseGroupLasso(Penalty):
    """alpha (l1_ratio sum_j w_j abs(b_j) + (1 - l1_ratio) sum_g v_g ||b_g||).

    It selects groups, and columns within them. This is penAFT's ``penalty="SG"``.

    Parameters
    ----------
    groups, unpenalized
        As for :class:`GroupLasso`.
    l1_ratio : float
        From 0 (group lasso) to 1 (lasso).
    weights : array, dict or Series, optional
        The w_j, as for :class:`Lasso`.
    group_weights : array, dict or Series, optional
        The v_g, as for :class:`GroupLasso`.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.SparseGroupLasso(["a", "a", "b"], l1_ratio=0.8)
    SparseGroupLasso(groups=['a', 'a', 'b'], l1_ratio=0.8)
    """

    groups: Any
    l1_ratio: float = 0.5
    group_weights: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("l1_ratio", self.l1_ratio, 0, 1, closed=True)

    def bind(self, columns: Columns) -> BoundPenalty:
        l1 = mix(self.l1_ratio, self._column_weights(columns))
        penalized = self._penalized(columns)
        return _bind_groups(
            self.groups, self.group_weights, 1 - self.l1_ratio, l1, penalized, columns
        )


def _bind_groups(
    groups: Any, weights: Any, share: float, l1: Floats, penalized: Bools, columns: Columns
) -> BoundPenalty:
    codes, labels = pd.factorize(_labels(groups, columns))
    homeless = np.flatnonzero(penalized & (codes < 0))
    if len(homeless):
        raise ValueError(
            f"The penalty's groups leave out {listing(columns.names[j] for j in homeless)}. "
            "Put each column in a group, or list it in unpenalized."
        )
    sizes = np.bincount(codes[penalized], minlength=len(labels))
    group_weight = mix(share, group_weights(weights, sizes, labels))

    l1 = np.where(penalized & np.isinf(group_weight)[codes], np.inf, l1)
    kept = (sizes > 0) & (group_weight > 0) & np.isfinite(group_weight)
    members = np.flatnonzero(penalized & kept[codes])
    members = members[np.argsort(codes[members], kind="stable")]
    starts = np.concatenate([[0], np.cumsum(sizes[kept])]).astype(np.intp)
    return BoundPenalty(Terms(l1, np.zeros_like(l1), members, starts, group_weight[kept]))


def group_weights(given: Any, sizes: np.ndarray, labels: Any) -> Floats:
    """The square roots of the sizes, but for those that are given."""
    weights, named = np.sqrt(sizes), as_mapping(given)
    if named is None:
        return (
            weights
            if given is None
            else check_weights(given, len(labels), "group weights", "group")
        )
    where = pd.Index(labels).get_indexer(list(named))
    if (where < 0).any():
        unknown = [name for name, at in zip(named, where, strict=True) if at < 0]
        raise ValueError(
            f"The group weights name {listing(unknown)}, but the groups are {listing(labels)}."
        )
    weights[where] = check_weights(list(named.values()), len(named), "weights", "name")
    return weights


def _labels(groups: Any, columns: Columns) -> np.ndarray:
    """Each column's group label, or None."""
    labels = np.full(len(columns.names), None, dtype=object)
    named = {term: (term,) for term in columns.terms} if groups == "terms" else as_mapping(groups)
    if named is None:
        if not isinstance(groups, tuple) or np.shape(np.array(groups, object)) != labels.shape:
            raise ValueError(
                f"groups must be 'terms', a dict from group to columns, or one label for each of "
                f"the {len(labels)} columns ({listing(columns.names, 3)}); got "
                + (f"{len(groups)} labels." if isinstance(groups, tuple) else f"{groups!r}.")
            )
        labels[:] = groups
        return labels
    finder = ColumnFinder(columns)
    by_group = any(isinstance(value, tuple) for value in named.values())
    by_group |= all(value in finder.positions for value in named.values()) and not all(
        key in finder.positions for key in named
    )
    for key, value in named.items():
        label, members = (key, value) if by_group else (value, key)
        for member in members if isinstance(members, tuple) else [members]:
            where = finder.find(member, "groups")
            if any(other not in (None, label) for other in labels[where]):
                raise ValueError(
                    f"{member!r} is in two groups. Groups may not overlap "
                    "here: use OverlappingGroupLasso."
                )
            labels[where] = label
    return labels
