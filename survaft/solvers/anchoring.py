"""Models whose coefficients are known only up to scale, so that one of them is fixed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.solvers.base import Estimator


class Anchored(Estimator, ABC):
    """The shared machinery asks the functions below, which also answer for every other model."""

    anchor: int

    @abstractmethod
    def unit_of(self, sample: Sample) -> float: ...

    @abstractmethod
    def on_columns(self, chosen: Bools) -> Self: ...

    @abstractmethod
    def anchored(self, sample: Sample, allowed: Bools) -> Self:
        """With its fixed column chosen from the ``allowed`` ones."""

    @abstractmethod
    def tuned(self, sample: Sample, pilot: Callable[[], Floats]) -> Self:
        """With its own constants set. ``pilot`` gives the coefficients of a first fit."""


def fixed_column(estimator: Estimator) -> int | None:
    return estimator.anchor if isinstance(estimator, Anchored) else None


def unit_of(estimator: Estimator, sample: Sample) -> float:
    """What 1 on the solver's linear predictor is in the user's units."""
    return estimator.unit_of(sample) if isinstance(estimator, Anchored) else 1.0


def on_columns(estimator: Estimator, chosen: Bools) -> Estimator:
    """The same estimator, for a sample with only these columns."""
    return estimator.on_columns(chosen) if isinstance(estimator, Anchored) else estimator
