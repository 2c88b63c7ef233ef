"""The results of double selection."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtr

from survaft._checks import check_count, check_number
from survaft._typing import Axes, Bools, Floats, Ints
from survaft.inference.column_scores import crossings
from survaft.inference.confidence_limits import critical_z
from survaft.results.described import Described
from survaft.results.plots import many
from survaft.results.saveable import Saveable
from survaft.results.summary import Summary, number
from survaft.selection.double import ColumnTests

_ASSUMED = (
    "Each coefficient is adjusted for all the other columns. The tests assume that log time is "
    "linear in the columns, that few of them have a large effect, and that the common factors and "
    "a few columns predict each one as well as all do. Censoring may depend on the columns."
)
_WITH_NO_VALUE = "A column that the controls leave nothing of, such as a constant or a duplicate"


def adjusted(pvalues: pd.Series, method: str) -> pd.Series:
    """Correct the p-values for multiplicity by statsmodels' method. NaN ones do not count."""
    from statsmodels.stats.multitest import multipletests

    out = pvalues.copy()
    known = pvalues.notna().to_numpy()
    if known.any():
        try:
            with np.errstate(divide="ignore"):
                out[known] = multipletests(pvalues[known], method=method)[1]
        except (ValueError, AttributeError):
            raise ValueError(
                "method must be one of statsmodels' multipletests, such as 'fdr_bh', 'fdr_by' or "
                f"'holm'; got {method!r}."
            ) from None
    return out.rename(method)


def small_p(value: float) -> str:
    """Format a p-value so that very small ones can still be told apart."""
    if np.isnan(value):
        return ""
    return f"{value:.3f}" if value >= 1e-3 else f"{value:.1e}"


class DoubleSelectionResults(Saveable):
    """An estimate, interval and p-value for each tested column, valid after selection.

    Tests are rank score tests, and intervals invert them, so a limit may be infinite.

    Attributes
    ----------
    selected : list of str
        The columns that every test adjusts for: those ``always`` in, and the lasso's.
    n_factors : int
        The principal components that every test adjusts for too.
    term_tests : DataFrame
        ``statistic``, ``df`` and ``p`` of each factor or spline as a whole.
    converged : bool
    """

    def __init__(
        self,
        model: Described,
        tests: ColumnTests,
        chosen: Bools,
        n_factors: int,
        term_tests: pd.DataFrame,
        converged: bool,
        notes: tuple[str, ...],
    ) -> None:
        self.model = model
        self.term_tests = term_tests
        self.converged = converged
        self.n_factors = n_factors
        self._tests = tests
        self._chosen = chosen
        self._notes = notes

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _labelled(self, values: Floats | Ints) -> pd.Series:
        return pd.Series(values, pd.Index(self.model.exog_names)[self._tests.targets], copy=True)

    def _at(self, z: float) -> Floats:
        """Return, for each tested column, the coefficient at which its score equals ``z``."""
        return crossings(self._tests.values, self._tests.scores, z)

    @property
    def selected(self) -> list[str]:
        """The names of the columns that every test adjusts for."""
        return [self.model.exog_names[j] for j in np.flatnonzero(self._chosen)]

    @property
    def params(self) -> pd.Series:
        """Log time ratios: the values at which each score is zero."""
        return self._labelled(self._at(0.0))

    @property
    def bse(self) -> pd.Series:
        """Standard errors, from the width of the 95% interval. NaN if that has no limit."""
        z = critical_z(0.05)
        with np.errstate(invalid="ignore"):
            errors = (self._at(-z) - self._at(z)) / (2 * z)
        return self._labelled(np.where(np.isfinite(errors), errors, np.nan))

    @property
    def tvalues(self) -> pd.Series:
        """The scores' z statistics."""
        return self._labelled(self._tests.z)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, with no correction for multiplicity."""
        return self._labelled(2 * ndtr(-np.abs(self._tests.z)))

    @property
    def n_controls(self) -> pd.Series:
        """How many other columns and factors each test adjusts for."""
        return self._labelled(self._tests.n_controls)

    def adjusted_pvalues(self, method: str = "fdr_bh") -> pd.Series:
        """P-values corrected over the tested columns, by a method of ``multipletests``."""
        return adjusted(self.pvalues, method)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals of level 1 - ``alpha``, each on its own, with limits in columns 0 and 1."""
        z = critical_z(alpha)
        return pd.DataFrame({0: self._labelled(self._at(z)), 1: self._labelled(self._at(-z))})

    def summary_frame(self, alpha: float = 0.05, *, method: str = "fdr_bh") -> pd.DataFrame:
        """Every tested column as numbers, in the model's order."""
        limits = self.conf_int(alpha)
        frame = pd.DataFrame(
            {
                "coef": self.params,
                "std_err": self.bse,
                "z": self.tvalues,
                "p": self.pvalues,
                "p_adjusted": self.adjusted_pvalues(method),
                "ci_lower": limits[0],
                "ci_upper": limits[1],
            }
        )
        basis = self.model.data.schema.design.basis_columns[self._tests.targets]
        with np.errstate(over="ignore"):
            return frame.assign(time_ratio=np.exp(frame["coef"].mask(basis)))

    def summary(self, alpha: float = 0.05, *, method: str = "fdr_bh", top: int = 15) -> Summary:
        """A report of the ``top`` columns by p-value."""
        frame = self.summary_frame(alpha, method=method)
        facts = self.model.data.facts | {
            "Columns tested": f"{len(frame):,} of {len(self._chosen):,}",
            "Columns in every test": f"{self._chosen.sum():,}",
            "Common factors": str(self.n_factors),
            "Controls for one (median)": f"{np.median(self._tests.n_controls):.0f}",
            f"Below {alpha:g} by {method}": f"{(frame['p_adjusted'] < alpha).sum():,}",
            "Converged": "yes" if self.converged else "NO",
        }
        notes = [*self._notes]
        if untested := int(frame["p"].isna().sum()):
            notes.append(f"{_WITH_NO_VALUE}, has no test: there are {untested:,}.")
        for name, row in self.term_tests.sort_values("p").dropna().head(top).iterrows():
            notes.append(
                f"{name} as a whole: chi-squared {row['statistic']:.2f} on {row['df']:.0f} df, "
                f"p = {small_p(row['p'])}."
            )
        shown = frame.sort_values("p", kind="stable").head(check_count("top", top))
        table = shown.map(number).astype(object)
        table["z"] = ["" if np.isnan(z) else f"{z:.2f}" for z in shown["z"]]
        table[["p", "p_adjusted"]] = shown[["p", "p_adjusted"]].map(small_p)
        limits = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
        table.columns = ["coef", "std err", "z", "P>|z|", method, *limits, "time ratio"]
        if len(shown) < len(frame):
            notes.append(
                f"The {len(shown)} smallest p-values are shown; summary_frame() has all. The best "
                "of many estimates is too large, and its interval does not allow for that."
            )
        return Summary(f"{self.model.title}: double selection", facts, table, [*notes, _ASSUMED])

    def plot(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        method: str = "fdr_bh",
        n_labels: int = 8,
    ) -> Axes:
        """Draw a volcano plot, with the columns below ``alpha`` after correction in colour."""
        frame = self.summary_frame(method=method)
        level = check_number("alpha", alpha, 0, 1)
        labels = check_count("n_labels", n_labels, 0)
        return many.volcano(frame, frame["p_adjusted"] < level, f"{method} < {level:g}", labels, ax)
