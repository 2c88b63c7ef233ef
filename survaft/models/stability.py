"""Stability selection."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from survaft._checks import check_count, check_number
from survaft._limits import check_repeats
from survaft._options import Options
from survaft._runtime import parallel_map, single_blas_thread
from survaft._typing import Bools, Floats, Seed
from survaft.data.sample import Sample
from survaft.fitting import cautions
from survaft.models.argument_types import (
    Screening,
)
from survaft.models.base import Model
from survaft.penalties.base import Penalty, as_penalty
from survaft.scoring.screening import Screen
from survaft.selection.folds import random_splits
from survaft.selection.pilots import learn
from survaft.solvers.path import PathSolver, PathSpec


@dataclass(frozen=True)
class StabilityResults:
    """How often each column was selected.

    Attributes
    ----------
    frequencies : Series
        In the order of the model's columns.
    selected : list of str
        Those at or above the threshold, most frequent first.
    expected_false : float
        Meinshausen and Buhlmann's limit on the expected number of useless columns among them. It
        assumes that useless columns are exchangeable, and is infinite for a threshold up to 0.5.
    """

    frequencies: pd.Series
    selected: list[str]
    expected_false: float

    def __repr__(self) -> str:
        top = self.frequencies.nlargest(max(len(self.selected), 10)).to_string()
        return (
            f"Stability selection keeps {len(self.selected)} of {len(self.frequencies)} columns, "
            f"of which at most {self.expected_false:.2g} are expected to be false\n{top}"
        )


@single_blas_thread()
def stability_selection(
    model: Model,
    penalty: Penalty | str = "lasso",
    *,
    alpha: float | None = None,
    max_selected: int | None = None,
    max_false: float | None = None,
    threshold: float = 0.75,
    n_resamples: int = 100,
    screen: Screening | None = None,
    standardize: bool = True,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> StabilityResults:
    """Select columns on random halves of the rows, and count how often each is chosen.

    Parameters
    ----------
    model : any survaft model
    penalty : Penalty or str
    alpha : float, optional
        Select at this alpha. By default, follow each half's path until ``max_selected`` penalized
        columns have entered.
    max_selected : int, optional
        By default sqrt(p / 2), which makes ``expected_false`` about 1.
    max_false : float, optional
        In place of those two: select as many on each half as keeps ``expected_false`` within this.
    threshold : float
    n_resamples : int
        Halves are stratified by event, and keep clusters whole.
    screen, standardize, seed, n_jobs, progress
        As for ``fit_cv``.

    Examples
    --------
    >>> import survaft as sa
    >>> data, truth = sa.datasets.simulate_dai_li(n=200, p=80, seed=0)
    >>> model = sa.rank_aft("Surv(time, event) ~ .", data)
    >>> sorted(sa.stability_selection(model, n_resamples=20, seed=0).selected)
    ['x1', 'x2', 'x3', 'x4', 'x5']
    """
    threshold = check_number("threshold", threshold, 0, 1, closed=True)
    spec = model._spec(as_penalty(penalty), standardize, None, None, screen=Screen.of(screen))
    penalized, sample = spec.penalty.terms.sparse, model.data.sample
    if not penalized.any():
        raise ValueError(f"{penalty!r} sets no column to zero, so it selects nothing.")
    if sample.n_units_with_events < 4:
        raise ValueError("Stability selection needs at least four events, in separate clusters.")
    if sum(each is not None for each in (alpha, max_selected, max_false)) > 1:
        raise ValueError("Give alpha or max_selected, not both, or else max_false alone.")
    margin = (2 * threshold - 1) * int(penalized.sum())
    most = int(np.ceil(np.sqrt(penalized.sum() / 2))) if max_selected is None else max_selected
    if max_false is not None:
        most = int(np.sqrt(check_number("max_false", max_false, 0) * max(margin, 0)))
        if not most:
            raise ValueError(
                f"With {penalized.sum()} columns and a threshold of {threshold:g}, even one column "
                f"from each half would exceed max_false={max_false:g}. Raise either."
            )
    alphas = None if alpha is None else np.array([check_number("alpha", alpha, 0)])
    count = check_count("n_resamples", n_resamples)
    check_repeats(f"{count:,} halves", "Use fewer resamples", count, sample.exog.shape)
    seeds = np.random.default_rng(seed).integers(2**63, size=count)
    most, strict = check_count("max_selected", most), max_false is not None
    task = partial(_select_on_half, spec, sample, alphas, most, strict)
    outcomes = parallel_map(task, list(seeds), "halves", Options(n_jobs=n_jobs, progress=progress))
    failures = sum(not converged for _, converged in outcomes)
    cautions.caution_unconverged(failures > 0, f"{failures} of the halves")
    frequencies = pd.Series(np.mean([chosen for chosen, _ in outcomes], axis=0), model._columns)
    if strict and not frequencies[penalized].any():
        raise ValueError(
            f"max_false={max_false:g} allows {most} columns from each half, and the first to enter "
            "are more, as a group is. Raise max_false."
        )
    ordered = frequencies.sort_values(ascending=False, kind="stable")
    bound = float(frequencies[penalized].sum()) ** 2 / margin if margin > 0 else np.inf
    return StabilityResults(frequencies, list(ordered.index[ordered >= threshold]), bound)


def _select_on_half(
    spec: PathSpec, sample: Sample, alphas: Floats | None, most: int, strict: bool, seed: int
) -> tuple[Bools, bool]:
    """If ``strict``, the step that would pass ``most`` is not taken."""
    rng = np.random.default_rng(seed)
    half = random_splits(sample, 2, rng)[rng.integers(2)].held_out(sample)
    spec = learn(spec, half)
    solver = PathSolver(spec, half)
    if alphas is None:
        alphas = solver.grid(100, 0.01) if solver.can_enter() else np.ones(1)
    chosen, converged = np.zeros(sample.exog.shape[1], dtype=bool), True
    for point in solver.solve(alphas):
        wider, converged = chosen | (point.coef != 0), converged and point.converged
        count = np.count_nonzero(wider & spec.terms.sparse)
        chosen = wider & (chosen | ~spec.terms.sparse) if strict and count > most else wider
        if count >= most:
            break
    return chosen, converged
