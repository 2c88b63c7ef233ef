"""The fit with no penalty on the columns that a penalized fit selected."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from survaft._typing import Bools
from survaft.data.sample import Sample
from survaft.estimators.base import Estimator
from survaft.solvers.plain import fit_plain
from survaft.solvers.point import Point


def widen(point: Point, chosen: Bools, alpha: float) -> Point:
    """Expand a fit on the ``chosen`` columns to all the columns, with zeros for the others."""
    coef = np.zeros(len(chosen))
    coef[chosen] = point.coef
    width = None
    if point.cycle_width is not None:
        filled = chosen if point.intercept is None else np.append(True, chosen)
        width = np.zeros(len(filled))
        width[filled] = point.cycle_width
    return replace(point, alpha=alpha, coef=coef, cycle_width=width)


def refit_path(
    estimator: Estimator, sample: Sample, points: list[Point], tol: float
) -> list[Point | None]:
    """Refit each point's selected columns with no penalty, or give None if they are not identified.

    Points that select the same columns share one fit.
    """
    fits: dict[bytes, Point | None] = {}
    for point in points:
        chosen = point.coef != 0
        if chosen.tobytes() not in fits:
            narrow = sample.with_columns(chosen)
            fit = None
            if estimator.is_identified(narrow):
                fit = fit_plain(estimator.on_columns(chosen), narrow, tol=tol)
                fit = widen(fit, chosen, point.alpha)
            fits[chosen.tobytes()] = fit
    return [fits[(point.coef != 0).tobytes()] for point in points]
