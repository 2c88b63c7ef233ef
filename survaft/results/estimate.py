"""The plain records from which results are made."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

from survaft._typing import Floats
from survaft.data.dataset import Dataset
from survaft.inference.covariance import Covariance
from survaft.solvers.point import Point


@dataclass(frozen=True)
class Estimate:
    point: Point
    covariance: Covariance | None = None
    notes: tuple[str, ...] = ()
    """Cautions that the summary repeats."""
    penalty: Any = None
    standardize: bool = True
    penalty_weights: Floats | None = None
    method: str | None = None
    estimator: Any = None
    """With whatever it learnt from the sample."""


class Described(Protocol):
    """What results ask of their model."""

    data: Dataset

    @property
    def exog_names(self) -> list[str]: ...

    @property
    def title(self) -> str: ...


def sample_facts(data: Dataset) -> dict[str, str]:
    """The header lines that describe the data."""
    sample, schema = data.sample, data.schema
    unit = f", in {schema.time_unit}" if schema.time_unit else ""
    facts = {
        "Response": schema.response_name + unit,
        "Rows": f"{len(sample):,}",
        "Events": f"{sample.n_events:,}",
        "Censored": f"{1 - sample.n_events / len(sample):.1%}",
        "Rows dropped (missing)": f"{data.n_missing:,}",
    }
    if data.n_weightless:
        facts["Rows dropped (zero weight)"] = f"{data.n_weightless:,}"
    if "weights" in schema.row_options:
        facts["Sum of weights"] = f"{sample.weights.sum():,.6g}"
    for label, codes in [("Clusters", sample.cluster), ("Strata", sample.strata)]:
        if codes is not None:
            facts[label] = f"{codes.max() + 1:,}"
    return facts
