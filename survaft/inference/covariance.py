"""A covariance estimate, and the request for one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from survaft._checks import check_choice, check_count
from survaft._typing import Floats, Ints

RESAMPLED = ("bootstrap", "perturbation", "subsample")


@dataclass(frozen=True)
class CovarianceRequest:
    kind: str
    n_resamples: int = 200
    seed: Any = None
    n_jobs: int | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_choice("cov_type", self.kind, ["sandwich", *RESAMPLED, "none"])
        check_count("n_resamples", self.n_resamples, 2)


@dataclass(frozen=True)
class Covariance:
    """The covariance of the parameters at ``positions``, counting any intercept as the first."""

    kind: str
    positions: Ints
    matrix: Floats
    draws: Floats | None = None
    """A row for each resample that succeeded, spread as widely as the estimate itself."""
    n_failed: int = 0
