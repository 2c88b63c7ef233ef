"""The options that every verb takes and passes down."""

from __future__ import annotations

from dataclasses import dataclass, replace

from survaft._checks import check_choice, check_count
from survaft._typing import Seed

RESAMPLED = ("bootstrap", "perturbation", "subsample")
"""The values of ``cov_type`` whose errors come from fitting resamples of the data."""


@dataclass(frozen=True)
class Options:
    """How to compute standard errors and run repeated fits, as the user asked.

    The first five fields are the arguments of ``Model.fit`` that have the same names.
    """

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
        """Return these options, with the model's own ``cov_type`` if the user chose none."""
        if self.cov_type:
            return self
        return replace(self, cov_type=cov_type, by_default=True)
