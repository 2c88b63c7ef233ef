"""Each subject's own time, which runs at exp(-x(t)'b) (Robins and Tsiatis, 1992)."""

from __future__ import annotations

import numpy as np

from survaft._kernels.spans import sums_so_far
from survaft._typing import Bools, Floats, Ints


def chronological(subject: Ints, start: Floats) -> Ints:
    """The rows in order of subject, and then of time."""
    step = np.diff(subject)
    if ((step > 0) | (step == 0) & (np.diff(start) > 0)).all():
        return np.arange(len(subject))
    return np.lexsort((start, subject))


class Clock:
    """Where start-stop rows lie on that time.

    Before entry it runs as in the subject's first row, and in a gap as in the row before.

    Attributes
    ----------
    order : the rows by subject and time
    previous : each row's predecessor in its subject, or -1
    follows : whether a row starts just where that one stops
    """

    def __init__(self, span: Floats, subject: Ints | None) -> None:
        n = len(span)
        self._alone = subject is None
        self.order = np.arange(n) if subject is None else chronological(subject, span[:, 0])
        self._sorted = bool((np.diff(self.order) > 0).all())
        self._opens = np.ones(n, dtype=bool)
        if subject is not None:
            self._opens[1:] = np.diff(subject[self.order]) != 0
        start, stop = span[self.order].T
        gap = np.where(self._opens[1:], 0, np.maximum(start[1:] - stop[:-1], 0))
        # As shares of a row's stop: the time that it stands for before, in and after itself.
        self._lead, self._own = self._opens * start / stop, (stop - start) / stop
        self._whole = self._lead + self._own + np.append(gap, 0) / stop
        self.previous = self._unsorted(np.where(self._opens, -1, np.roll(self.order, 1)))
        self.follows: Bools = self._unsorted(~self._opens & (np.append(0, gap) == 0))

    def _unsorted(self, values: np.ndarray) -> np.ndarray:
        if self._sorted:
            return values
        out = np.empty_like(values)
        out[self.order] = values
        return out

    def _pieces(self, resid: Floats) -> tuple[Floats, Floats, Floats, float]:
        """In ``order``: each row's rate times its stop, and its two readings; all over exp(top)."""
        top = float(resid.max())
        pace = np.exp(np.maximum((resid if self._sorted else resid[self.order]) - top, -600))
        low = sums_so_far((pace * self._whole)[:, None], self._opens.view(np.uint8))[:, 0]
        low += pace * self._lead
        return pace, low, low + pace * self._own, top

    def read(self, resid: Floats) -> tuple[Floats, Floats]:
        """The log clock at each row's start and stop. ``resid`` is log(stop) - x'b."""
        with np.errstate(divide="ignore"):
            if self._alone:
                return resid + np.log(self._lead), resid
            _, low, high, top = self._pieces(resid)
            return self._unsorted(np.log(low) + top), self._unsorted(np.log(high) + top)

    def means(self, resid: Floats, design: Floats) -> tuple[Floats, Floats]:
        """The columns' means over the clock so far, at each row's start and stop."""
        pace, low, high, _ = self._pieces(resid)
        paced = np.multiply(design[self.order], pace[:, None], order="C")
        before = sums_so_far(paced * self._whole[:, None], self._opens.view(np.uint8))
        before += paced * self._lead[:, None]
        after = (before + paced * self._own[:, None]) / high[:, None]
        return self._unsorted(before / np.maximum(low, 1e-300)[:, None]), self._unsorted(after)

    def shared_out(self, resid: Floats, at_start: Floats, at_stop: Floats) -> Floats:
        """The transpose of ``means``: these values, each shared among the rows behind it."""
        pace, low, high, _ = self._pieces(resid)
        own = at_stop[self.order] / high
        both = own + at_start[self.order] / np.maximum(low, 1e-300)
        closes = np.append(self._opens[1:], True)[::-1].copy()
        later = sums_so_far(both[::-1, None].copy(), closes.view(np.uint8))[::-1, 0]
        return self._unsorted(pace * (self._whole * later + self._lead * both + self._own * own))
