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


@dataclass(frozen=True)
class ColumnTests:
    """A row for each tested column. ``scores`` is its z as a function of ``values``."""

    targets: Ints
    z: Floats
    values: Floats
    scores: Floats
    n_controls: Ints


def with_factors(sample: Sample, always: Bools, count: int | None) -> tuple[Sample, Bools]:
    """The other columns' common factors as further columns, which are always in."""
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
    """Also the chi-squared and degrees of freedom of each wide ``term`` that is tested whole."""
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
    size = int(np.clip(200_000 // n, 1, 250))
    blocks = [targets[start : start + size] for start in range(0, len(targets), size)]
    task = partial(_test_block, scores, neighbours, selection.chosen, term)
    parts = parallel_map(task, blocks, f"columns, in blocks of {size}", options)
    tests = ColumnTests(targets, *map(np.concatenate, zip(*parts, strict=True)))
    side = open_sides(sample)[targets, None]
    one_sided = side * np.maximum(side * tests.scores, 1e-9)
    tests = replace(tests, scores=np.where(side == 0, tests.scores, one_sided))
    joint, widths = {}, np.bincount(term)
    for wide in np.flatnonzero(
        (np.bincount(term[targets], None, len(widths)) == widths) & (widths > 1)
    ):
        own, controls = np.flatnonzero(term == wide), selection.chosen.copy()
        controls[np.concatenate(neighbours.of(own))] = True
        joint[int(wide)] = scores.joint(own, np.flatnonzero(controls & (term != wide)))
    return selection, tests, joint


def controls_of(targets: Ints, neighbours: list[Ints], chosen: Bools, term: Ints) -> list[Ints]:
    controls = []
    for target, found in zip(targets, neighbours, strict=True):
        mask = chosen | (term == term[target])
        mask[found], mask[target] = True, False
        controls.append(np.flatnonzero(mask))
    return controls


def _test_block(
    scores: ColumnScores, neighbours: Neighbours, chosen: Bools, term: Ints, targets: Ints
) -> tuple[Floats, Floats, Floats, Ints]:
    controls = controls_of(targets, neighbours.of(targets), chosen, term)
    x = scores.instruments(targets, controls)
    z = scores.at_zero(targets, x)
    return z, *scores.curves(targets, x, z), np.array([len(each) for each in controls])
