"""Event times that come in regular clumps, as at scheduled scans or at years that people recall.

Clumps with the period P show in the periodogram |mean of exp(2 pi i t / P)| over the events. It is
near 1 if every event is near a multiple of P, and near the heaped share if only some are. A skewed
law has a large amplitude at long periods too, but that falls steadily as the period shortens. So
what counts is the rise over the least amplitude at any longer period.

This rule is our own, and its thresholds are empirical. Lower ones would find milder heaping, and
take more smooth laws for clumped. ``visit_gaps`` finds the clumps that are few or uneven.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from survaft._typing import Floats, Ints
from survaft.data.implicit import spread_rows
from survaft.data.visit_gaps import clump_centres

if TYPE_CHECKING:
    from survaft.data.sample import Sample

_MOST_EVENTS = 20_000
"""So many give the amplitude to 0.005, which is far below the least rise."""
_BINS = 4096
"""The length of the Fourier transform, which then spans 64 interquartile ranges."""
_BINS_IN_A_RANGE = 64
"""Bins in the interquartile range. The shortest period then has eight."""
_SHORTEST = 1 / 8
"""The shortest period, as a share of that range. Finer clumps hardly move an estimate."""
_LEAST_RISE = 0.15
"""Heaping of fewer events than this does no measurable harm."""
_NOISE = 3.3
"""Over the root of the events, this is a rise that a smooth law shows in under 1% of samples."""
_RAYLEIGH = 2.33
"""The normal quantile of a one-sided test at 1%."""
_LEAST_CLUMPS = 3
"""Two clumps are just a law with two humps."""
_HARMONIC = 0.6
"""A longer period is the true one if it keeps this share of the strongest peak's amplitude."""
_UNEVEN = 1.4
"""Visits are uneven if one gap is so many times another: a skipped visit doubles it."""
_REPEATED_ROWS = 3
"""With fewer events than this for each distinct time, ties are taken for repeated rows."""
_UNITS_A_PERIOD = 3
"""A period must span so many units of any rounding, or the rounding itself would pass for one."""
_WIDTHS_A_PERIOD = 2
"""It must also span so many of the recorded intervals, which already allow for finer clumps."""
_PERIOD_SLACK = 1.05
"""The smooth part of the law shifts a peak by a few percent, so the longest period has slack."""
_NEAR_A_MULTIPLE = 0.25
"""A time within this share of a period from a multiple is nearer the clump than the trough."""
_HALF_UNIT_TOLERANCE = 1e-6
"""An interval's end this near to half a unit is at it, up to rounding."""


@dataclass(frozen=True)
class Clumps:
    """Clumps of event times: their ``period`` if they are evenly spaced, else their ``centres``."""

    period: float | None = None
    centres: Floats | None = None


def find_clumps(sample: Sample) -> Clumps | None:
    """Any clumps of event times that the sample does not already allow for."""
    rows = np.flatnonzero(sample.event)
    if len(rows) > _MOST_EVENTS:
        rows = rows[spread_rows(len(rows), _MOST_EVENTS)]
    centres = clump_centres(sample, rows)
    if centres is not None:
        gaps = np.diff(centres, prepend=0)
        if gaps.max() > _UNEVEN * gaps.min():
            return Clumps(centres=centres)
    if (period := _period(sample, rows)) is not None:
        return Clumps(period)
    return None if centres is None else Clumps(float(centres[-1] / len(centres)))


def _period(sample: Sample, rows: Ints) -> float | None:
    """The period of any regular clumps among the events in ``rows``.

    Times that are all whole multiples of one unit are rounded, and not clumped, at that unit.
    """
    recorded, width = _recorded_times(sample, rows)
    times, which = np.unique(recorded, return_inverse=True)
    if len(times) < _LEAST_CLUMPS:
        return None
    copies = np.ones(len(rows)) if sample.counts is None else sample.counts[rows]
    counts = np.bincount(which, copies).astype(np.float64)
    shares = counts / counts.sum()
    # The quartiles, and the range without its outliers.
    first, lower, upper, last = times[np.searchsorted(shares.cumsum(), [0.02, 0.25, 0.75, 0.98])]
    if upper == lower:
        return None

    periods, amplitude = _periodogram(times, shares, step=(upper - lower) / _BINS_IN_A_RANGE)
    shortest = max(
        _SHORTEST * (upper - lower),
        _UNITS_A_PERIOD * np.diff(times).min(),
        _WIDTHS_A_PERIOD * width,
    )
    longest = _PERIOD_SLACK * (last - first) / (_LEAST_CLUMPS - 1)
    allowed = (periods >= shortest) & (periods <= longest)
    rise = np.where(allowed, amplitude - np.minimum.accumulate(amplitude), 0)
    peak = int(rise.argmax())
    if rise[peak] <= max(_LEAST_RISE, _NOISE / np.sqrt(_independent_events(sample, counts))):
        return None

    period = _refined(times, shares, _fundamental(times, shares, periods[peak], last - first))
    return period if _repeats(times, counts, period) else None


def _recorded_times(sample: Sample, rows: Ints) -> tuple[Floats, float]:
    """The times as they were written down, and the usual width of their intervals, if any."""
    if sample.bounds is None:
        return np.exp(sample.observed[rows]), 0.0
    ends = sample.bounds[rows, 1]
    width = float(np.median(ends - sample.bounds[rows, 0]))
    if width and abs(np.median(ends / width % 1) - 0.5) < _HALF_UNIT_TOLERANCE:
        return ends - width / 2, width  # they were rounded to the nearest unit
    return ends, width


def _periodogram(times: Floats, shares: Floats, step: float) -> tuple[Floats, Floats]:
    """Periods, from the longest down, and the amplitude at each, for times binned by ``step``."""
    bins = (np.round(times / step) % _BINS).astype(np.intp)
    amplitude = np.abs(np.fft.rfft(np.bincount(bins, shares, _BINS)))
    with np.errstate(divide="ignore"):
        periods: Floats = _BINS * step / np.arange(len(amplitude))
    return periods, amplitude


def _independent_events(sample: Sample, counts: Floats) -> float:
    """The effective number of events, given the ``counts`` at each distinct time.

    Events in one cluster may share a time, and so do the repeated rows of a resample.
    """
    n_events = min(counts.sum(), sample.n_units_with_events)
    if counts.mean() >= _REPEATED_ROWS:
        return float(n_events)
    repeats = np.minimum(counts, _REPEATED_ROWS + 1)  # a larger tie is a heap
    return float(min(n_events, counts.sum() * repeats.sum() / (repeats @ repeats)))


def _mean_phase(times: Floats, shares: Floats, period: float) -> complex:
    """The mean of exp(2 pi i t / period). It is real and positive for clumps at the multiples."""
    return complex(shares @ np.exp(2j * np.pi * times / period))


def _fundamental(times: Floats, shares: Floats, period: float, span: float) -> float:
    """Sharp clumps at every P also peak at P / 2, P / 3 and so on. This finds P from any peak."""
    strongest = abs(_mean_phase(times, shares, period))
    for multiple in range(int(span / 2 / period), 1, -1):
        # Every harmonic of the true period is strong. A skewed law's long periods alone are not.
        harmonics = (period * multiple / k for k in range(1, multiple))
        if all(_mean_phase(times, shares, each).real > _HARMONIC * strongest for each in harmonics):
            return period * multiple
    return period


def _refined(times: Floats, shares: Floats, period: float) -> float:
    """The median spacing of the times near the period's multiples, if that is where clumps lie.

    The smooth part of the law shifts the periodogram's peak by a few percent.
    """
    phase = _mean_phase(times, shares, period)
    if phase.real < abs(phase) / 2:  # the clumps are over a sixth of a period off the multiples
        return float(period)
    for _ in range(3):
        multiple = np.round(times / period)
        near = (multiple > 0) & (np.abs(times / period - multiple) < _NEAR_A_MULTIPLE)
        if not near.any():
            break
        spacings = times[near] / multiple[near]
        order = spacings.argsort()
        so_far = shares[near][order].cumsum()
        period = spacings[order][np.searchsorted(so_far, so_far[-1] / 2)]
    return float(period)


def _repeats(times: Floats, counts: Floats, period: float) -> bool:
    """Whether the clumps go on outside the two strongest, by Rayleigh's test on the other cycles.

    One or two sharp humps raise the periodogram too, but they are just the shape of a law.
    """
    turns = times / period - np.angle(_mean_phase(times, counts, period)) / (2 * np.pi)
    cycle = np.unique(np.round(turns), return_inverse=True)[1]
    parts = np.bincount(cycle, counts * np.cos(2 * np.pi * turns))
    others = parts.argsort()[:-2]
    n_events = np.bincount(cycle, counts)[others].sum()
    noise = np.sqrt(n_events / 2)
    return bool(parts[others].sum() > max(_RAYLEIGH * noise, _LEAST_RISE / 2 * n_events))
