"""From a rank model and the names of its columns to the results of double selection.

The method is in ``selection/double.py``. This module checks its arguments, and warns when the
sample is too small for the tests to hold their level.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from survaft._checks import check_count
from survaft._options import Options
from survaft._typing import Bools, Ints
from survaft.data.design import Columns
from survaft.data.sample import Sample
from survaft.estimators.rank import RankEstimator
from survaft.exceptions import InferenceWarning, UnboundedEstimateWarning
from survaft.fitting import cautions, estimates
from survaft.inference.rounding import rounding_matters
from survaft.models.argument_types import ColumnKeys
from survaft.models.steps import FittingSteps
from survaft.penalties.base import ColumnFinder
from survaft.results.double_selection import DoubleSelectionResults
from survaft.selection.double import ColumnTests, double_selection, with_factors
from survaft.selection.noise_level import Selection, open_sides

# The next three thresholds are our own rules of thumb. Higher ones would warn of more fits.
_EVENTS_PER_SELECTED = 4
"""The events wanted for each column selected to predict survival: each has a fitted coefficient."""
_EVENTS_PER_CONTROL = 1.5
"""The events wanted for each control of the median test. Each uses up a degree of freedom."""
_FEW_UNITS = 15
"""With fewer events, or clusters with events, than this, large-sample p-values are rough."""


def columns_named(columns: Columns, names: Any, option: str) -> Bools:
    """Return a mask of the columns that ``names`` gives, by column, term or position.

    ``option`` is the name of the user's argument, for error messages.
    """
    mask = np.zeros(len(columns.names), dtype=bool)
    finder = ColumnFinder(columns, "")
    if names is None:
        return mask
    if np.isscalar(names):
        names = [names]
    elif not np.iterable(names):
        raise ValueError(f"{option} takes a name, or a list of names; got {names!r}.")
    for name in names:
        if isinstance(name, (bool, np.bool_)):
            raise ValueError(f"{option} takes names of columns or terms, and not a mask.")
        key = name.item() if isinstance(name, np.generic) else name
        mask[finder.find(key, option)] = True
    return mask


def fit_double_selection(
    model: FittingSteps,
    estimator: RankEstimator,
    columns: ColumnKeys | None,
    always: ColumnKeys,
    n_factors: int | None,
    options: Options,
) -> DoubleSelectionResults:
    """Test ``columns`` by double selection. See ``RankAFT.fit_double_selection``."""
    sample = model.data.sample
    design = model.data.schema.design.columns
    names = design.names
    forced = columns_named(design, always, "always")
    if columns is None:
        tested = np.ones(len(names), dtype=bool)
    else:
        tested = columns_named(design, columns, "columns")
    if not tested.any():
        raise ValueError("columns is empty. Leave it out to test every column.")
    if sample.n_units_with_events < 2:
        raise ValueError("A test needs at least two events, in separate clusters.")
    unbounded = estimates.find_unbounded(estimator, sample, names, forced)
    if n_factors is not None:
        _check_n_factors(n_factors, sample, forced)

    # The common factors follow the design's columns, and every test adjusts for them.
    augmented, forced_or_factor = with_factors(sample, forced, n_factors)
    n_augmented = len(forced_or_factor)
    selection, tests, joint = double_selection(
        estimator,
        augmented,
        targets=np.flatnonzero(tested),
        always=forced_or_factor,
        term=_term_numbers(design, n_augmented),
        options=options,
    )

    notes = model._cautions(estimator) + cautions.caution_unbounded(names, unbounded)
    notes += cautions.caution_unconverged(not selection.converged, "the fit of the controls")
    notes += cautions.caution_coarse(rounding_matters(estimator, sample), False)
    notes += _caution_infinite(sample, names, tested & ~forced)
    notes += _caution_small_sample(sample, selection, tests)
    return DoubleSelectionResults(
        model=model,
        tests=tests,
        chosen=selection.chosen[: len(names)],
        n_factors=n_augmented - len(names),
        term_tests=_term_table(design, joint),
        converged=selection.converged,
        notes=notes,
    )


def _check_n_factors(n_factors: int, sample: Sample, forced: Bools) -> None:
    """Refuse more common factors than the events and the columns can support.

    The factors and the ``forced`` columns together may number half the events. The factors may also
    number only half the other columns, from which they are computed.
    """
    by_events = sample.n_events // 2 - forced.sum()
    by_columns = np.sum(~forced) // 2
    most = max(min(by_events, by_columns), 0)
    if check_count("n_factors", n_factors, 0) > most:
        raise ValueError(f"These columns and events bear at most n_factors={most}.")


def _term_numbers(design: Columns, n_columns: int) -> Ints:
    """Return the number of each column's term. A common factor is a term by itself."""
    numbers = len(design.terms) + np.arange(n_columns)
    for number, positions in enumerate(design.terms.values()):
        numbers[positions] = number
    return numbers


def _term_table(design: Columns, joint: dict[int, tuple[float, int]]) -> pd.DataFrame:
    """Tabulate the chi-squared tests of whole terms, which ``joint`` holds by term number."""
    labels = list(design.terms)
    return pd.DataFrame(
        [(statistic, df, chdtrc(df, statistic)) for statistic, df in joint.values()],
        index=[labels[number] for number in joint],
        columns=["statistic", "df", "p"],
        dtype=float,
    )


def _caution_infinite(sample: Sample, names: list[str], candidates: Bools) -> tuple[str, ...]:
    """Warn of the ``candidates`` whose events all have the column's least or largest value."""
    infinite = candidates & (open_sides(sample) != 0)
    if not infinite.any():
        return ()
    return cautions.caution(
        f"The data put no limit on {cautions.named(names, infinite)}, as when a level has no "
        "events. The estimate is infinite, and the interval has one side.",
        UnboundedEstimateWarning,
    )


def _caution_small_sample(
    sample: Sample, selection: Selection, tests: ColumnTests
) -> tuple[str, ...]:
    """Warn if the events are too few for the controls, or else too few for any test."""
    n_selected = selection.chosen.sum()
    n_controls = np.median(tests.n_controls)
    events_wanted = max(_EVENTS_PER_SELECTED * n_selected, _EVENTS_PER_CONTROL * n_controls)
    if selection.cut_short or events_wanted > sample.n_events:
        more = ", more would enter," if selection.cut_short else ""
        return cautions.caution(
            f"The selected sets are too large for the {sample.n_events} events: {n_selected} "
            f"controls predict survival{more} and a typical test has {n_controls:.0f} controls. "
            "The tests may not hold their level. Use fewer columns.",
            InferenceWarning,
        )
    if sample.n_units_with_events < _FEW_UNITS:
        what = "events" if sample.cluster is None else "clusters with events"
        return cautions.caution(
            f"With only {sample.n_units_with_events} {what}, the p-values are rough.",
            InferenceWarning,
        )
    return ()
