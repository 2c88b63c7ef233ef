"""The results along a path of alphas."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from survaft._checks import check_choice, check_number
from survaft._options import Options
from survaft._typing import Axes, Bools, Floats, Ints, Seed
from survaft.fitting.record import Estimate
from survaft.inference.rounding import COARSE_PATH
from survaft.penalties.base import Penalty
from survaft.results.described import NEEDS_ROWS, Described
from survaft.results.fit import FitResults
from survaft.results.plots import tuning
from survaft.results.saveable import Saveable
from survaft.results.summary import Summary
from survaft.solvers.path import PathSpec
from survaft.solvers.point import Point

_MOST_DRAWN = 500
"""A plot shows at most so many alphas, which is about one for each pixel of its axis."""


class Refitter(Protocol):
    """All that a path needs to give a fit: the one at ``alpha``, from the point ``near`` it."""

    def __call__(self, alpha: float, near: Point, refit: bool, options: Options) -> FitResults: ...


@dataclass(frozen=True)
class KnownFits:
    """The refitter of a path with no rows, which has only the points that it holds."""

    results: Callable[[Estimate], FitResults]
    penalty: Penalty
    spec: PathSpec
    notes: tuple[str, ...]

    def __call__(self, alpha: float, near: Point, refit: bool, options: Options) -> FitResults:
        if near.alpha != alpha or refit or options.cov_type not in (None, "none"):
            raise ValueError(NEEDS_ROWS)
        estimate = Estimate(near, self.spec.estimator, notes=self.notes)
        return self.results(estimate.of_penalty(self.penalty, self.spec))


class BasePath(Saveable):
    """What paths on a grid and exact paths share."""

    model: Described
    penalty: Penalty
    alphas: Floats
    objective: Floats
    gap: Floats
    converged: Bools
    n_selected: Ints
    _losses: Floats
    _spec: PathSpec
    _refitter: Refitter

    def __repr__(self) -> str:
        return f"<{self.model.title}: {self.penalty!r} path of {len(self.alphas)} alphas>"

    @property
    def _notes(self) -> list[str]:
        return [COARSE_PATH] if self._spec.coarse else []

    def _coef(self, row: int) -> Floats:
        """Return the slopes at the alpha in this position."""
        raise NotImplementedError

    def _near(self, alpha: float) -> Point:
        """The point at this alpha if it is known, or else one to start from."""
        raise NotImplementedError

    def _rows_to_show(self) -> Ints:
        """Return the positions of the alphas that the summary lists."""
        return np.arange(len(self.alphas))

    def at(
        self,
        alpha: float,
        *,
        refit: bool = False,
        cov_type: str | None = None,
        n_resamples: int = 200,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> FitResults:
        """The fit at any alpha. It is solved there, not interpolated.

        Parameters
        ----------
        alpha : float
        refit, cov_type, n_resamples, seed, n_jobs, progress
            As for ``fit_regularized``.
        """
        alpha = check_number("alpha", alpha, 0, closed=True)
        options = Options(cov_type, n_resamples, seed, n_jobs, progress)
        return self._refitter(alpha, self._near(alpha), refit, options)

    def information(self, criterion: str = "bic") -> pd.Series:
        """An information criterion at each alpha. Lower is better.

        They suit many more events than columns. Near a perfect fit they break down: use ``fit_cv``.
        """
        criteria = self._spec.estimator.information_criteria()
        check_choice("criterion", criterion, criteria)
        if not self._spec.terms.sparse.any():
            raise ValueError("Ridge selects no columns for a criterion to count. Use fit_cv().")
        if np.isnan(self._losses).all():
            raise ValueError("Rank fits to start-stop rows have no loss to judge by. Use fit_cv().")
        values = criteria[criterion](self.model.data.sample, self._losses, self.n_selected)
        return pd.Series(values, pd.Index(self.alphas, name="alpha"), name=criterion)

    def select(self, criterion: str = "bic", **options: Any) -> FitResults:
        """The converged fit with the lowest :meth:`information`. Options are as for :meth:`at`."""
        values = self.information(criterion)
        usable = values[self.converged] if self.converged.any() else values
        return self.at(usable.idxmin(), **options)

    def plot(self, ax: Axes | None = None, *, at: float | None = None) -> Axes:
        """Draw the coefficients, in the data's units, against alpha, and return the axes.

        The columns that are selected ``at`` an alpha, by default the last, are named.
        """
        rows = np.flatnonzero(self.alphas > 0)
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_DRAWN).astype(int))]
        names = self.model.data.schema.design.columns.names
        coefs = pd.DataFrame(np.array([self._coef(row) for row in rows]), self.alphas[rows], names)
        return tuning.coefficient_paths(coefs.loc[:, coefs.any()], at, ax)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary(self) -> Summary:
        """A row an alpha, with the columns that enter there."""
        names = np.array(self.model.data.schema.design.columns.names, dtype=object)
        rows = self._rows_to_show()
        before = np.zeros(len(names), dtype=bool)
        entering = []
        for row in rows:
            active = self._coef(row) != 0
            new = names[active & ~before]
            before = active
            entering.append(", ".join(new[:2]) + (f" (+{len(new) - 2})" if len(new) > 2 else ""))
        table = pd.DataFrame(
            {
                "selected": self.n_selected[rows].astype(str),
                "objective": [
                    "" if np.isnan(value) else f"{value:.7f}" for value in self.objective[rows]
                ],
                "gap": ["" if np.isnan(gap) else f"{gap:.0e}" for gap in self.gap[rows]],
                "converged": np.where(self.converged[rows], "yes", "NO"),
                "entering": entering,
            },
            index=pd.Index([f"{alpha:.4g}" for alpha in self.alphas[rows]], name="alpha"),
        )
        facts = self.model.data.facts | {
            "Penalty": repr(self.penalty),
            "Columns": f"{len(names):,}",
            "Alphas": f"{len(self.alphas):,}",
        }
        return Summary(f"{self.model.title}: path", facts, table, self._notes)


class PathResults(BasePath):
    """Penalized fits at decreasing alphas.

    Attributes
    ----------
    alphas : ndarray
    objective, gap, converged, n_selected : ndarray
        At each alpha: loss plus penalty, the relative duality gap (NaN unless the problem is
        convex), whether the fit met its tolerance, and its count of non-zero coefficients.
    penalty, model

    Examples
    --------
    >>> import survaft as sa
    >>> path = sa.rank_aft("Surv(time, event) ~ .", sa.datasets.load_nki70()).fit_path()
    >>> path.params.shape
    (50, 76)
    >>> path.at(path.alphas[1]).selected
    ['PRC1']
    """

    def __init__(
        self,
        model: Described,
        penalty: Penalty,
        spec: PathSpec,
        refitter: Refitter,
        points: list[Point],
    ) -> None:
        self.model = model
        self.penalty = penalty
        self._spec = spec
        self._points = points
        self._refitter = refitter
        self.alphas = np.array([point.alpha for point in points])
        self.objective = np.array([point.objective for point in points])
        self.gap = np.array([point.gap for point in points])
        self.converged = np.array([point.converged for point in points])
        self.n_selected = np.array([np.count_nonzero(point.coef) for point in points])
        self._losses = np.array([point.loss for point in points])

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients in the units of the data, a row an alpha."""
        values = np.array([point.params for point in self._points])
        return pd.DataFrame(values, pd.Index(self.alphas, name="alpha"), self.model.exog_names)

    def _coef(self, row: int) -> Floats:
        return self._points[row].coef

    def _near(self, alpha: float) -> Point:
        return self._points[int(np.argmin(np.abs(self.alphas - alpha)))]
