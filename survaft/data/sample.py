"""The validated arrays that estimators work on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survaft._typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Sample:
    """Complete rows with finite values and positive weights. Labels are integer codes."""

    log_time: Floats
    event: Bools
    exog: Floats
    weights: Floats
    cluster: Ints | None = None
    strata: Ints | None = None

    def __len__(self) -> int:
        return len(self.event)

    @cached_property
    def n_events(self) -> int:
        return int(np.count_nonzero(self.event))

    @cached_property
    def shares(self) -> Floats:
        """The weights, scaled to sum to one."""
        shares = self.weights / self.weights.sum()
        shares.flags.writeable = False
        return shares

    @property
    def units(self) -> Ints:
        """Each row's independent unit, numbered from zero: its cluster, or itself."""
        if self.cluster is None:
            return np.arange(len(self))
        return np.unique(self.cluster, return_inverse=True)[1]

    @cached_property
    def n_units(self) -> int:
        return len(self) if self.cluster is None else len(np.unique(self.cluster))

    @cached_property
    def is_simple(self) -> bool:
        """Whether the rows are independent and of equal weight."""
        weights = self.weights
        return self.n_units == len(self) and bool(weights.max() <= weights.min() * (1 + 1e-12))

    @property
    def strata_or_zeros(self) -> Ints:
        return np.zeros(len(self), dtype=np.intp) if self.strata is None else self.strata

    @property
    def time_order(self) -> Ints:
        """Codes that sort by time, with a censoring just after the events at the same time."""
        return 2 * np.unique(self.log_time, return_inverse=True)[1] + ~self.event

    def take(self, rows: Ints) -> Sample:
        return Sample(
            self.log_time[rows],
            self.event[rows],
            self.exog[rows],
            self.weights[rows],
            None if self.cluster is None else self.cluster[rows],
            None if self.strata is None else self.strata[rows],
        )

    def with_columns(self, columns: Ints | Bools) -> Sample:
        return replace(self, exog=self.exog[:, columns])
