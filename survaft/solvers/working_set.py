"""Choosing the columns that a solver works on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from survaft._runtime import row_blocks
from survaft._typing import Bools, Floats, Ints
from survaft.data.implicit import LazyMatrix, spread_rows
from survaft.data.scaling import weighted_gram
from survaft.data.sparse import SparseColumns
from survaft.penalties.terms import Terms
from survaft.solvers.base import Solution

NEARLY_ACTIVE = 0.9
"""A column joins the working set once its score is this fraction of its threshold."""
_SHORTLIST = 200


def grow(chosen: Bools, levels: Floats, terms: Terms) -> tuple[Bools, bool]:
    """Add the columns nearest to entering, and say whether every violator found room."""
    waiting = np.flatnonzero((levels > NEARLY_ACTIVE) & ~chosen)
    room = max(2 * int(chosen.sum()), 50)
    complete = True
    if len(waiting) > room:
        waiting = waiting[np.argsort(-levels[waiting], kind="stable")]
        complete = bool(levels[waiting[room]] <= 1)
    chosen = chosen.copy()
    chosen[waiting[:room]] = True
    return terms.whole_groups(chosen), complete


def solve_on_shortlist(
    solve: Callable[[Floats, Terms, Solution], Solution],
    design: Floats,
    terms: Terms,
    start: Solution,
) -> Solution:
    """Run a long iteration on the columns that may matter, and check the others only at its end.

    ``solve`` takes those columns, their terms and their start.
    """
    penalty, allowed = terms.kernel(), np.isfinite(terms.l1)
    chosen, at, n_iter = (start.coef != 0) | ~terms.sparse, start, 0
    levels = penalty.levels(start.score)
    while True:
        room = max(2 * np.count_nonzero(at.coef), _SHORTLIST)
        chosen[np.argsort(np.where(chosen, np.inf, -levels), kind="stable")[:room]] = True
        chosen = terms.whole_groups(chosen) & allowed
        columns = np.flatnonzero(chosen)
        if not 0 < 2 * len(columns) < len(chosen):
            return solve(design, terms, at)
        narrow = replace(at, coef=at.coef[columns], score=at.score[columns])
        part = solve(design[:, columns], terms.restrict(columns), narrow)
        n_iter += part.n_iter
        at = replace(part.widened(chosen), score=part.dual @ design, n_iter=n_iter)
        levels = penalty.levels(at.score)
        if not (levels[~chosen] > 1).any():
            return at


def times_sparse(design: Floats, coef: Floats) -> Floats:
    """design @ coef, reading only the columns in use when they are few."""
    if len(coef) <= 64 or isinstance(design, LazyMatrix):
        return design @ coef
    used = np.flatnonzero(coef)
    return design[:, used] @ coef[used] if 4 * len(used) < len(coef) else design @ coef


def gather(design: Floats, columns: Ints) -> Floats:
    """These columns, laid out by rows."""
    if isinstance(design, LazyMatrix):
        return np.asarray(narrowed(design, columns))
    if len(columns) == design.shape[1] and design.flags.c_contiguous:
        return design
    block = np.empty((len(design), len(columns)))
    for rows in row_blocks(len(design), 32 * len(columns)):
        block[rows] = design[rows, columns]
    return block


def narrowed(design: Any, columns: Ints) -> Any:
    """These columns, in whatever form costs the least."""
    if len(columns) == design.shape[1]:
        return design
    return design.columns(columns) if isinstance(design, SparseColumns) else design[:, columns]


def covariance(block: Any, weights: Floats) -> Floats:
    """Of nearly centred columns, from as many rows as it takes."""
    if isinstance(block, SparseColumns):
        return block.gram(weights / weights.sum())
    rows = spread_rows(len(block), max(400_000 // block.shape[1], 50_000))
    for part in (rows, slice(None)):
        gram = weighted_gram(block[part], weights[part] / weights[part].sum())
        if gram.diagonal().min() > 0.5 * gram.diagonal().max():  # no rare level has been missed
            break
    return gram
