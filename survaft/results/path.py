"""The results along a grid of alphas."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import pandas as pd

from survaft._checks import check_number
from survaft.penalties.base import Penalty
from survaft.results.estimate import Described, sample_facts
from survaft.results.fit import FitResults
from survaft.results.summary import Summary
from survaft.solvers.path import PathPoint, PathSpec


class Penalizable(Described, Protocol):
    def _penalized_results(
        self, penalty: Penalty, spec: PathSpec, alpha: float, near: PathPoint | None
    ) -> FitResults: ...


class PathResults:
    """Penalized fits at decreasing alphas.

    Attributes
    ----------
    alphas : ndarray
    objective, gap, converged : ndarray
        At each alpha: loss plus penalty, the relative duality gap, and whether it met ``tol``.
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
        self, model: Penalizable, penalty: Penalty, spec: PathSpec, points: list[PathPoint]
    ) -> None:
        self.model, self.penalty, self._spec, self._points = model, penalty, spec, points
        self.alphas = np.array([point.alpha for point in points])
        self.objective = np.array([point.objective for point in points])
        self.gap = np.array([point.gap for point in points])
        self.converged = np.array([point.converged for point in points])

    def __repr__(self) -> str:
        return f"<{self.model.title}: {self.penalty!r} path of {len(self.alphas)} alphas>"

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients in the units of the data, a row an alpha."""
        coef = np.array([point.coef for point in self._points])
        return pd.DataFrame(coef, pd.Index(self.alphas, name="alpha"), self.model.exog_names)

    @property
    def n_selected(self) -> np.ndarray:
        """The number of non-zero coefficients at each alpha."""
        return np.array([np.count_nonzero(point.coef) for point in self._points])

    def at(self, alpha: float) -> FitResults:
        """The fit at any alpha. Off the grid it is solved, not interpolated."""
        alpha = check_number("alpha", alpha, 0, closed=True)
        near = self._points[int(np.argmin(np.abs(self.alphas - alpha)))]
        return self.model._penalized_results(self.penalty, self._spec, alpha, near)

    def summary(self) -> Summary:
        """A row an alpha, with the columns that enter there."""
        names = np.array(self.model.exog_names, dtype=object)
        before = np.zeros(len(names), dtype=bool)
        entering = []
        for point in self._points:
            new = names[(point.coef != 0) & ~before]
            entering.append(", ".join(new[:2]) + (f" (+{len(new) - 2})" if len(new) > 2 else ""))
            before = point.coef != 0
        table = pd.DataFrame(
            {
                "selected": self.n_selected.astype(str),
                "objective": [f"{value:.7f}" for value in self.objective],
                "gap": ["" if np.isnan(gap) else f"{gap:.0e}" for gap in self.gap],
                "converged": np.where(self.converged, "yes", "NO"),
                "entering": entering,
            },
            index=pd.Index([f"{alpha:.4g}" for alpha in self.alphas], name="alpha"),
        )
        facts = sample_facts(self.model.data)
        facts |= {"Penalty": repr(self.penalty), "Columns": f"{len(names):,}"}
        return Summary(f"{self.model.title}: path", facts, table, [])
