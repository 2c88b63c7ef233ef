"""A request for predictions, which can be put to a fit and to each of its resamples."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import check_choice, check_number
from survaft._typing import Bools, Floats, Ints
from survaft.prediction.curve import ResidualCurve

_BEYOND = {
    "survival": "times lie beyond the last residual, where the curve is held at its last value",
    "count": "times lie beyond the longest follow-up, so the count is only a lower limit",
    "hazard": "",
    "quantile": "the data do not reach this quantile, so it is NaN. Try a lower one, or 'rmst'",
    "mean": "the curve does not reach zero, so the mean is only a lower limit. Try 'rmst'",
    "rmst": "tau lies beyond the last residual, where the curve is held at its last value",
}
"""For each kind of question, what a warning says of an answer that reaches beyond the data."""


@dataclass(frozen=True)
class Question:
    """What to predict.

    ``which`` is the kind of answer. A quantile has the share ``q``, a restricted mean the horizon
    ``tau``, and survival, counts and hazards have ``times``.
    """

    which: str
    q: float = 0.5
    tau: float | None = None
    times: Floats | None = None

    @classmethod
    def checked(cls, which: str, q: Any, tau: Any, times: Any) -> Question:
        """Build a question from a user's arguments, refusing any that do not go with ``which``."""
        check_choice("which", which, ["linear", "median", *_BEYOND])
        for name, value, owner in [
            ("q", q, "quantile"),
            ("tau", tau, "rmst"),
            ("times", times, which if which in ("count", "hazard") else "survival"),
        ]:
            if (value is None) == (which == owner):
                raise ValueError(f"{name} goes with which={owner!r}: give both or neither.")
        return cls(
            which="quantile" if which == "median" else which,
            q=0.5 if q is None else check_number("q", q, 0, 1),
            tau=None if tau is None else check_time("tau", tau),
            times=None if times is None else check_times("times", times),
        )

    @property
    def span(self) -> tuple[float, float]:
        """The least and the largest possible answer."""
        if self.which == "linear":
            return -np.inf, np.inf
        if self.which == "survival":
            return 0.0, 1.0
        return 0.0, self.tau or np.inf

    def caution(self, count: int, conditional: bool, smooth: bool = False) -> str:
        """The warning for ``count`` rows whose answers reach beyond the data.

        They are ``conditional`` if a time survived was given, and ``smooth`` if the law is smooth.
        """
        rows = f"{count} row" if count == 1 else f"{count} rows"
        if smooth:
            return (
                f"For {rows}, the answer lies beyond the data, where the law's tail is assumed and "
                "not measured."
            )
        also = " A row is NaN if nobody like it survives to `given`." if conditional else ""
        return f"For {rows}, {_BEYOND[self.which]}.{also}"

    def between(
        self, curves: dict[int, ResidualCurve], strata: Ints, start: Floats, resid: Floats
    ) -> tuple[Floats, Bools]:
        """Survival, counts or hazards, from each subject's log clock at its start and times."""
        values = np.full(resid.shape, np.nan)
        beyond = np.zeros(len(resid), dtype=bool)
        for stratum in np.intersect1d(strata, list(curves)):
            rows = strata == stratum
            # One of survival_between, count_between and hazard_between.
            measure = getattr(curves[stratum], f"{self.which}_between")
            values[rows], beyond[rows] = measure(start[rows], resid[rows])
        return values, beyond

    def answer(
        self, curves: dict[int, ResidualCurve], linear: Floats, strata: Ints, given: Floats
    ) -> tuple[Floats, Bools]:
        """The answers, with a row for each subject, and a mask of those that reach beyond the data.

        This serves survival, quantiles and means, for covariates that do not change.
        """
        values = np.full((len(linear), 1 if self.times is None else len(self.times)), np.nan)
        beyond = np.zeros(len(linear), dtype=bool)
        for stratum in np.intersect1d(strata, list(curves)):
            rows = strata == stratum
            curve = curves[stratum]
            if self.times is not None:
                values[rows], beyond[rows] = curve.survival_at(
                    linear[rows], given[rows], self.times
                )
            elif self.which == "quantile":
                values[rows, 0], beyond[rows] = curve.quantile(linear[rows], given[rows], self.q)
            else:
                values[rows, 0], beyond[rows] = curve.restricted_mean(
                    linear[rows], given[rows], self.tau
                )
        return values, beyond


def check_time(name: str, time: Any) -> float:
    """Check one positive time, and return it as a number. A duration becomes days."""
    if isinstance(time, (timedelta, np.timedelta64)):
        time = check_times(name, time).item()
    return check_number(name, time, 0)


def check_times(name: str, times: Any) -> Floats:
    """Check times that are finite and at least zero, and return a vector. Durations become days."""
    values = np.atleast_1d(np.asarray(times))
    if pd.api.types.infer_dtype(values.ravel()) in ("timedelta", "timedelta64"):
        try:
            values = pd.to_timedelta(values).to_numpy()
        except (ValueError, TypeError):
            raise ValueError(f"{name} must be a fixed duration, not months or years.") from None
        values = values / np.timedelta64(1, "D")
    if (
        values.dtype.kind not in "iuf"
        or values.ndim != 1
        or not (np.isfinite(values) & (values >= 0)).all()
    ):
        raise ValueError(f"{name} must be finite numbers, at least zero, in the unit of the data.")
    return values.astype(float)
