"""Simulators of the papers' designs.

Each returns a frame of ``time``, ``event``, ``x1``, ``x2``, ... and the true coefficients.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import check_choice, check_count, check_number
from survaft._typing import Floats
from survaft.data.design import check_design_size


def _autoregressive(rng: np.random.Generator, n: int, p: int, rho: float) -> Floats:
    """Standard normal columns with correlation rho^|j - k|."""
    check_number("rho", rho, -1, 1)
    check_design_size(check_count("n", n, 2), check_count("p", p))
    columns = rng.standard_normal((p, n))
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


def _censor(survival: Floats, draw: Callable[[float], Floats], rate: float) -> Floats:
    """Censoring times ``draw(level)``, with the level that censors this share of the rows."""
    check_number("censored", rate, 0, 1)
    low, high = -300.0, 300.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if np.mean(draw(middle) < survival) > rate else (low, middle)
    return draw(high)


def _censor_uniformly(rng: np.random.Generator, survival: Floats, rate: float) -> Floats:
    uniform = 1 - rng.random(len(survival))
    return _censor(survival, lambda log_top: np.exp(log_top) * uniform, rate)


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


def simulate_cai(
    n: int = 100, *, rho: float = 0.0, weak: bool = False, censored: float = 0.4, seed: Any = None
) -> tuple[pd.DataFrame, pd.Series]:
    """The designs of Cai, Huang and Tian (2009), section 6.

    Survival times are exponential, and censoring times uniform from 0.

    Parameters
    ----------
    n : int
    rho : float
        The nine normal columns have correlation rho^|j - k|.
    weak : bool
        If true, x1, x2 and x6 have coefficient 0.35, and otherwise 0.7.
    censored : float
    seed : int or Generator, optional

    Examples
    --------
    >>> import survaft as sa
    >>> sa.datasets.simulate_cai(seed=0)[1].head(3).tolist()
    [0.7, 0.7, 0.0]
    """
    rng = np.random.default_rng(seed)
    exog, coef = _autoregressive(rng, n, 9, rho), np.zeros(9)
    coef[[0, 1, 5]] = 0.35 if weak else 0.7
    survival = rng.exponential(np.exp(exog @ coef))
    return _observe(exog, coef, survival, _censor_uniformly(rng, survival, censored))


def simulate_li(
    n: int = 200,
    *,
    outliers: bool = False,
    grouped: bool = False,
    snr: float = 5.0,
    censored: float = 0.3,
    seed: Any = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """The designs of Li, Liang, Mao and Wang, with an intercept of 1.

    Log censoring times are uniform from 0 up to a limit that gives the ``censored`` share.

    Parameters
    ----------
    n : int
    outliers : bool
        If true, a tenth of the normal errors are 15 times as large.
    grouped : bool
        If true, 30 columns with correlation 0.5, in groups of five of which the first and fourth
        matter. Otherwise 40 independent columns, of which eight matter.
    snr : float
        b'b over the variance of the errors.
    censored : float
    seed : int or Generator, optional

    Examples
    --------
    >>> import survaft as sa
    >>> data, truth = sa.datasets.simulate_li(seed=0)
    >>> float(data["event"].mean())
    0.7
    """
    rng = np.random.default_rng(seed)
    coef = np.zeros(30 if grouped else 40)
    exog = _autoregressive(rng, n, len(coef), 0)
    if grouped:
        coef[:5], coef[15:20] = [1, 1.5, 2, 2.5, 3], [1, -1, 1, -1, 1]
        exog = (exog + rng.standard_normal((n, 1))) / np.sqrt(2)
    else:
        coef[:8] = [3, 1.5, 2, 2, 1, 2, 1.5, 1]
    noise = rng.standard_normal(n)
    if outliers:
        noise *= np.where(rng.random(n) < 0.1, 15, 1) / np.sqrt(0.9 + 0.1 * 15**2)
    survival = np.exp(1 + exog @ coef + np.sqrt(coef @ coef / check_number("snr", snr, 0)) * noise)
    uniform = rng.random(n)
    censoring = _censor(survival, lambda top: np.exp(top * uniform), censored)
    return _observe(exog, coef, survival, censoring)


def simulate_khan_shaw(
    n: int = 100,
    *,
    wide: bool = False,
    rho: float = 0.0,
    errors: str = "normal",
    censored: float = 0.3,
    seed: Any = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """The designs of Khan and Shaw (2016), section 4.1, with an intercept of 1.

    Columns are uniform on (0, 1), then mixed to have correlation rho^|j - k|. Log censoring times
    are normal with variance 2.

    Parameters
    ----------
    n : int
    wide : bool
        If true, 120 columns of which 20 have coefficient 4. Otherwise 40, with five 5s and five 2s.
    rho : float
    errors : {"normal", "extreme-value"}
        With mean 0 and variance 1. The second is the paper's exponential model.
    censored : float
    seed : int or Generator, optional

    Examples
    --------
    >>> import survaft as sa
    >>> sa.datasets.simulate_khan_shaw(wide=True, seed=0)[0].shape
    (100, 122)
    """
    check_choice("errors", errors, ["normal", "extreme-value"])
    rng = np.random.default_rng(seed)
    coef = np.repeat([4.0, 0], [20, 100]) if wide else np.repeat([5.0, 2, 0], [5, 5, 30])
    lags = np.abs(np.subtract.outer(np.arange(len(coef)), np.arange(len(coef))))
    mixing = np.linalg.cholesky(check_number("rho", rho, -1, 1) ** lags)
    check_design_size(check_count("n", n, 2), len(coef))
    exog = rng.random((n, len(coef))) @ mixing.T
    noise = rng.standard_normal(n)
    if errors != "normal":
        noise = (np.euler_gamma - rng.gumbel(size=n)) * np.sqrt(6) / np.pi
    survival, normal = np.exp(1 + exog @ coef + noise), np.sqrt(2) * rng.standard_normal(n)
    censoring = _censor(survival, lambda mean: np.exp(mean + normal), censored)
    return _observe(exog, coef, survival, censoring)


def simulate_dai_li(
    n: int = 100,
    p: int = 50,
    *,
    rho: float = 0.0,
    weak: bool = False,
    errors: str = "extreme-value",
    censored: float = 0.4,
    seed: Any = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """The designs of Dai and Li (2013), section 4. Censoring times are uniform from 0.

    Parameters
    ----------
    n, p : int
    rho : float
        The normal columns have correlation rho^|j - k|.
    weak : bool
        If true, the five coefficients 2.1, 1.8, 1.9, 2.2 and 2.7 are halved.
    errors : {"extreme-value", "uniform", "two-point", "laplace"}
        The first gives an accelerated failure time model. The others, those of their Table 4, come
        with a probit transformation of time.
    censored : float
    seed : int or Generator, optional

    Examples
    --------
    >>> import survaft as sa
    >>> sa.datasets.simulate_dai_li(seed=0)[1].head(2).tolist()
    [2.1, 1.8]
    """
    from scipy.special import ndtr

    rng = np.random.default_rng(seed)
    times: dict[str, Callable[[Floats], Floats]] = {
        "extreme-value": lambda score: np.exp(score - rng.gumbel(size=n)),
        "uniform": lambda score: ndtr((score + rng.uniform(-2, 2, n) + 1) / 3),
        "two-point": lambda score: ndtr((score + rng.choice([-1, 1], n)) / 4),
        "laplace": lambda score: ndtr((score + rng.laplace(size=n)) / 2),
    }
    check_choice("errors", errors, times)
    exog, coef = _autoregressive(rng, n, check_count("p", p, 5), rho), np.zeros(p)
    coef[:5] = np.array([2.1, 1.8, 1.9, 2.2, 2.7]) / (2 if weak else 1)
    survival = times[errors](exog @ coef)
    return _observe(exog, coef, survival, _censor_uniformly(rng, survival, censored))
