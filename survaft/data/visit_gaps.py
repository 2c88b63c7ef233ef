"""Event times in clumps with empty stretches between, as at a few visits or at uneven ones.

The periodogram needs three clumps at even gaps. This rule of our own needs neither. It reads the
spacings of the event times' quantiles. A gap is a spacing many times as wide as those on both sides
of it. The times are clumped if such gaps take up much of their range. A law with two humps has a
shallow trough and no gap, and where a strong covariate makes a gap, that covariate explains it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from survaft._typing import Floats, Ints
from survaft.data.scaling import with_ones

if TYPE_CHECKING:
    from survaft.data.sample import Sample

_STEPS = 50
"""Quantiles 2% apart, so that a few events between the visits do not fill a gap."""
_EVENTS_A_STEP = 4
"""The fewest events between two quantiles. Spacings of fewer would be too noisy to compare."""
_FEWEST_STEPS = 12
"""With fewer quantiles, too few spacings have neighbours on both sides, and none is judged."""
_NEIGHBOURS = 3
"""A spacing is compared with the median of so many on each side."""
_CONTRAST = 8
"""Spacings of four events from a smooth law pass this ratio less than once in 1,000 times."""
_EMPTY = 0.3
"""The share of the range that is empty between two visits, nine of their scatters apart."""
_UNITS = 2.5
"""A gap must span so many units of any rounding, or it is only the step to the next value."""
_QUARTILES = (0.25, 0.5, 0.75)
_NARROW = 0.2
"""Visit days scatter over less than this share of the way to the last visit. A hump is wider."""
_WELL_SEEN = 0.85
"""After this share of the events, a visit may find too few of them to show."""
_EXPLAINED = 0.5
"""If covariates explain this share of which clump an event is in, the clumps are their doing."""
_MOST_COLUMNS = 20
"""More columns, or strata, are not tried as the cause of clumps: they could fit them by chance."""
_EVENTS_A_COLUMN = 5
"""With so many events for each column, chance alone explains at most about a fifth."""


def clump_centres(sample: Sample, rows: Ints) -> Floats | None:
    """The middle of each clump of the events in ``rows``, or None if there are no gaps.

    An interval fills the stretch that it covers, so visits that the data describe leave no gap.
    """
    if sample.bounds is None:
        starts = ends = np.exp(sample.observed[rows])
    else:
        starts, ends = sample.bounds[rows].T
    n_steps = min(_STEPS, min(len(rows), sample.n_units_with_events) // _EVENTS_A_STEP)
    if n_steps < _FEWEST_STEPS:
        return None
    order = ends.argsort()
    so_far = sample.copies[rows][order].cumsum()
    marks = np.searchsorted(so_far, so_far[-1] * (np.arange(n_steps) + 0.5) / n_steps)
    quantiles = ends[order][marks]
    spacings = np.diff(quantiles)
    gaps = _gaps(spacings, ends)
    if not gaps:
        return None

    cuts = quantiles[gaps] + spacings[gaps] / 2
    clump = np.searchsorted(cuts, ends)
    quartiles = np.array([np.quantile(ends[clump == k], _QUARTILES) for k in range(len(cuts) + 1)])
    centres = quartiles[:, 1]
    distances = np.diff(centres)
    # Late visits find few events, and several of them run together into one wide clump.
    is_visit = np.ptp(quartiles, axis=1) < _NARROW * np.append(distances[0], distances)
    is_visit &= np.append(True, np.array(gaps) < _WELL_SEEN * n_steps)
    n_visits = int(np.cumprod(is_visit).sum())  # those before the first clump that is no visit
    if n_visits < 2 or _is_explained(sample, rows, clump):
        return None
    # A gap is empty only if the next visit's intervals do not reach back across it.
    usual_starts = np.array([np.median(starts[clump == k]) for k in range(1, n_visits)])
    is_empty = usual_starts - centres[: n_visits - 1] > _NARROW * distances[: n_visits - 1]
    return centres[:n_visits] if is_empty.any() else None


def _gaps(spacings: Floats, times: Floats) -> list[int]:
    """Which of the quantiles' spacings are gaps. There are none unless they fill enough range."""
    # Most laws end here: their widest spacings are in a tail, which is not judged.
    inner = np.arange(_NEIGHBOURS - 1, len(spacings) - _NEIGHBOURS + 1)
    wide = inner[spacings[inner] > _CONTRAST * np.median(spacings)]
    if spacings[wide].sum() <= _EMPTY * spacings.sum():
        return []
    unit = np.diff(np.unique(times)).min()
    gaps = [k for k in wide if _stands_out(spacings, k)]
    if spacings[gaps] @ (spacings[gaps] > _UNITS * unit) <= _EMPTY * spacings.sum():
        return []
    return [k for k in gaps if k - 1 not in gaps]  # a stray quantile between two is no clump


def _stands_out(spacings: Floats, k: int) -> bool:
    """Whether the k-th spacing is many times as wide as those on both sides of it.

    A gap that a stray event splits in two has one wide neighbour, which the median ignores.
    """
    before = spacings[max(k - _NEIGHBOURS, 0) : k]
    after = spacings[k + 1 : k + 1 + _NEIGHBOURS]
    return bool(spacings[k] > _CONTRAST * max(np.median(before), np.median(after)))


def _is_explained(sample: Sample, rows: Ints, clump: Ints) -> bool:
    """Whether strata or covariates say which clump an event is in, by the R^2 of least squares."""
    target = clump - clump.mean()
    resid = target
    if sample.strata is not None and sample.strata.max() < _MOST_COLUMNS:
        stratum = np.unique(sample.strata[rows], return_inverse=True)[1]
        resid = target - (np.bincount(stratum, target) / np.bincount(stratum))[stratum]
    if sample.exog.shape[1] <= min(_MOST_COLUMNS, len(rows) / _EVENTS_A_COLUMN):
        design = with_ones(np.asarray(sample.exog[rows]))
        resid = resid - design @ np.linalg.lstsq(design, resid, rcond=None)[0]
    return bool(resid @ resid < (1 - _EXPLAINED) * (target @ target))
