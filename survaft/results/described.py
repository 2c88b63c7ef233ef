"""What results know of their model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn, Protocol

from survaft.data.dataset import Dataset
from survaft.data.schema import Schema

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

    @property
    def sample(self) -> NoReturn:
        raise ValueError(NEEDS_ROWS)

    index = sample


@dataclass(frozen=True)
class RemovedModel:
    """The model of results that were saved without their rows. ``kind`` names its constructor."""

    kind: str
    data: RemovedData
    title: str
    formula: str | None
    exog_names: list[str]
    endog_names: str

    @property
    def nobs(self) -> int:
        return self.data.nobs


class Described(Protocol):
    @property
    def data(self) -> Dataset | RemovedData: ...

    @property
    def exog_names(self) -> list[str]: ...

    @property
    def title(self) -> str: ...
