"""The convex form that solvers see in place of a penalty.

    P(b) = sum_j l1_j |b_j| + sum_j l2_j b_j^2 / 2 + sum_g group_weight_g ||b_g||.

With disjoint groups, this covers the weighted elastic net and the sparse group lasso of Suder and
Molstad (2022). Every other penalty is reduced to it, or to a sequence of such forms.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from survaft._kernels.penalty import PenaltyKernel
from survaft._typing import Bools, Floats, Ints


def _no_members() -> Ints:
    return np.zeros(0, dtype=np.intp)


@dataclass(frozen=True)
class Terms:
    """The weights of the convex penalty P.

    Group g is ``members[starts[g]:starts[g + 1]]``. Its weight is positive, and its columns have
    no l2 term. An infinite weight holds a column or group at zero.
    """

    l1: Floats
    l2: Floats
    members: Ints = field(default_factory=_no_members)
    starts: Ints = field(default_factory=lambda: np.zeros(1, dtype=np.intp))
    group_weight: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def none(cls, n_columns: int) -> Terms:
        """Return terms that penalize no column."""
        return cls(np.zeros(n_columns), np.zeros(n_columns))

    @classmethod
    def lasso(cls, weights: Floats) -> Terms:
        """Return the terms of sum_j weights_j |b_j|."""
        return cls(weights, np.zeros_like(weights))

    def kernel(self) -> PenaltyKernel:
        """Return the compiled form of P, which the solvers use in their loops."""
        return PenaltyKernel(self.l1, self.l2, self.members, self.starts, self.group_weight)

    def value(self, coef: Floats) -> float:
        return self.kernel().value(coef)

    def times(self, alpha: float) -> Terms:
        """Return the terms of alpha P, for a positive alpha."""
        return Terms(
            alpha * self.l1, alpha * self.l2, self.members, self.starts, alpha * self.group_weight
        )

    @property
    def sparse(self) -> Bools:
        """The columns that a large enough multiple of P sets to zero."""
        mask = self.l1 > 0
        mask[self.members] = True
        return mask

    @property
    def unpenalized(self) -> Bools:
        """The columns on which P does not depend."""
        return ~self.sparse & (self.l2 == 0)

    def norm_part(self) -> Terms:
        """Return P without its squares."""
        return Terms(self.l1, np.zeros_like(self.l2), self.members, self.starts, self.group_weight)

    def whole_groups(self, mask: Bools) -> Bools:
        """Widen a choice of columns to the groups that it touches."""
        if not len(self.members):
            return mask
        touched = np.logical_or.reduceat(mask[self.members], self.starts[:-1])
        mask = mask.copy()
        mask[self.members] = np.repeat(touched, np.diff(self.starts))
        return mask

    def restrict(self, columns: Ints) -> Terms:
        """Return P as a function of these columns, with all others at zero."""
        if not len(self.members):
            return Terms(self.l1[columns], self.l2[columns])
        position = np.full(len(self.l1), -1, dtype=np.intp)
        position[columns] = np.arange(len(columns))
        members = position[self.members]
        sizes = np.add.reduceat(members >= 0, self.starts[:-1], dtype=np.intp)
        starts = np.concatenate([[0], np.cumsum(sizes[sizes > 0])]).astype(np.intp)
        return Terms(
            self.l1[columns],
            self.l2[columns],
            members[members >= 0],
            starts,
            self.group_weight[sizes > 0],
        )

    def freeing(self, column: int | None) -> Terms:
        """Return terms with no penalty on this column, which leaves its group. None frees none."""
        if column is None:
            return self
        others = np.delete(np.arange(len(self.l1), dtype=np.intp), column)
        rest = self.restrict(others)
        l1 = np.insert(rest.l1, column, 0)
        l2 = np.insert(rest.l2, column, 0)
        return Terms(l1, l2, others[rest.members], rest.starts, rest.group_weight)

    def common_scale(self, scale: Floats) -> Floats:
        """Give the columns of each group one scale, so that its norm stays a plain norm."""
        if not len(self.members):
            return scale
        sizes = np.diff(self.starts)
        shared = np.sqrt(np.add.reduceat(scale[self.members] ** 2, self.starts[:-1]) / sizes)
        scale = scale.copy()
        scale[self.members] = np.repeat(shared, sizes)
        return scale

    def in_units(self, unit: Floats) -> Terms:
        """Return the terms of c -> P(unit c), for a unit that is constant within groups."""
        group_weight = self.group_weight * unit[self.members[self.starts[:-1]]]
        return Terms(self.l1 * unit, self.l2 * unit**2, self.members, self.starts, group_weight)

    def local_quadratic(self, coef: Floats) -> Floats:
        """Return the weights D of the local quadratic approximation of P.

        sum_j D_j b_j^2 / 2 has the same gradient as P at ``coef``, in the non-zero coefficients.
        """
        curvature = self.l2 + np.divide(self.l1, np.abs(coef), out=0 * coef, where=coef != 0)
        if len(self.members):
            norms = np.sqrt(np.add.reduceat(coef[self.members] ** 2, self.starts[:-1]))
            by_group = np.divide(self.group_weight, norms, out=0 * norms, where=norms > 0)
            curvature[self.members] += np.repeat(by_group, np.diff(self.starts))
        return curvature

    def with_typical_columns(self, count: int) -> Terms:
        """Append ``count`` columns, each penalized like the median column that can be selected.

        If there are groups, each new column is a group of its own.
        """
        typical = self.sparse & np.isfinite(self.l1)
        l1 = np.append(self.l1, np.full(count, np.median(self.l1[typical])))
        l2 = np.append(self.l2, np.full(count, np.median(self.l2[typical])))
        if not len(self.members):
            return Terms(l1, l2)
        single_weight = np.median(self.group_weight / np.sqrt(np.diff(self.starts)))
        return Terms(
            l1,
            l2,
            np.append(self.members, len(self.l1) + np.arange(count)),
            np.append(self.starts, len(self.members) + 1 + np.arange(count)),
            np.append(self.group_weight, np.full(count, single_weight)),
        )
