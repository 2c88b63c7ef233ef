"""Choosing the columns that a solver works on."""

from __future__ import annotations

import numpy as np

from survaft._runtime import row_blocks
from survaft._typing import Bools, Floats, Ints
from survaft.penalties.terms import Terms

NEARLY_ACTIVE = 0.9
"""A column joins the working set once its score is this fraction of its threshold."""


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


def times_sparse(design: Floats, coef: Floats) -> Floats:
    """design @ coef, reading only the columns in use when they are few."""
    if len(coef) <= 64:
        return design @ coef
    used = np.flatnonzero(coef)
    return design[:, used] @ coef[used] if 4 * len(used) < len(coef) else design @ coef


def gather(design: Floats, columns: Ints) -> Floats:
    """These columns, laid out by rows."""
    if len(columns) == design.shape[1] and design.flags.c_contiguous:
        return design
    block = np.empty((len(design), len(columns)))
    for rows in row_blocks(len(design), 32 * len(columns)):
        block[rows] = design[rows, columns]
    return block
