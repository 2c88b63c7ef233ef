"""The options that every verb takes and passes down."""

from __future__ import annotations

from dataclasses import dataclass, replace

from survaft._checks import check_choice, check_count
from survaft._typing import Seed

RESAMPLED = ("bootstrap", "perturbation", "subsample")


@dataclass(frozen=True)
class Options:
    """Errors, resamples, seed, workers and progress, as the user gave them."""

    cov_type: str | None = None
    n_resamples: int = 200
    seed: Seed = None
    n_jobs: int | None = None
    progress: bool | None = None
    by_default: bool = False
    """Whether ``cov_type`` is the model's own choice, which is then corrected for small samples."""

    def __post_init__(self) -> None:
        if self.cov_type is not None:
            check_choice("cov_type", self.cov_type, ["sandwich", "information", *RESAMPLED, "none"])
        check_count("n_resamples", self.n_resamples, 2)

    def with_default(self, cov_type: str) -> Options:
        return self if self.cov_type else replace(self, cov_type=cov_type, by_default=True)
