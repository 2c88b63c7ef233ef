"""Information criteria: scores of a fit on its own rows, charged for its size."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from survaft._typing import Floats, Ints
from survaft.data.sample import Sample

Information = Callable[[Sample, Floats, Ints], Floats]
"""From the sample, and each fit's loss and count of non-zero coefficients. Lower is better."""


def log_loss_criteria(power: float) -> dict[str, Information]:
    """D log(loss^power) plus a charge for each coefficient, with D events.

    ``power`` makes the loss a variance. With no censoring and normal errors, these are then the
    usual criteria up to a constant; otherwise they are rules of thumb.
    """

    def deviance(sample: Sample, loss: Floats) -> Floats:
        return sample.n_events * power * np.log(np.maximum(loss, 1e-300))

    def aicc(sample: Sample, loss: Floats, size: Ints) -> Floats:
        room = sample.n_events - size - 1
        charge = 2 * size * sample.n_events / np.maximum(room, 1)
        return np.where(room > 0, deviance(sample, loss) + charge, np.inf)

    return {
        "aic": lambda sample, loss, size: deviance(sample, loss) + 2 * size,
        "aicc": aicc,
        "bic": lambda sample, loss, size: deviance(sample, loss) + np.log(sample.n_events) * size,
    }
