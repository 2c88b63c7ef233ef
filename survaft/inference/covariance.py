"""A covariance estimate, and the request for one."""

from __future__ import annotations

from dataclasses import dataclass, replace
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
    by_default: bool = False
    """Whether the kind is the model's own choice, which is then corrected for leverage."""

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
    corrected: bool = False
    """Whether it has the default's corrections for small samples."""

    def mapped(self, change: Floats, estimate: Floats) -> Covariance:
        """With every deviation from the ``estimate`` multiplied by a matrix."""
        draws = None if self.draws is None else estimate + (self.draws - estimate) @ change.T
        return replace(self, matrix=change @ self.matrix @ change.T, draws=draws)
