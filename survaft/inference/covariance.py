"""The record of a fit's covariance, from a sandwich or from resamples."""

from __future__ import annotations

from dataclasses import dataclass, replace

from survaft._typing import Floats, Ints


@dataclass(frozen=True)
class Covariance:
    """The covariance of the parameters at ``positions``, counting any intercept as the first."""

    kind: str
    """The ``cov_type`` that gave it."""
    positions: Ints
    matrix: Floats
    draws: Floats | None = None
    """A row for each resample that succeeded, spread as widely as the estimate itself."""
    n_failed: int = 0
    """The number of resamples that had no usable fit."""
    corrected: bool = False
    """Whether it has the default's corrections for small samples."""

    def mapped(self, change: Floats, estimate: Floats) -> Covariance:
        """A copy in which every deviation from the ``estimate`` is multiplied by ``change``."""
        draws = None if self.draws is None else estimate + (self.draws - estimate) @ change.T
        return replace(self, matrix=change @ self.matrix @ change.T, draws=draws)
