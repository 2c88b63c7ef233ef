"""Tests and intervals of combinations of the slopes, by whichever method holds for them."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from survaft._typing import Bools, Floats
from survaft.data.variables import NOT_KEPT, Overview
from survaft.inference.confidence_limits import critical_z
from survaft.results.described import RemovedModel
from survaft.results.score import ScoreTests
from survaft.results.wald import quadratic_form


def overview_of(fit: ScoreTests) -> Overview:
    if (overview := fit.model.data.overview) is None:
        raise ValueError(NOT_KEPT)
    return overview


def _slopes(fit: ScoreTests, mask: Bools) -> Bools:
    return mask[-len(fit._point.coef) :]


def _covariance(fit: ScoreTests, matrix: Floats) -> Floats:
    """Of matrix b. A coefficient that was fixed or left out has no variance."""
    covariance, width = fit._estimate.covariance, len(fit._point.params)
    if covariance is None or fit._untested:
        return np.full((len(matrix),) * 2, np.nan)
    matrix = np.pad(matrix, [(0, 0), (width - matrix.shape[1], 0)])[:, covariance.positions]
    lacking = matrix[:, np.isnan(covariance.matrix.diagonal())]
    unknown = np.asarray(lacking.any(axis=1) | ~matrix.any(axis=1))
    found = matrix @ np.nan_to_num(covariance.matrix) @ matrix.T
    return np.where(unknown | unknown[:, None], np.nan, found)


def _needs_score(fit: ScoreTests, matrix: Floats) -> Bools:
    return np.asarray(matrix[:, _slopes(fit, fit._doubted)].any(axis=1))


def _has_score(fit: ScoreTests, matrix: Floats) -> bool:
    if not fit._estimate.estimator.uses_times or fit._untested:
        return False
    lacking = _slopes(fit, fit._hidden) | ~fit._scored_columns()
    return not matrix[:, lacking].any()


def linear_tests(fit: ScoreTests, matrix: Floats, alpha: float) -> pd.DataFrame:
    """For each row of the matrix: ``coef``, ``std_err``, ``ci_lower``, ``ci_upper`` and ``p``."""
    z = critical_z(alpha)
    coef = matrix @ fit._point.coef
    blocks = np.array_split(matrix, len(matrix) // 500 + 1)
    error = np.sqrt(np.concatenate([_covariance(fit, rows).diagonal() for rows in blocks]))
    error[doubted := _needs_score(fit, matrix)] = np.nan
    table = np.column_stack([coef / error, coef - z * error, coef + z * error])
    for k in np.flatnonzero(doubted):
        row, (used, *others) = matrix[k], np.flatnonzero(matrix[k])
        if not _has_score(fit, row[None]):
            continue
        if not others:  # these may be known already, also with no rows
            wanted = fit._point.among_params(row != 0, False)
            limits = np.sort(row[used] * fit._score_limits(wanted, alpha)[wanted])
            table[k] = fit._score_values(wanted, 0.0)[wanted].item(), *limits.ravel()
        else:
            key = _key(row, alpha)
            if key not in fit._known_tests and not isinstance(fit.model, RemovedModel):
                fit._known_tests[key] = tuple(map(float, fit._score_contrast(row, alpha)))
            table[k] = fit._known_tests.get(key, table[k])
    if fit._estimate.covariance is not None:
        table[~matrix.any(axis=1), 1:] = 0
    return pd.DataFrame({
        "coef": coef, "std_err": error, "ci_lower": table[:, 1], "ci_upper": table[:, 2],
        "p": 2 * ndtr(-np.abs(table[:, 0])),
    })  # fmt: skip


def independent_rows(matrix: Floats) -> Floats:
    """Rows of the matrix that span all of it."""
    from scipy.linalg import qr

    size = np.abs(matrix).max(axis=0, initial=0)
    if not size.any():
        return matrix[:0]
    _, triangle, order = qr(
        (matrix[:, size > 0] / size[size > 0]).T, pivoting=True, mode="economic"
    )
    return matrix[order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-8)]]


def joint_pvalue(fit: ScoreTests, matrix: Floats) -> float:
    """That all these combinations are zero: Wald's test, or the score test where that fails."""
    if fit._estimate.penalty is not None:
        matrix = matrix * (fit._point.coef != 0)
    if not len(matrix := independent_rows(matrix)):
        return np.nan
    if not _needs_score(fit, matrix).any():
        statistic, df = quadratic_form(matrix @ fit._point.coef, _covariance(fit, matrix))
        return float(chdtrc(df, statistic))
    # Which rows span the hypothesis is up to rounding, so they are put in one order.
    key = _key(matrix[np.lexsort(matrix.T)], 0.0)
    if key not in fit._known_tests and not fit._untested:
        first = len(fit._point.params) - matrix.shape[1]
        with suppress(ValueError):  # there may be no rows, or no such test
            fit._known_tests[key] = fit.score_test(np.pad(matrix, [(0, 0), (first, 0)])).pvalue
    return float(fit._known_tests.get(key, np.nan))


def _key(matrix: Floats, alpha: float) -> tuple[float, ...]:
    """A hypothesis and a level, in a form that a file without its rows can keep."""
    places = np.flatnonzero(matrix)
    return (alpha, *places.tolist(), *(float(f"{each:.10g}") for each in matrix.ravel()[places]))
