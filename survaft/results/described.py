"""What results know of their model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NoReturn, Protocol

from survaft.data.dataset import Counts, Dataset
from survaft.data.schema import Schema
from survaft.data.variables import NOT_KEPT, Overview

NEEDS_ROWS = "This needs the training rows, and the results were saved with remove_data=True."


@dataclass(frozen=True)
class RemovedData:
    """What describes a dataset, without its rows."""

    schema: Schema
    facts: dict[str, str]
    longest_time: float
    nobs: int
    n_events: int
    n_missing: int
    counts: Counts
    overview: Overview | None = None

    @property
    def sample(self) -> NoReturn:
        raise ValueError(NEEDS_ROWS)

    index = variables = sample


@dataclass(frozen=True)
class RemovedModel:
    """The model of results that were saved without their rows. ``kind`` names its constructor."""

    kind: str
    data: RemovedData
    title: str
    formula: str | None
    exog_names: list[str]
    endog_names: str
    measures: dict[str, float] = field(default_factory=dict)
    """Numbers that describe the rows to this model, such as Stute's mass in the tail."""
    results_class: type | None = None
    """For a model of the user's own, if it has its own class of results."""

    @property
    def nobs(self) -> int:
        return self.data.nobs


def overview_of(data: Dataset | RemovedData) -> Overview:
    if data.overview is None:
        raise ValueError(NOT_KEPT)
    return data.overview


class Described(Protocol):
    """A model, or what is left of one in a file without its rows."""

    @property
    def data(self) -> Dataset | RemovedData: ...

    @property
    def exog_names(self) -> list[str]: ...

    @property
    def title(self) -> str: ...

    @property
    def measures(self) -> dict[str, float]: ...
