"""Wald tests of linear constraints, returned as statsmodels' own result objects.

For constraints R b = q on parameters with the covariance V, the statistic is
(R b - q)' (R V R')^-1 (R b - q), a chi-squared with a degree of freedom for each constraint.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from survaft._checks import listing
from survaft._typing import Bools, Floats, Ints
from survaft.exceptions import InferenceWarning, warn
from survaft.inference.covariance import Covariance

_SINGULAR = 1e-13
"""A correlation matrix with a smaller eigenvalue is singular, up to rounding."""


@dataclass(frozen=True)
class WaldTests:
    """Of the ``params`` with these ``names``. The masks are as in ``CoefficientTests``."""

    names: pd.Index
    params: Floats
    covariance: Covariance | None
    fails: Bools
    untestable: Bools
    why_untested: str | None

    @cached_property
    def bse(self) -> Floats:
        errors = np.full(len(self.params), np.nan)
        if self.covariance is not None:
            errors[self.covariance.positions] = np.sqrt(np.diag(self.covariance.matrix))
        return errors

    def cov_params(self) -> pd.DataFrame:
        if self.covariance is None:
            raise ValueError("This fit has no covariance. Fit again with a cov_type.")
        names = self.names[self.covariance.positions]
        return pd.DataFrame(self.covariance.matrix, names, names, copy=True)

    def resamples(self) -> pd.DataFrame:
        if self.covariance is None or self.covariance.draws is None:
            raise ValueError(
                "This needs a fit with cov_type 'bootstrap', 'perturbation' or 'subsample'."
            )
        names = self.names[self.covariance.positions]
        return pd.DataFrame(self.covariance.draws, columns=names, copy=True)

    def constraints(self, given: Any) -> tuple[Floats, Floats]:
        """R and q, from text, a matrix or a pair, as patsy reads them."""
        import patsy

        names = list(self.names)
        texts = [given] if isinstance(given, str) else given
        used = list(range(len(names)))
        if isinstance(texts, (list, tuple)) and all(isinstance(text, str) for text in texts):
            # patsy tries names in order, so `x1` would hide `x10`: longest first.
            joined = " ".join(texts)
            used = sorted((j for j in used if names[j] in joined), key=lambda j: -len(names[j]))
        try:
            parsed = patsy.DesignInfo([names[j] for j in used] or ["_"]).linear_constraint(given)
        except (patsy.PatsyError, ValueError, re.error) as error:
            raise ValueError(
                f"Cannot read the constraint {given!r}: {getattr(error, 'message', error)}. "
                f"The coefficients are {listing(names, 10)}."
            ) from error
        matrix = np.zeros((len(parsed.coefs), len(names)))
        matrix[:, used] = parsed.coefs
        return matrix, parsed.constants.ravel()

    def each(self, hypothesis: Any) -> Any:
        """A z test of each constraint."""
        from statsmodels.stats.contrast import ContrastResults

        matrix, target = self.constraints(hypothesis)
        effect, covariance = self._combined(matrix)
        error = np.sqrt(np.diag(covariance))
        if not self._may_test(matrix):
            error = error * np.nan
        return ContrastResults(
            effect=effect,
            statistic=(effect - target) / error,
            sd=error,
            df_denom=np.inf,
            distribution="norm",
        )

    def joint(self, hypothesis: Any, scalar: bool) -> Any:
        """One chi-squared test of all the constraints."""
        from statsmodels.stats.contrast import ContrastResults

        statistic, rank = self.chi_squared(*self.constraints(hypothesis))
        value = statistic if scalar else np.array([[statistic]])
        return ContrastResults(
            chi2=value, df_denom=rank, statistic=value, distribution="chi2", distargs=(rank,)
        )

    def joint_f(self, hypothesis: Any, df_denom: float) -> Any:
        """The same test as an F statistic."""
        from statsmodels.stats.contrast import ContrastResults

        statistic, rank = self.chi_squared(*self.constraints(hypothesis))
        return ContrastResults(F=statistic / rank, df_denom=df_denom, df_num=rank)

    def of_terms(self, terms: dict[str, Ints], skip_single: bool) -> Any:
        """A test of each term, given with the positions of its parameters."""
        from statsmodels.stats.contrast import WaldTestResults

        params = pd.Series(self.params, self.names)
        covariance = self.cov_params()
        rows = {}
        involved = np.zeros(len(params), dtype=bool)
        for term, positions in terms.items():
            names = [name for name in self.names[positions] if name in covariance.index]
            if names and not (skip_single and len(positions) == 1):
                block = covariance.loc[names, names].to_numpy()
                statistic, rank = quadratic_form(params[names].to_numpy(), block)
                rows[term] = (statistic, chdtrc(rank, statistic), rank)
                involved[positions] = not np.isnan(statistic)
        columns = ["statistic", "pvalue", "df_constraint"]
        table = pd.DataFrame(list(rows.values()), list(rows), columns)
        if not self._may_test(involved[None]):
            table[["statistic", "pvalue"]] = np.nan
        return WaldTestResults(None, "chi2", None, table=table)

    def chi_squared(self, matrix: Floats, target: Floats) -> tuple[float, int]:
        """The statistic and its degrees of freedom. It is NaN if the fit gives no tests."""
        effect, covariance = self._combined(matrix)
        statistic, rank = quadratic_form(effect - target, covariance)
        if np.isnan(statistic):
            raise ValueError(
                f"These {rank} constraints cannot be tested together: some repeat or contradict "
                "others, or there are too few clusters or resamples."
            )
        return statistic if self._may_test(matrix) else np.nan, rank

    def _combined(self, matrix: Floats) -> tuple[Floats, Floats]:
        """R b, and its covariance."""
        involved = matrix.any(axis=0)
        names = self.names[involved]
        covariance = self.cov_params().reindex(index=names, columns=names).to_numpy()
        if np.isnan(covariance).any():
            lacking = listing(names[np.isnan(np.diag(covariance))])
            why = "compares single clusters and " if self.untestable[involved].any() else ""
            raise ValueError(f"{lacking} {why}has no standard error, so it cannot be tested.")
        matrix = matrix[:, involved]
        return matrix @ self.params[involved], matrix @ covariance @ matrix.T

    def _may_test(self, matrix: np.ndarray) -> bool:
        """Whether the fit gives tests at all. It warns of what is wrong with one of these rows."""
        if self.why_untested:
            warn(f"This fit gives no tests: {self.why_untested}.", InferenceWarning)
        elif (failing := matrix.any(axis=0) & self.fails).any():
            names = listing(self.names[failing])
            warn(f"A Wald test of {names} cannot be trusted. Use score_test.", InferenceWarning)
        return not self.why_untested


def quadratic_form(effect: Floats, covariance: Floats) -> tuple[float, int]:
    """effect' covariance^-1 effect, or NaN if the covariance is singular or unknown; and its df."""
    error = np.sqrt(np.diag(covariance))
    if not (error > 0).all():
        return np.nan, len(effect)
    correlation = covariance / np.outer(error, error)
    if np.linalg.eigvalsh(correlation)[0] < _SINGULAR:
        return np.nan, len(effect)
    z = effect / error
    return float(z @ np.linalg.solve(correlation, z)), len(effect)
