"""Wald tests of linear constraints, returned as statsmodels' own result objects."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from survaft._checks import listing
from survaft._typing import Bools, Floats, Ints
from survaft.exceptions import InferenceWarning, warn
from survaft.fitting.record import Estimate


class WaldTests:
    """Mixed into results that have ``params``, ``cov_params`` and ``_term_positions``."""

    _estimate: Estimate

    @property
    def _untested(self) -> str | None:
        """Why this fit gives no tests, if it does not."""
        return self._estimate.untested if self._estimate.point.converged else "it did not converge"

    @property
    def _doubted(self) -> Bools:
        doubted = self._estimate.doubted
        return np.zeros(len(self._estimate.point.params), bool) if doubted is None else doubted

    def _may_test(self, matrix: np.ndarray) -> bool:
        """Warn of what is wrong with a Wald test of these constraints."""
        if self._untested:
            warn(f"This fit gives no tests: {self._untested}.", InferenceWarning)
        elif (doubted := matrix.any(axis=0) & self._doubted).any():
            names = listing(self.params.index[doubted])
            warn(f"A Wald test of {names} cannot be trusted. Use score_test.", InferenceWarning)
        return not self._untested

    @property
    def params(self) -> pd.Series:
        raise NotImplementedError

    def cov_params(self) -> pd.DataFrame:
        raise NotImplementedError

    def _term_positions(self) -> dict[str, Ints]:
        raise NotImplementedError

    def t_test(self, r_matrix: Any) -> Any:
        """Test each linear constraint on its own, with a z statistic.

        Parameters
        ----------
        r_matrix : str, array or (array, array)
            Constraints such as ``"age = 0, edema = 2 * age"``; a matrix R for R b = 0; or (R, q).

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import survaft as sa
        >>> pbc = sa.datasets.load_pbc()
        >>> fit = sa.rank_aft("Surv(time, status == 2) ~ age + edema", pbc).fit()
        >>> bool(fit.t_test("10 * age = edema").pvalue < 0.001)
        True
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, target = self._constraints(r_matrix)
        effect, covariance = self._contrast(matrix)
        error = np.sqrt(np.diag(covariance)) * (1 if self._may_test(matrix) else np.nan)
        statistic = (effect - target) / error
        return ContrastResults(
            effect=effect, statistic=statistic, sd=error, df_denom=np.inf, distribution="norm"
        )

    def wald_test(self, r_matrix: Any, *, scalar: bool = True) -> Any:
        """Test linear constraints together, with a chi-squared statistic.

        Parameters
        ----------
        r_matrix
            As for :meth:`t_test`.
        scalar : bool
            If false, the statistic is a 1 by 1 array.
        """
        from statsmodels.stats.contrast import ContrastResults

        statistic, rank = self._chi_squared(*self._constraints(r_matrix))
        value = statistic if scalar else np.array([[statistic]])
        return ContrastResults(
            chi2=value, df_denom=rank, statistic=value, distribution="chi2", distargs=(rank,)
        )

    def wald_test_terms(self, skip_single: bool = False, *, scalar: bool = True) -> Any:
        """Test each term of the formula as a whole: all levels of a factor, or all of a spline.

        After a penalized fit, a term is tested by its selected columns. A term with no standard
        errors gets NaN, unless it was fixed or not selected: those are left out.

        Parameters
        ----------
        skip_single : bool
            Leave out terms of one column.
        scalar : bool
            Accepted as in statsmodels. The table always holds scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        from statsmodels.stats.contrast import WaldTestResults

        params, covariance = self.params, self.cov_params()
        rows, involved = {}, np.zeros(len(params), dtype=bool)
        for term, positions in self._term_positions().items():
            names = [name for name in params.index[positions] if name in covariance.index]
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

    def _constraints(self, given: Any) -> tuple[Floats, Floats]:
        import patsy

        names = list(self.params.index)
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

    def _contrast(self, matrix: Floats) -> tuple[Floats, Floats]:
        involved = matrix.any(axis=0)
        names = self.params.index[involved]
        covariance = self.cov_params().reindex(index=names, columns=names).to_numpy()
        if np.isnan(covariance).any():
            lacking = listing(names[np.isnan(np.diag(covariance))])
            hidden = self._estimate.hidden
            why = "compares single clusters and " * bool(
                hidden is not None and hidden[involved].any()
            )
            raise ValueError(f"{lacking} {why}has no standard error, so it cannot be tested.")
        matrix = matrix[:, involved]
        return matrix @ self.params[involved].to_numpy(), matrix @ covariance @ matrix.T

    def _chi_squared(self, matrix: Floats, target: Floats) -> tuple[float, int]:
        effect, covariance = self._contrast(matrix)
        statistic, rank = quadratic_form(effect - target, covariance)
        if np.isnan(statistic):
            raise ValueError(
                f"These {rank} constraints cannot be tested together: some repeat or contradict "
                "others, or there are too few clusters or resamples."
            )
        return statistic if self._may_test(matrix) else np.nan, rank


def quadratic_form(effect: Floats, covariance: Floats) -> tuple[float, int]:
    """effect' covariance^-1 effect, or NaN if the covariance is singular or unknown."""
    error = np.sqrt(np.diag(covariance))
    if not (error > 0).all():
        return np.nan, len(effect)
    correlation, z = covariance / np.outer(error, error), effect / error
    if np.linalg.eigvalsh(correlation)[0] < 1e-13:
        return np.nan, len(effect)
    return float(z @ np.linalg.solve(correlation, z)), len(effect)
