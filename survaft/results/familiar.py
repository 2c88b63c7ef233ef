"""What users of statsmodels expect of results, in terms of our own tests."""

from __future__ import annotations

from itertools import combinations
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import listing
from survaft.results.described import Described, n_clusters, size_of
from survaft.results.summary import Summary
from survaft.results.wald import WaldTests


class Familiar(WaldTests):
    """Mixed into the results of one fit."""

    model: Described

    @property
    def df_model(self) -> float:
        """The number of slopes that were estimated: with a penalty, those that are not zero."""
        coef, plain = self._estimate.point.coef, self._estimate.penalty is None
        anchor = not self._estimate.estimator.uses_times
        return float((len(coef) if plain else np.count_nonzero(coef)) - anchor)

    @property
    def df_resid(self) -> float:
        """Rows less parameters. Tests use the normal distribution, and not this."""
        return size_of(self.model.data) - self.df_model - self._estimate.estimator.has_intercept

    @property
    def scale(self) -> float:
        """1, as for statsmodels' models that have no scale. It multiplies no covariance."""
        return 1.0

    @property
    def _results(self) -> SimpleNamespace:
        """statsmodels' MICE reads unlabelled numbers here."""
        params = self.params
        covariance = self.cov_params().reindex(index=params.index, columns=params.index)
        return SimpleNamespace(params=params.to_numpy(), cov_params=covariance.to_numpy)

    def f_test(self, r_matrix: Any) -> Any:
        """:meth:`wald_test` as an F statistic, on ``df_resid``, or one less than the clusters."""
        from statsmodels.stats.contrast import ContrastResults

        statistic, rank = self._chi_squared(*self._constraints(r_matrix))
        clusters = n_clusters(self.model.data)
        room = clusters - 1 if clusters else self.df_resid
        return ContrastResults(F=statistic / rank, df_denom=room, df_num=rank)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Compare every pair of a factor's levels, with p-values corrected by statsmodels.

        Parameters
        ----------
        term_name : str
        method : str or list of str
            As for ``statsmodels.stats.multitest.multipletests``.
        alpha : float
        factor_labels : list of str, optional

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            The table is its ``result_frame``.
        """
        from statsmodels.stats.contrast import MultiCompResult
        from statsmodels.stats.multitest import multipletests

        design = self.model.data.schema.design
        factors = [n for n, f in design.factors.items() if f.levels and n in design.columns.terms]
        spellings = [term_name.replace(" ", ""), f"C({term_name})", f"factor({term_name})"]
        name = next((n for n in factors if n.replace(" ", "") in spellings), None)
        if name is None:
            raise ValueError(f"{term_name!r} is not a factor. The factors are {listing(factors)}.")
        coding, levels = design.coding(name), design.factors[name].levels or []
        levels = levels if factor_labels is None else list(factor_labels)
        if len(levels) != len(coding):
            raise ValueError(f"factor_labels must name all {len(coding)} levels of {name}.")
        first, second = np.array(list(combinations(range(len(coding)), 2))).T
        matrix = np.zeros((len(first), len(self.params)))
        matrix[:, self._term_positions()[name]] = coding[second] - coding[first]
        labels = [f"{levels[b]}-{levels[a]}" for a, b in zip(first, second, strict=True)]
        tests = self.t_test(matrix)
        frame = tests.summary_frame(xname=labels, alpha=alpha)
        for each in [method] if isinstance(method, str) else method:
            reject, corrected = multipletests(np.ravel(tests.pvalue), alpha, each)[:2]
            frame[f"pvalue-{each}"], frame[f"reject-{each}"] = corrected, reject
        return MultiCompResult(
            result_frame=frame, contrasts=matrix, term=name, contrast_labels=labels,
            term_encoding_matrix=coding,
        )  # fmt: skip

    def summary2(self, alpha: float = 0.05, float_format: str = "%.4f") -> Any:
        """The summary as statsmodels' ``summary2``, whose ``tables[1]`` holds numbers."""
        from survaft.results.statsmodels_tables import Summary2

        ours, report = self.summary(alpha), Summary2()
        headings = ["Coef.", "Std.Err.", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        table = self.summary_frame(alpha).iloc[:, :6]
        table = table if self._estimate.penalty is None else table[table["coef"] != 0]
        report.add_title(ours.title)
        report.add_dict({f"{label}:": value for label, value in ours.facts.items()})
        report.add_df(table.set_axis(headings, axis=1), float_format=float_format)
        if ours.diagnostics is not None:
            p_values = ", ".join(f"{term} {p}" for term, p in ours.diagnostics["p"].items() if p)
            report.add_text(f"{ours.diagnostics.index.name}, p: {p_values}.")
        for note in ours.notes:
            report.add_text(note)
        return report

    def summary(self, alpha: float = 0.05) -> Summary:
        raise NotImplementedError

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        raise NotImplementedError
