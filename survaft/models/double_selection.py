"""From a rank model and the names of its columns to the results of double selection."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from survaft._checks import check_count
from survaft._options import Options
from survaft._typing import Bools
from survaft.data.design import Columns
from survaft.estimators.rank import RankEstimator
from survaft.exceptions import InferenceWarning, UnboundedEstimateWarning
from survaft.fitting import cautions, estimates
from survaft.inference.rounding import rounding_matters
from survaft.models.steps import FittingSteps
from survaft.penalties.base import ColumnFinder
from survaft.results.double_selection import DoubleSelectionResults
from survaft.selection.double import double_selection, with_factors
from survaft.selection.noise_level import open_sides

_EVENTS_A_SELECTED, _EVENTS_A_CONTROL = 4, 1.5
_FEW_UNITS = 15


def columns_named(columns: Columns, names: Any, option: str) -> Bools:
    mask, finder = np.zeros(len(columns.names), dtype=bool), ColumnFinder(columns, "")
    if not (names is None or np.isscalar(names) or np.iterable(names)):
        raise ValueError(f"{option} takes a name, or a list of names; got {names!r}.")
    given: Any = () if names is None else [names] if np.isscalar(names) else names
    for name in given:
        if isinstance(name, (bool, np.bool_)):
            raise ValueError(f"{option} takes names of columns or terms, and not a mask.")
        mask[finder.find(name.item() if isinstance(name, np.generic) else name, option)] = True
    return mask


def fit_double_selection(
    model: FittingSteps,
    estimator: RankEstimator,
    columns: Any,
    always: Any,
    n_factors: int | None,
    options: Options,
) -> DoubleSelectionResults:
    sample, design = model.data.sample, model.data.schema.design.columns
    names, kept = design.names, columns_named(design, always, "always")
    wanted = columns_named(design, columns, "columns") | (columns is None)
    if not wanted.any():
        raise ValueError("columns is empty. Leave it out to test every column.")
    if sample.n_units_with_events < 2:
        raise ValueError("A test needs at least two events, in separate clusters.")
    unbounded = estimates.find_unbounded(estimator, sample, names, kept)
    if n_factors is not None:
        most = max(min(sample.n_events // 2 - kept.sum(), np.sum(~kept) // 2), 0)
        if check_count("n_factors", n_factors, 0) > most:
            raise ValueError(f"These columns and events bear at most n_factors={most}.")
    wider, kept = with_factors(sample, kept, n_factors)
    term = len(design.terms) + np.arange(len(kept))
    for k, at in enumerate(design.terms.values()):
        term[at] = k
    selection, tests, joint = double_selection(
        estimator, wider, np.flatnonzero(wanted), kept, term, options
    )
    notes = model._cautions(estimator) + cautions.caution_unbounded(names, unbounded)
    notes += cautions.caution_unconverged(not selection.converged, "the fit of the controls")
    notes += cautions.caution_coarse(rounding_matters(estimator, sample), False)
    if (endless := wanted & (open_sides(sample) != 0) & ~kept[: len(names)]).any():
        notes += cautions.caution(
            f"The data put no limit on {cautions.named(names, endless)}, as when a level has no "
            "events. The estimate is infinite, and the interval has one side.",
            UnboundedEstimateWarning,
        )
    n_events, size, typical = sample.n_events, selection.chosen.sum(), np.median(tests.n_controls)
    if (
        selection.cut_short
        or max(_EVENTS_A_SELECTED * size, _EVENTS_A_CONTROL * typical) > n_events
    ):
        notes += cautions.caution(
            f"The selected sets are too large for the {n_events} events: {size} controls predict "
            f"survival{', more would enter,' * selection.cut_short} and a typical test has "
            f"{typical:.0f} controls. The tests may not hold their level. Use fewer columns.",
            InferenceWarning,
        )
    elif sample.n_units_with_events < _FEW_UNITS:
        what = "events" if sample.cluster is None else "clusters with events"
        notes += cautions.caution(
            f"With only {sample.n_units_with_events} {what}, the p-values are rough.",
            InferenceWarning,
        )
    labels = list(design.terms)
    rows = [(statistic, df, chdtrc(df, statistic)) for statistic, df in joint.values()]
    table = pd.DataFrame(rows, [labels[k] for k in joint], ["statistic", "df", "p"], dtype=float)
    return DoubleSelectionResults(
        model, tests, selection.chosen[: len(names)], len(kept) - len(names), table,
        selection.converged, notes,
    )  # fmt: skip
