"""Information criteria: scores of a fit on its own rows, charged for its size.

With D events and k non-zero coefficients, each is D log(loss^power) plus a charge:

    AIC   2 k
    AICc  2 k D / (D - k - 1), or infinity if k >= D - 1
    BIC   k log(D)

With no censoring and normal errors, these are the usual criteria up to a constant. Otherwise they
are rules of thumb.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from survaft._typing import Floats, Ints
from survaft.data.sample import Sample

Information = Callable[[Sample, Floats, Ints], Floats]
"""Scores fits from the sample, their losses and their counts of coefficients. Lower is better."""

_LEAST_LOSS = 1e-300
"""A floor that keeps the logarithm finite for a perfect fit."""


def log_loss_criteria(power: float) -> dict[str, Information]:
    """Return AIC, AICc and BIC by name.

    ``power`` makes the loss a variance: it is 1 for a squared loss, and 2 for a loss in the unit of
    the residuals.
    """

    def deviance(sample: Sample, loss: Floats) -> Floats:
        return sample.n_events * power * np.log(np.maximum(loss, _LEAST_LOSS))

    def aic(sample: Sample, loss: Floats, size: Ints) -> Floats:
        return deviance(sample, loss) + 2 * size

    def aicc(sample: Sample, loss: Floats, size: Ints) -> Floats:
        df_resid = sample.n_events - size - 1
        charge = 2 * size * sample.n_events / np.maximum(df_resid, 1)
        return np.where(df_resid > 0, deviance(sample, loss) + charge, np.inf)

    def bic(sample: Sample, loss: Floats, size: Ints) -> Floats:
        return deviance(sample, loss) + np.log(sample.n_events) * size

    return {"aic": aic, "aicc": aicc, "bic": bic}
