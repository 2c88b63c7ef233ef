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


@dataclass(frozen=True)
class Question:
    which: str
    q: float = 0.5
    tau: float | None = None
    times: Floats | None = None

    @classmethod
    def checked(cls, which: str, q: Any, tau: Any, times: Any) -> Question:
        check_choice("which", which, ["linear", "median", *_BEYOND])
        for name, value, owner in [
            ("q", q, "quantile"),
            ("tau", tau, "rmst"),
            ("times", times, which if which in ("count", "hazard") else "survival"),
        ]:
            if (value is None) == (which == owner):
                raise ValueError(f"{name} goes with which={owner!r}: give both or neither.")
        return cls(
            "quantile" if which == "median" else which,
            0.5 if q is None else check_number("q", q, 0, 1),
            None if tau is None else check_time("tau", tau),
            None if times is None else check_times("times", times),
        )

    @property
    def span(self) -> tuple[float, float]:
        """The least and the largest possible answer."""
        if self.which == "linear":
            return -np.inf, np.inf
        return 0.0, 1.0 if self.which == "survival" else self.tau or np.inf

    def caution(self, count: int, conditional: bool, smooth: bool = False) -> str:
        if smooth:
            return (
                f"For {count} row{'s' * (count != 1)}, the answer lies beyond the data, where the "
                "law's tail is assumed and not measured."
            )
        also = " A row is NaN if nobody like it survives to `given`." if conditional else ""
        return f"For {count} row{'s' * (count != 1)}, {_BEYOND[self.which]}.{also}"

    def between(
        self, curves: dict[int, ResidualCurve], strata: Ints, start: Floats, resid: Floats
    ) -> tuple[Floats, Bools]:
        """Survival, counts or hazards, from each subject's log clock at its start and times."""
        values, beyond = np.full(resid.shape, np.nan), np.zeros(len(resid), dtype=bool)
        for stratum in np.intersect1d(strata, list(curves)):
            rows, curve = strata == stratum, curves[stratum]
            measure = getattr(curve, f"{self.which}_between")
            values[rows], beyond[rows] = measure(start[rows], resid[rows])
        return values, beyond

    def answer(
        self, curves: dict[int, ResidualCurve], linear: Floats, strata: Ints, given: Floats
    ) -> tuple[Floats, Bools]:
        """A row a subject, and which subjects' answers reach beyond the data."""
        values = np.full((len(linear), 1 if self.times is None else len(self.times)), np.nan)
        beyond = np.zeros(len(linear), dtype=bool)
        for stratum in np.intersect1d(strata, list(curves)):
            rows, curve = strata == stratum, curves[stratum]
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
    """One positive time. A duration becomes days."""
    if isinstance(time, (timedelta, np.timedelta64)):
        time = check_times(name, time).item()
    return check_number(name, time, 0)


def check_times(name: str, times: Any) -> Floats:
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
