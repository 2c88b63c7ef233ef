"""Risk groups on new data, cut where the training scores say."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survaft._typing import Floats
from survaft.data.sample import Sample
from survaft.results.plots import curves
from survaft.results.summary import Summary, p_value

_OPTIMISTIC = "These include training rows, so p is optimistic. Test the groups on new data."


class RiskGroups:
    """Groups of new subjects, from the highest risk (shortest predicted survival) to the lowest.

    Attributes
    ----------
    groups : Series
        Each complete row's group.
    cuts : ndarray
        The linear predictors between groups. A row at a cut goes to the higher risk.
    curves : dict of statsmodels SurvfuncRight
    statistic, pvalue : float
        The log-rank test of no difference. It treats rows as independent and equally weighted.
    optimistic : bool
        Whether these are the training rows, on which the groups were chosen to differ.
    """

    optimistic, _test = False, "Log-rank"

    def __init__(
        self, sample: Sample, index: pd.Index, linear: Floats, cuts: Floats, optimistic: bool
    ) -> None:
        from statsmodels.duration.survfunc import SurvfuncRight, survdiff

        if sample.cluster is not None or sample.counts is not None or np.ptp(sample.weights) > 0:
            raise ValueError(
                "The log-rank test needs independent, unweighted rows. To ignore weights and "
                "clusters, drop their columns from the new data."
            )
        middle = (
            [f"risk {k}" for k in range(2, len(cuts) + 1)] if len(cuts) > 2 else ["medium risk"]
        )
        names = ["high risk", *middle[: len(cuts) - 1], "low risk"]
        codes = np.searchsorted(cuts, linear)
        if len(np.unique(codes)) < 2 or not sample.n_events:
            raise ValueError(
                "There is nothing to compare: the new rows fall in one group or have no events. "
                "A fit that selects no column gives every row the same score."
            )
        self.cuts, self._event, self.optimistic = cuts, sample.event, optimistic
        self._test = "Log-rank" if sample.strata is None else "Stratified log-rank"
        self.groups = pd.Series(pd.Categorical.from_codes(codes, names, ordered=True), index)
        time, status = np.exp(sample.observed), sample.event.astype(int)
        self.curves = {
            names[k]: SurvfuncRight(time[codes == k], status[codes == k], title=names[k])
            for k in np.unique(codes)
        }
        self.statistic, self.pvalue = map(
            float, survdiff(time, status, codes, strata=sample.strata)
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def summary(self) -> Summary:
        """Each group's size, events and median survival, and the log-rank test."""
        rows = {}
        for name, curve in self.curves.items():
            members, median = (self.groups == name).to_numpy(), curve.quantile(0.5)
            reached = "not reached" if np.isnan(median) else f"{median:.4g}"
            rows[name] = [str(members.sum()), str(self._event[members].sum()), reached]
        table = pd.DataFrame.from_dict(rows, "index", columns=["rows", "events", "median"])
        facts = {f"{self._test} chi-squared": f"{self.statistic:.2f}", "p": p_value(self.pvalue)}
        return Summary("Risk groups", facts, table, [_OPTIMISTIC] * self.optimistic)

    def plot(self, ax: Any = None) -> Any:
        """Draw each group's Kaplan-Meier curve, band and numbers at risk, and return the axes."""
        groups = {
            name: Sample(np.log(c.time), c.status == 1, np.empty((len(c.time), 0)), 1 + 0 * c.time)
            for name, c in self.curves.items()
        }
        p = p_value(self.pvalue)
        title = f"{self._test} p {p if '<' in p else '= ' + p}" + ", optimistic" * self.optimistic
        return curves.risk_groups(groups, title, ax)
