"""Simulators of the papers' designs.

Each returns a frame of ``time``, ``event``, ``x1``, ``x2``, ... and the true coefficients.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import check_choice, check_count, check_number
from survaft._typing import Floats


def _autoregressive(rng: np.random.Generator, n: int, p: int, rho: float) -> Floats:
    """Standard normal columns with correlation rho^|j - k|."""
    check_number("rho", rho, -1, 1)
    columns = rng.standard_normal((check_count("p", p), check_count("n", n, 2)))
    for j in range(1, p):
        columns[j] = rho * columns[j - 1] + np.sqrt(1 - rho**2) * columns[j]
    return columns.T


def _observe(
    exog: Floats, coef: Floats, survival: Floats, censoring: Floats
) -> tuple[pd.DataFrame, pd.Series]:
    names = [f"x{j + 1}" for j in range(len(coef))]
    response = {"time": np.minimum(survival, censoring), "event": (survival <= censoring) * 1}
    frame = pd.concat([pd.DataFrame(response), pd.DataFrame(exog, columns=names)], axis=1)
    return frame, pd.Series(coef, index=names)


def simulate_suder_molstad(
    n: int = 200,
    p: int = 500,
    *,
    grouped: bool = False,
    errors: str = "logistic",
    scale: float = 2.0,
    seed: Any = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """The design of Suder and Molstad (2022), section 5.

    Covariates are normal with correlation 0.5^|j - k|. Censoring is exponential, with the 60th
    percentile of the survival times as its mean.

    Parameters
    ----------
    n, p : int
    grouped : bool
        If true, x11 to x20 have coefficient 0.5. Otherwise ten random columns have 1.
    errors : {"logistic", "normal"}
    scale : float
        The logistic scale, or the normal standard deviation.
    seed : int or Generator, optional

    Examples
    --------
    >>> import survaft as sa
    >>> data, truth = sa.datasets.simulate_suder_molstad(100, 30, seed=0)
    >>> data.shape, float(truth.sum())
    ((100, 32), 10.0)
    """
    check_choice("errors", errors, ["logistic", "normal"])
    check_count("p", p, 20 if grouped else 10)
    rng = np.random.default_rng(seed)
    exog = _autoregressive(rng, n, p, 0.5)
    coef = np.zeros(p)
    if grouped:
        coef[10:20] = 0.5
    else:
        coef[rng.choice(p, 10, replace=False)] = 1
    survival = np.exp(exog @ coef + getattr(rng, errors)(0, check_number("scale", scale, 0), n))
    return _observe(exog, coef, survival, rng.exponential(np.quantile(survival, 0.6), n))
