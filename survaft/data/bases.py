"""R's natural splines and orthogonal polynomials, as stateful transforms in patsy's manner."""

from __future__ import annotations

from typing import Any

import numpy as np

from survaft._checks import check_count
from survaft._typing import Floats
from survaft.exceptions import ExtrapolationWarning, warn


def _numbers(x: Any) -> Floats:
    values = np.asarray(x, dtype=float)
    if values.ndim != 1:
        raise ValueError("it takes one column")
    return values


def _b_splines(knots: Floats, degree: int) -> Any:
    from scipy.interpolate import BSpline

    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


class NaturalSpline:
    """``ns``: cubic between the boundary knots, and straight beyond them."""

    knots: Floats
    """With the two at the boundary."""

    def memorize_chunk(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> None:
        x = _numbers(x)
        x = x[np.isfinite(x)]
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            count = 1 if df is None else check_count("df", df, 1 + intercept) - intercept
            knots = np.quantile(x[(x >= low) & (x <= high)], np.arange(1, count) / count)
        self.knots = np.concatenate([[low], np.sort(np.ravel(knots)), [high]]).astype(float)
        if not (self.knots[1] > low and self.knots[-2] < high):
            raise ValueError(
                f"its knots must lie strictly between {low:g} and {high:g}. With so many tied "
                "values, use a lower df, or give knots"
            )

    def memorize_finish(self) -> None:
        pass

    def transform(
        self, x: Any, df: Any = None, knots: Any = None, intercept: bool = False, *_: Any, **__: Any
    ) -> Floats:
        x, ends = _numbers(x), self.knots[[0, -1]]
        splines = _b_splines(np.pad(self.knots, 3, "edge"), 3)
        inside, first = np.clip(x, *ends), int(not intercept)
        basis = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
        straight_at_ends = np.linalg.qr(splines(ends, 2)[:, first:].T, "complete")[0][:, 2:]
        return basis[:, first:] @ straight_at_ends


class Polynomial:
    """``poly``: orthonormal on the training rows, by the three-term recurrence."""

    centres: Floats
    norms: Floats

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        x, degree = _numbers(x), check_count("degree", degree)
        x = x[np.isfinite(x)]
        if degree >= len(np.unique(x)):
            raise ValueError("the degree must be below the number of different values")
        self.centres, self.norms = np.zeros(degree), np.full(degree + 1, np.sqrt(len(x)))
        before, last = np.zeros(len(x)), np.ones(len(x)) / self.norms[0]
        for k in range(degree):
            self.centres[k] = x @ last**2
            column = (x - self.centres[k]) * last - self.norms[k] * before
            self.norms[k + 1] = np.linalg.norm(column)
            before, last = last, column / self.norms[k + 1]

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Floats:
        x = _numbers(x)
        if raw:
            return x[:, None] ** np.arange(1, len(self.centres) + 1)
        columns = [np.zeros(len(x)), np.ones(len(x)) / self.norms[0]]
        for k, centre in enumerate(self.centres):
            column = (x - centre) * columns[-1] - self.norms[k] * columns[-2]
            columns.append(column / self.norms[k + 1])
        return np.column_stack(columns[2:])


def extended_bs(spline: Any, x: Any, *args: Any, **options: Any) -> Floats:
    """patsy's ``bs``, with its outer pieces continued beyond the knots, as in R."""
    values, knots = np.ravel(np.asarray(x, dtype=float)), spline._all_knots
    inside = np.clip(values, knots[0], knots[-1])
    basis = np.array(spline.transform(inside, *args, **options))
    if (beyond := np.isfinite(values) & (values != inside)).any():
        warn(
            f"{beyond.sum()} value{'s' * int(beyond.sum() != 1)} of {getattr(x, 'name', 'x')!r} "
            f"lie outside the range of its spline, {knots[0]:g} to {knots[-1]:g}. bs() goes on as "
            "a polynomial, which can run wild. ns() goes on as a straight line.",
            ExtrapolationWarning,
        )
        basis[beyond] = _b_splines(knots, spline._degree)(values[beyond])[:, -basis.shape[1] :]
    basis[np.isinf(values)] = np.nan
    return basis
