"""Each subject's own time, which runs at exp(-x(t)'b) (Robins and Tsiatis, 1992).

With covariates x(t) that change, the model says that a subject's clock

    U(t) = integral from 0 to t of exp(-x(s)'b) ds

reads, at the event, a time whose law is free of the covariates. If x is constant, log U(t) is the
usual residual, log(t) - x'b.

Row k of a subject holds x_k on (start_k, stop_k]. The covariates are not seen before entry or in a
gap between rows, so a convention is needed: the first row's hold before entry, and a row's hold
until the next one starts. With resid_k = log(stop_k) - x_k'b, and lengths as shares of stop_k,

    pace_k  = exp(resid_k)                 the clock's rate, times stop_k
    lead_k  = start_k / stop_k             in a subject's first row, and otherwise 0
    own_k   = (stop_k - start_k) / stop_k
    whole_k = lead_k + own_k + (the gap after row k) / stop_k

the clock's readings at the row's two ends are

    low_k  = U(start_k) = sum over the subject's earlier rows j of pace_j whole_j + pace_k lead_k
    high_k = U(stop_k)  = low_k + pace_k own_k.

``read`` gives their logarithms. The gradient of log U(t) in b is minus the mean of x over the clock
so far, which is the same sum with each pace_j multiplied by x_j, over U(t). ``means`` gives those
means, and ``shared_out`` applies the transpose of that linear map of the design.
"""

from __future__ import annotations

import numpy as np

from survaft._kernels.spans import sums_so_far
from survaft._typing import Bools, Floats, Ints

_LEAST_LOG_PACE = -600
"""The floor of a log pace, relative to the largest. exp underflows to zero below about -745."""
_TINY = 1e-300
"""The floor of a divisor. The clock reads zero at a start of zero, and its means are then zero."""


def chronological(subject: Ints, start: Floats) -> Ints:
    """Return the positions that sort the rows by subject, and then by start."""
    step = np.diff(subject)
    if ((step > 0) | (step == 0) & (np.diff(start) > 0)).all():
        return np.arange(len(subject))
    return np.lexsort((start, subject))


class Clock:
    """Where start-stop rows lie on their subjects' clocks.

    Attributes
    ----------
    order : the positions that sort the rows by subject and time
    previous : each row's predecessor in its subject, or -1
    follows : whether a row starts just where its predecessor stops
    """

    def __init__(self, span: Floats, subject: Ints | None) -> None:
        n = len(span)
        self._alone = subject is None
        self.order = np.arange(n) if subject is None else chronological(subject, span[:, 0])
        self._sorted = bool((np.diff(self.order) > 0).all())
        # The private arrays are in ``order``. This one marks each subject's first row.
        self._opens = np.ones(n, dtype=bool)
        if subject is not None:
            self._opens[1:] = np.diff(subject[self.order]) != 0
        start, stop = span[self.order].T
        gap = np.where(self._opens[1:], 0, np.maximum(start[1:] - stop[:-1], 0))
        # As shares of a row's stop: the time that it stands for before, in and after itself.
        self._lead = self._opens * start / stop
        self._own = (stop - start) / stop
        self._whole = self._lead + self._own + np.append(gap, 0) / stop
        self.previous = self._unsorted(np.where(self._opens, -1, np.roll(self.order, 1)))
        self.follows: Bools = self._unsorted(~self._opens & (np.append(0, gap) == 0))

    def _unsorted(self, values: np.ndarray) -> np.ndarray:
        """Put values that are in ``order`` back into the order of the rows."""
        if self._sorted:
            return values
        out = np.empty_like(values)
        out[self.order] = values
        return out

    def _pieces(self, resid: Floats) -> tuple[Floats, Floats, Floats, float]:
        """Return pace, low and high in ``order``, each over exp(top), and then top.

        ``top`` is the largest residual, so that no exponential overflows.
        """
        top = float(resid.max())
        ordered = resid if self._sorted else resid[self.order]
        pace = np.exp(np.maximum(ordered - top, _LEAST_LOG_PACE))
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
        return self._unsorted(before / np.maximum(low, _TINY)[:, None]), self._unsorted(after)

    def shared_out(self, resid: Floats, at_start: Floats, at_stop: Floats) -> Floats:
        """Apply the transpose of ``means`` to values at each row's start and stop.

        Each value is shared among the subject's rows so far, in proportion to their time on the
        clock. For any design X with means (A, B), the result r has r'X = at_start'A + at_stop'B.
        """
        pace, low, high, _ = self._pieces(resid)
        own = at_stop[self.order] / high
        both = own + at_start[self.order] / np.maximum(low, _TINY)
        # Summing backwards from each subject's last row gives the totals over its later rows.
        closes = np.append(self._opens[1:], True)[::-1].copy()
        later = sums_so_far(both[::-1, None].copy(), closes.view(np.uint8))[::-1, 0]
        return self._unsorted(pace * (self._whole * later + self._lead * both + self._own * own))
