"""Tests of whether the model fits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import check_choice, check_count, listing
from survaft._limits import check_size
from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.data.support import EXACT_TIMES, Support
from survaft.data.variables import check_variable
from survaft.exceptions import InferenceWarning, warn
from survaft.inference.lack_of_fit import Paths, Process, null_paths
from survaft.inference.sandwich import bounded_pulls, residuals
from survaft.results.plots import diagnostics
from survaft.results.summary import Summary, number, p_value
from survaft.results.view import FitView

SUPPORT = Support("check()", EXACT_TIMES, "Compare fits with anova(), or see plot_law().")
_CUTS, _TIMES = 50, 25
_OMNIBUS_TIMES, _OMNIBUS_CUTS, _OMNIBUS_SETS = 6, 5, 50
_MOST_LEVELS = 12
_FEW_CLUSTERS, _FEW_EVENTS = 30, 20
_READING = (
    "A small p speaks against the model. For a form, transform the variable or give it a spline. "
    "For a constant ratio, make the variable a stratum."
)


class CheckResults:
    """Lack-of-fit tests.

    Attributes
    ----------
    table : DataFrame
        For each variable, ``"link"`` and ``"omnibus"``: what is tested, the size of the
        path as ``statistic``, and ``p``.
    """

    def __init__(self, tests: dict[str, tuple[str, Floats, Paths]], notes: list[str]) -> None:
        self._tests, self._notes = tests, notes
        rows = [(kind, paths.statistic, paths.pvalue) for kind, _, paths in tests.values()]
        self.table = pd.DataFrame(rows, list(tests), ["test", "statistic", "p"])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary(self) -> Summary:
        """A report with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        table = self.table.assign(
            statistic=self.table["statistic"].map(number), p=self.table["p"].map(p_value)
        )
        facts = {"Null paths": f"{len(self._tests['omnibus'][2].null):,}"}
        return Summary("Checks of the model", facts, table, [*self._notes, _READING])

    def plot(self, name: str | None = None, *, ax: Any = None) -> Any:
        """Draw one test's observed path among 50 null ones, and return the axes.

        By default it is the test with the smallest p.
        """
        name = str(self.table["p"].idxmin()) if name is None else name
        check_choice("name", name, self._tests)
        kind, grid, paths = self._tests[name]
        observed, null, label = paths.observed[0], paths.null[:50, 0], name
        if len(paths.observed) > 1 or kind == "constant ratio":  # the worst set, over time
            worst = np.abs(paths.observed).max(axis=0).argmax()
            observed, null = paths.observed[:, worst], paths.null[:50, :, worst]
            label = "Residual (log time)"
        label = "Linear predictor" if name == "link" else label
        return diagnostics.paths(grid, observed, null, label, f"{name}: {kind}", paths.pvalue, ax)


def _cuts(values: Floats, sample: Sample, count: int, weights: Floats | None = None) -> Floats:
    """Values that split the rows evenly, without the largest."""
    distinct, which = np.unique(values, return_inverse=True)
    mass = np.bincount(which, sample.weights if weights is None else weights).cumsum()
    at = np.searchsorted(mass, (np.arange(count) + 0.5) / count * mass[-1] * (1 - 1e-9))
    return distinct[np.unique(at[at < len(distinct) - 1])]


def _levels(column: pd.Series) -> Bools:
    """A set for each of the commonest values."""
    codes = pd.factorize(column, use_na_sentinel=False)[0]
    commonest = np.argsort(-np.bincount(codes), kind="stable")[:_MOST_LEVELS]
    return np.asarray(codes[:, None] == commonest)


def check(fit: FitView, variables: Any, n_paths: int, seed: Any) -> CheckResults:
    estimate, data = fit.estimate, fit.data
    fit.effects.require_times("Partial rank regression has no residuals to check. Use rank_aft.")
    columns, sample, frame = estimate.plain_columns("checks"), data.sample, data.variables
    SUPPORT.check(sample.follow_up)
    if not fit.point.converged:
        raise ValueError("The fit did not converge, so it cannot be checked.")
    design, point = data.schema.design, fit.point
    fitted_terms = [term for term, at in design.columns.terms.items() if columns[at].any()]
    if variables is None:
        variables = [name for term in fitted_terms for name in design.variables_of(term)]
    names = list(dict.fromkeys([variables] if isinstance(variables, str) else variables))
    if clash := {"link", "omnibus"}.intersection(names):
        raise ValueError(f"The variable {listing(clash)} has the name of a test. Rename it.")
    check_size(
        f"Checking {len(names)} variables on {len(sample):,} rows", "Name a few in variables",
        n_bytes=len(sample) * (_CUTS * len(names) + 9.0 * _OMNIBUS_SETS * _OMNIBUS_TIMES),
    )  # fmt: skip
    n_points = _CUTS * (len(names) + 1) + _OMNIBUS_SETS * _OMNIBUS_TIMES
    check_size(
        f"{check_count('n_paths', n_paths, 20):,} null paths",
        "Use fewer",
        n_bytes=16.0 * n_paths * n_points,
    )
    pulls = bounded_pulls(estimate.estimator, sample, point, columns, estimate.unbounded)[0]
    pulls = np.nan_to_num(pulls[:, -len(columns) :][:, columns]) * sample.copies[:, None]
    linear = sample.with_offset(point.predict(sample.exog - sample.exog[0]))
    if estimate.unbounded is not None:
        point = estimate.unbounded.limit(sample, point)[0]
    resid = residuals(sample, point)
    centre = point.predict(sample.exog[0]) * (point.intercept is None)
    event_weights = sample.weights * sample.event
    # An exact fit ties residuals, so the times lie just above them.
    clocked = sample.on_clock(resid).log_time
    times = _cuts(clocked, sample, _TIMES, event_weights) + 1e-7 * np.ptp(resid)
    tests: dict[str, tuple[str, Floats, Process]] = {}
    pooled = []

    def add_form(name: str, kind: str, values: Floats, origin: float = 0.0) -> None:
        cuts = _cuts(values, sample, _CUTS)
        tests[name] = kind, cuts + origin, Process(values[:, None] <= cuts, np.array([np.inf]))
        pooled.append(values[:, None] <= _cuts(values, sample, _OMNIBUS_CUTS))

    for name in names:
        check_variable(data.schema, name)
        column, terms = frame[name], [t for t in fitted_terms if design.variables_of(t) == [name]]
        if sample.laws.any() and column.groupby(sample.laws).nunique().max() <= 1:
            continue  # each of its values has a law of its own
        room = sum(columns[design.columns.terms[term]].sum() for term in terms)
        if column.dtype.kind in "iuf" and column.nunique() > max(room + 1, 2):
            add_form(name, "form", column.fillna(column.min() - 1).to_numpy(dtype=float))
        elif (
            column.nunique() > 1
        ):  # each value has its own coefficient, so its form cannot be wrong
            tests[name] = "constant ratio", times - centre, Process(_levels(column), times)
            pooled.append(tests[name][2].sets)
    spread = np.ptp(linear) or 1.0
    if len(np.unique(linear := np.round(linear / spread, 10) * spread)) > columns.sum() + 1:
        add_form("link", "form", linear, float(centre))
    sets = np.hstack(pooled or [np.ones((len(sample), 1), dtype=bool)])
    sets = sets[:, np.unique(np.linspace(0, sets.shape[1] - 1, _OMNIBUS_SETS).astype(int))]
    times = _cuts(clocked, sample, _OMNIBUS_TIMES - 1, event_weights) + 1e-7 * np.ptp(resid)
    times = np.append(times, clocked.max() + 1e6)
    tests["omnibus"] = "all", np.minimum(times, clocked.max()) - centre, Process(sets, times, True)
    found = null_paths(
        sample.by_law.with_columns(columns), resid, pulls, [each for _, _, each in tests.values()],
        int(n_paths), np.random.default_rng(seed),
    )  # fmt: skip
    results = {
        name: (*test[:2], each) for (name, test), each in zip(tests.items(), found, strict=True)
    }
    return CheckResults(results, _cautions(fit, sample))


def _cautions(fit: FitView, sample: Sample) -> list[str]:
    notes = []
    if fit.estimate.coarse:
        notes.append("The times are coarse, and their ties alone can fail these checks.")
    if sample.n_events < _FEW_EVENTS or sample.n_units < _FEW_CLUSTERS:
        notes.append("With so few events or clusters, these p-values are rough.")
    for note in notes:
        warn(note, InferenceWarning)
    return notes
