"""Double selection (Belloni, Chernozhukov and Kato), for rank scores.

A column's controls are the common factors, the columns that predict survival, and those that
predict the column. One that both selections miss is weak on both counts, so it brings little bias.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from survaft._limits import check_size
from survaft._options import Options
from survaft._runtime import parallel_map
from survaft._typing import Bools, Floats, Ints
from survaft.data.sample import Sample
from survaft.estimators.rank import RankEstimator
from survaft.inference.column_scores import ColumnScores
from survaft.selection.neighbours import Neighbours, common_factors
from survaft.selection.noise_level import Selection, open_sides, select_at_noise_level

_CELLS_PER_BLOCK = 200_000
_MOST_IN_A_BLOCK = 250
"""Columns are tested in blocks of this size, which shares out the work and bounds its memory."""
_LEAST_SCORE = 1e-9
"""The size at which a score is held so that it keeps its sign, and never crosses zero."""


@dataclass(frozen=True)
class ColumnTests:
    """The score tests of the ``targets``, with a row of each array for each tested column.

    ``z`` tests a coefficient of zero. ``scores`` holds the z statistics at the coefficients in
    ``values``, from which the estimate and the confidence limits are interpolated.
    """

    targets: Ints
    z: Floats
    values: Floats
    scores: Floats
    n_controls: Ints


def with_factors(sample: Sample, always: Bools, count: int | None) -> tuple[Sample, Bools]:
    """Append the other columns' common factors, and add them to those ``always`` in."""
    factors = common_factors(sample.with_columns(~always), count)
    wider = replace(sample, exog=np.hstack([sample.exog, factors]))
    return wider, np.append(always, np.ones(factors.shape[1], dtype=bool))


def double_selection(
    estimator: RankEstimator,
    sample: Sample,
    targets: Ints,
    always: Bools,
    term: Ints,
    options: Options,
) -> tuple[Selection, ColumnTests, dict[int, tuple[float, int]]]:
    """Select the columns that predict survival, and test each of the ``targets``.

    ``term`` numbers each column's term. The last result has the chi-squared and degrees of freedom
    of each term of several columns that are all targets.
    """
    n, p = sample.exog.shape
    check_size(
        f"Double selection for {len(targets):,} of {p:,} columns",
        "Name the columns to test",
        n_bytes=56.0 * n * p,
        operations=2.0 * n * len(targets) * (p + 1000),
    )
    selection = select_at_noise_level(
        estimator, sample, always, term, np.random.default_rng(options.seed)
    )
    scores = ColumnScores(sample, selection.point, estimator.rho)
    neighbours = Neighbours(sample, always)
    size = int(np.clip(_CELLS_PER_BLOCK // n, 1, _MOST_IN_A_BLOCK))
    blocks = [targets[start : start + size] for start in range(0, len(targets), size)]
    task = partial(_test_block, scores, neighbours, selection.chosen, term)
    parts = parallel_map(task, blocks, f"columns, in blocks of {size}", options)
    tests = ColumnTests(targets, *map(np.concatenate, zip(*parts, strict=True)))
    # Where the data put no limit on a coefficient, its score may approach zero but not cross it.
    side = open_sides(sample)[targets, None]
    one_sided = side * np.maximum(side * tests.scores, _LEAST_SCORE)
    tests = replace(tests, scores=np.where(side == 0, tests.scores, one_sided))
    return selection, tests, _joint_tests(scores, neighbours, selection.chosen, term, targets)


def _joint_tests(
    scores: ColumnScores, neighbours: Neighbours, chosen: Bools, term: Ints, targets: Ints
) -> dict[int, tuple[float, int]]:
    """Test each factor or spline as a whole, adjusted for the neighbours of all its columns."""
    widths = np.bincount(term)
    n_tested = np.bincount(term[targets], minlength=len(widths))
    joint = {}
    for wide in np.flatnonzero((n_tested == widths) & (widths > 1)):
        own = np.flatnonzero(term == wide)
        controls = chosen.copy()
        controls[np.concatenate(neighbours.of(own))] = True
        joint[int(wide)] = scores.joint(own, np.flatnonzero(controls & (term != wide)))
    return joint


def controls_of(targets: Ints, neighbours: list[Ints], chosen: Bools, term: Ints) -> list[Ints]:
    """Return each target's controls: the ``chosen``, its neighbours, and the rest of its term."""
    controls = []
    for target, found in zip(targets, neighbours, strict=True):
        mask = chosen | (term == term[target])
        mask[found] = True
        mask[target] = False
        controls.append(np.flatnonzero(mask))
    return controls


def _test_block(
    scores: ColumnScores, neighbours: Neighbours, chosen: Bools, term: Ints, targets: Ints
) -> tuple[Floats, Floats, Floats, Ints]:
    """Test some columns, and return the fields of ``ColumnTests`` that follow ``targets``."""
    controls = controls_of(targets, neighbours.of(targets), chosen, term)
    x = scores.instruments(targets, controls)
    z = scores.at_zero(targets, x)
    return z, *scores.curves(targets, x, z), np.array([len(each) for each in controls])
