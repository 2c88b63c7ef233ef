"""The plain records from which results are made."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

from survaft._typing import Bools, Floats
from survaft.data.dataset import Dataset
from survaft.inference.covariance import Covariance
from survaft.inference.identification import Unbounded
from survaft.solvers.path import PathSpec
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
    refit: Any = None
    """Repeats the fit on a resample."""
    scale_floor: float | None = None
    """The least robust scale allowed, if the fit was held at it."""
    unbounded: Unbounded | None = None
    coarse: bool = False
    """Whether the rounding of times changes the fit."""
    doubted: Bools | None = None
    """The parameters whose Wald tests cannot be trusted."""
    hidden: Bools | None = None
    """The parameters that compare single clusters, and so have no test at all."""
    untested: str | None = None
    """Why the errors give no tests, if they do not."""

    def of_penalty(self, penalty: Any, spec: PathSpec) -> Estimate:
        return replace(
            self, penalty=penalty, standardize=spec.standardize, penalty_weights=spec.terms.l1
        )


class Described(Protocol):
    """What results ask of their model."""

    data: Dataset

    @property
    def exog_names(self) -> list[str]: ...

    @property
    def title(self) -> str: ...
