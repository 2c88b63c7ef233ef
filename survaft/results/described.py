"""What results know of their model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NoReturn, Protocol

from survaft.data.dataset import COUNTED, SUBJECTS, Dataset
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
    results_class: type | None = None
    """For a model of the user's own, if it has its own class of results."""

    @property
    def nobs(self) -> int:
        return self.data.nobs


def counted(data: Dataset | RemovedData, fact: str) -> int | None:
    """One of the summary's counts, which outlive the rows."""
    text = data.facts.get(fact)
    return None if text is None else int(text.replace(",", ""))


def size_of(data: Dataset | RemovedData) -> int:
    """The subjects, with every copy counted."""
    return counted(data, SUBJECTS) or counted(data, COUNTED) or data.nobs


def n_clusters(data: Dataset | RemovedData) -> int | None:
    return counted(data, "Clusters")


class Described(Protocol):
    @property
    def data(self) -> Dataset | RemovedData: ...

    @property
    def exog_names(self) -> list[str]: ...

    @property
    def title(self) -> str: ...
