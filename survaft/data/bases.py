"""R's natural splines and orthogonal polynomials, as stateful transforms in patsy's manner.

patsy calls ``memorize_chunk`` and ``memorize_finish`` on the training values, and ``transform`` on
any values afterwards.

``ns`` starts from the cubic B-splines B(x) on its knots, continued along their tangents beyond the
boundary. A natural spline has no second derivative at either boundary knot. So the basis is B(x) N,
where N spans the null space of those two constraints, and comes from their QR factorization.

``poly`` has the polynomials that are orthonormal on the training values, by the recurrence

    norms[k + 1] p_{k+1}(x) = (x - centres[k]) p_k(x) - norms[k] p_{k-1}(x),

from p_{-1} = 0 and p_0 = 1 / sqrt(n). Here centres[k] is the sum of x p_k(x)^2, and norms[k + 1] is
the length of the right side. The constant p_0 is left out of the basis.
"""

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
    """Return a function that evaluates every B-spline on these knots, a column for each."""
    from scipy.interpolate import BSpline

    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)


class NaturalSpline:
    """``ns``: cubic between the boundary knots, and straight beyond them."""

    knots: Floats
    """All the knots in order, including the two at the boundary."""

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
        x = _numbers(x)
        ends = self.knots[[0, -1]]
        splines = _b_splines(np.pad(self.knots, 3, "edge"), 3)
        inside = np.clip(x, *ends)
        first = 0 if intercept else 1  # the B-splines sum to one, so one of them is the intercept
        basis = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
        straight_at_ends = np.linalg.qr(splines(ends, 2)[:, first:].T, "complete")[0][:, 2:]
        return basis[:, first:] @ straight_at_ends


class Polynomial:
    """``poly``: orthonormal on the training rows, by the three-term recurrence."""

    centres: Floats
    norms: Floats

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        x = _numbers(x)
        degree = check_count("degree", degree)
        x = x[np.isfinite(x)]
        if degree >= len(np.unique(x)):
            raise ValueError("the degree must be below the number of different values")
        self.centres = np.zeros(degree)
        self.norms = np.full(degree + 1, np.sqrt(len(x)))
        before = np.zeros(len(x))
        last = np.ones(len(x)) / self.norms[0]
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
    values = np.ravel(np.asarray(x, dtype=float))
    knots = spline._all_knots
    inside = np.clip(values, knots[0], knots[-1])
    basis = np.array(spline.transform(inside, *args, **options))
    beyond = np.isfinite(values) & (values != inside)
    if beyond.any():
        noun = "value" if beyond.sum() == 1 else "values"
        warn(
            f"{beyond.sum()} {noun} of {getattr(x, 'name', 'x')!r} "
            f"lie outside the range of its spline, {knots[0]:g} to {knots[-1]:g}. bs() goes on as "
            "a polynomial, which can run wild. ns() goes on as a straight line.",
            ExtrapolationWarning,
        )
        basis[beyond] = _b_splines(knots, spline._degree)(values[beyond])[:, -basis.shape[1] :]
    basis[np.isinf(values)] = np.nan
    return basis
