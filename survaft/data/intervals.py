"""Times that are known only within limits: intervals, and rounded values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import check_choice, check_number
from survaft._typing import Bools, Floats
from survaft.data.columns import as_durations, describe_rows

_BELOW = {"up": 1.0, "down": 0.0, "nearest": 0.5, "visit": 1.0}
"""For each way of rounding, the share of an interval that lies below the recorded time."""


@dataclass(frozen=True)
class Upper:
    """Right ends, handed to a constructor in place of the events."""

    values: Any


@dataclass(frozen=True)
class Rounding:
    resolution: float
    direction: str
    last: float = np.inf
    """The largest time if any row is censored there, or else -1. Infinite until learnt."""
    n_last: int = 0
    """The rows with an event at that time."""

    @classmethod
    def checked(cls, resolution: Any, direction: str | None) -> Rounding | None:
        if resolution is None:
            if direction is not None:
                raise ValueError("rounding needs a resolution: the unit of the rounded times.")
            return None
        if isinstance(resolution, (timedelta, np.timedelta64)):
            resolution = pd.Timedelta(resolution) / pd.Timedelta(days=1)
        check_choice("rounding", direction or "up", _BELOW)
        return cls(check_number("resolution", resolution, 0), direction or "up")

    @property
    def description(self) -> str:
        if self.direction == "visit":
            return f"visits, every {self.resolution:g}"
        return f"{self.direction}, to {self.resolution:g}"

    def learnt(self, times: Floats, events: Bools) -> Rounding:
        if self.direction == "visit":
            return self._checked_visits(times, events)
        gaps = np.diff(np.unique(times))
        if len(gaps) and np.median(gaps) < 0.5 * self.resolution:
            raise ValueError(
                f"The times are not rounded to {self.resolution:g}: their values are about "
                f"{np.median(gaps):.3g} apart. Give resolution in the unit of the times."
            )
        final = events[times == times.max()]
        if final.all() or times.min() == times.max():
            return replace(self, last=-1.0)
        if len(gaps) == 1 or times.max() <= _BELOW[self.direction] * self.resolution:
            raise ValueError(
                "The times have too few values to show a time ratio, since follow-up may have "
                "closed anywhere in the last unit. If you know where, use Interval(left, right)."
            )
        return replace(self, last=float(times.max()), n_last=int(final.sum()))

    def _checked_visits(self, times: Floats, events: Bools) -> Rounding:
        """Visits fall on any day, so their times need not be multiples of the resolution."""
        if not times.all():
            raise ValueError(
                "With rounding='visit', a time of zero says nothing about survival after it. Drop "
                "the rows whose time is zero."
            )
        if events.any() and times[events].max() <= self.resolution:
            raise ValueError(
                f"Every event is within the first {self.resolution:g}, so the visits cannot be "
                "that far apart. Give resolution in the unit of the times."
            )
        return replace(self, last=-1.0)

    def read(self, times: Floats, events: Bools) -> tuple[Floats, Bools]:
        """The intervals, and the events. A censoring is rounded too, and so has an interval.

        Follow-up may have closed anywhere in the last unit, and a wrong guess biases the fit. So
        its rows say only that they reached it.
        """
        low = times - _BELOW[self.direction] * self.resolution
        if self.direction == "visit":  # a censored row was seen to be free of the event
            left = np.where(events, np.maximum(low, 0), times)
            return np.column_stack([left, np.where(events, times, np.inf)]), events
        if self.direction == "up":
            low = np.maximum(low, 0)
        high = np.where(closed := times == self.last, np.inf, low + self.resolution)
        low[low < 1e-9 * self.resolution] = 0
        return np.column_stack([low, high]), events & ~closed


def says_nothing(left: pd.Series, right: pd.Series) -> Bools:
    """The rows with both ends open. They count as missing."""
    low, high = as_durations(left, "The left end")[0], as_durations(right, "The right end")[0]
    open_left = np.isnan(low) | (low == 0) | (low == -np.inf)
    return np.asarray(open_left & (np.isnan(high) | (high == np.inf)))


def read_bounds(left: pd.Series, right: pd.Series) -> tuple[Floats, str | None]:
    (low, unit), (high, other) = (
        as_durations(left, "The left end"),
        as_durations(right, "The right end"),
    )
    low = np.where(np.isnan(low) | (low == -np.inf), 0, low)
    high = np.where(np.isnan(high), np.inf, high)
    for bad, fault, remedy in [
        ((low < 0) | (high < 0), "has a negative end", "Write an open end as missing."),
        (low > high, "is reversed", "The left end comes first, and an open right end is missing."),
        ((high == 0) | (low == np.inf), "is empty", "Give the visit by which the event was seen."),
    ]:
        if bad.any():
            raise ValueError(f"The interval {fault} in {describe_rows(left.index, bad)}. {remedy}")
    return np.column_stack([low, high]), unit or other


def after_entry(bounds: Floats, entry: pd.Series) -> Floats:
    """A subject had no event before it entered."""
    start = as_durations(entry, "The start")[0]
    if (bad := bounds[:, 1] <= start).any():
        raise ValueError(f"The event is not after the start in {describe_rows(entry.index, bad)}.")
    return np.column_stack([np.maximum(bounds[:, 0], start), bounds[:, 1]])


def middles(bounds: Floats) -> Floats:
    """A time that stands for each row, in residuals and as a start."""
    return np.where(bounds[:, 1] < np.inf, bounds.sum(axis=1) / 2, bounds[:, 0])
