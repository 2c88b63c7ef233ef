"""Hypotheses by term, and the reports that users of statsmodels expect."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import listing
from survaft._typing import Floats, Hypothesis, Ints, Names
from survaft.results.summary import Summary
from survaft.results.view import FitView


def term_positions(fit: FitView) -> dict[str, Ints]:
    """The positions of each term's parameters, with any intercept as a term."""
    n_intercepts = len(fit.point.params) - len(fit.coef)
    terms = fit.data.schema.design.columns.terms
    positions = {name: n_intercepts + np.arange(at.start, at.stop) for name, at in terms.items()}
    if n_intercepts:
        return {"Intercept": np.arange(1)} | positions
    return positions


def read_hypothesis(fit: FitView, given: Hypothesis) -> tuple[Floats, Floats, str]:
    """The matrix and targets of constraints, where a term's name means that it has no effect.

    The last value is the hypothesis in words, or empty if it was given as numbers.
    """
    parts = [given] if isinstance(given, str) else given
    if not (isinstance(parts, (list, tuple)) and {type(part) for part in parts} == {str}):
        return *fit.tests.wald.constraints(given), ""
    terms = term_positions(fit)
    matrices = []
    targets = []
    for part in parts:
        positions = terms.get(part, terms.get(f"C({part})"))
        if positions is None:
            matrix, target = fit.tests.wald.constraints(part)
        else:
            matrix = (positions[:, None] == np.arange(len(fit.point.params))).astype(float)
            target = np.zeros(len(positions))
        matrices.append(matrix)
        targets.append(target)
    return np.vstack(matrices), np.concatenate(targets), ", ".join(parts)


def pairwise_tests(
    fit: FitView, term_name: str, method: Names, alpha: float, factor_labels: Sequence[str] | None
) -> Any:
    """Wald tests of every pair of a factor's levels."""
    from statsmodels.stats.contrast import MultiCompResult
    from statsmodels.stats.multitest import multipletests

    design = fit.data.schema.design
    factors = [n for n, f in design.factors.items() if f.levels and n in design.columns.terms]
    spellings = [term_name.replace(" ", ""), f"C({term_name})", f"factor({term_name})"]
    name = next((n for n in factors if n.replace(" ", "") in spellings), None)
    if name is None:
        raise ValueError(f"{term_name!r} is not a factor. The factors are {listing(factors)}.")
    coding = design.coding(name)
    levels = design.factors[name].levels or []
    if factor_labels is not None:
        levels = list(factor_labels)
    if len(levels) != len(coding):
        raise ValueError(f"factor_labels must name all {len(coding)} levels of {name}.")
    first, second = np.array(list(combinations(range(len(coding)), 2))).T
    matrix = np.zeros((len(first), len(fit.point.params)))
    matrix[:, term_positions(fit)[name]] = coding[second] - coding[first]
    labels = [f"{levels[b]}-{levels[a]}" for a, b in zip(first, second, strict=True)]
    tests = fit.tests.wald.each(matrix)
    frame = tests.summary_frame(xname=labels, alpha=alpha)
    for each in [method] if isinstance(method, str) else method:
        reject, corrected = multipletests(np.ravel(tests.pvalue), alpha, each)[:2]
        frame[f"pvalue-{each}"] = corrected
        frame[f"reject-{each}"] = reject
    return MultiCompResult(
        result_frame=frame,
        contrasts=matrix,
        term=name,
        contrast_labels=labels,
        term_encoding_matrix=coding,
    )


def as_summary2(ours: Summary, frame: pd.DataFrame, alpha: float, float_format: str) -> Any:
    """A summary, with the numbers of its ``frame``, in statsmodels' second layout."""
    from survaft.results.statsmodels_tables import Summary2

    report = Summary2()
    headings = ["Coef.", "Std.Err.", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    table = frame.iloc[:, : len(headings)]
    report.add_title(ours.title)
    report.add_dict({f"{label}:": value for label, value in ours.facts.items()})
    report.add_df(table.set_axis(headings, axis=1), float_format=float_format)
    if ours.diagnostics is not None:
        p_values = ", ".join(f"{term} {p}" for term, p in ours.diagnostics["p"].items() if p)
        report.add_text(f"{ours.diagnostics.index.name}, p: {p_values}.")
    for note in ours.notes:
        report.add_text(note)
    return report
