"""What results know of their model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn, Protocol

from survaft.data.dataset import COUNTED, Dataset
from survaft.data.schema import Schema
from survaft.data.variables import Overview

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

    @property
    def nobs(self) -> int:
        return self.data.nobs


def size_of(data: Dataset | RemovedData) -> int:
    """The rows, with every copy counted."""
    return int(data.facts.get(COUNTED, str(data.nobs)).replace(",", ""))


def n_clusters(data: Dataset | RemovedData) -> int | None:
    text = data.facts.get("Clusters")
    return None if text is None else int(text.replace(",", ""))


class Described(Protocol):
    @property
    def data(self) -> Dataset | RemovedData: ...

    @property
    def exog_names(self) -> list[str]: ...

    @property
    def title(self) -> str: ...
