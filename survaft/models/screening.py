"""Screening the columns of a model one at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from survaft.models.base import Model
from survaft.models.rank import RankAFT
from survaft.scoring.screening import Screen


@dataclass(frozen=True)
class ScreenResults:
    """``scores`` has every column's statistic, strongest first, and ``selected`` the names kept."""

    scores: pd.Series
    selected: list[str]

    def __repr__(self) -> str:
        head = f"Screening keeps {len(self.selected)} of {len(self.scores)} columns. The strongest:"
        return f"{head}\n{self.scores.head(10).to_string()}"


def screen(*data: Any, method: str = "somers", keep: int | None = None) -> ScreenResults:
    """Rank columns by their own association with survival.

    Screening all rows and then cross-validating gives scores that are far too good. Use
    ``fit_cv(screen=...)``, which screens inside each fold.

    Parameters
    ----------
    *data
        A model; a formula and a data frame; or time, event and exog.
    method : {"somers", "concordance", "correlation"}
        Somers' D; the c-statistic, (D + 1) / 2, which keeps the same columns; or the Kaplan-Meier
        weighted correlation with log time. Higher values go with longer survival. Columns are
        ranked by distance from no association, ignoring any strata.
    keep : int, optional
        By default, n / log n.

    Examples
    --------
    >>> import survaft as sa
    >>> sa.screen("Surv(time, event) ~ .", sa.datasets.load_nki70(), keep=1).selected
    ['PRC1']
    """
    rule = Screen(method, keep)
    if len(data) == 2:
        model: Model = RankAFT.from_formula(*data, eval_env=1)
    elif len(data) == 3:
        model = RankAFT(*data)
    elif len(data) == 1 and isinstance(data[0], Model):
        model = data[0]
    else:
        raise ValueError("screen takes a model, (formula, data) or (time, event, exog).")
    sample = model.data.sample
    values, order = rule.rank(sample, sample.exog)
    scores = pd.Series(values, model._columns, name=method).iloc[order]
    return ScreenResults(scores, list(scores.index[: rule.count(sample.size)]))
