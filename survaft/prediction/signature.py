"""Where the training rows lay in each column that a fit uses, and whether new rows lie there too.

A signature that travels to another cohort meets other units, platforms and normalizations. A model
gives a confident number for any of them, so new rows are compared with the training ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from survaft._checks import listing
from survaft._runtime import column_blocks
from survaft._typing import Floats, Ints
from survaft.data.sample import Sample

_STEP = 0.5
"""The ends of a range are rounded outwards to so many standard deviations, to be no row's value."""
_FAR = 1.0
"""A value is far outside a range if it is beyond an end by so many times the range's width.

A skewed column's next extreme is seldom so far. Half as far will do if it happens in two columns of
one row, or in the linear predictor and no single column.
"""
_MANY = 1 / 3
"""A cohort is shifted if this share of it is outside the range. A like one has under 1%."""
_COHORT = 20
"""Fewer rows than this may be a few chosen profiles, and are judged only one at a time."""


@dataclass(frozen=True)
class Ranges:
    """Of the design's columns at ``positions``, and last of the linear predictor."""

    positions: Ints
    mean: Floats
    std: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, sample: Sample, coef: Floats, positions: Ints) -> Ranges:
        blocks = (
            np.asarray(sample.exog[:, positions[block]])
            for block in column_blocks(len(sample), len(positions))
        )
        parts = [_moments_and_ends(each, sample.shares) for each in blocks]
        parts.append(_moments_and_ends((sample.exog @ coef)[:, None], sample.shares))
        return cls(positions, *np.hstack(parts))

    def caution(self, exog: Floats, coef: Floats, names: list[str]) -> str | None:
        """What to say if these rows of the design are far from the training ones."""
        if not len(exog) or not self.std[-1] > 0:
            return None
        slopes = np.abs(coef[self.positions])
        strays = np.zeros(len(exog))  # a far value counts 1, and one half as far counts 1/2
        outside = np.zeros(len(self.positions))
        is_far = np.zeros(len(self.positions), dtype=bool)
        for block in column_blocks(len(exog), len(self.positions)):
            at = np.arange(len(self.positions))[block]
            excess = self._excess(np.asarray(exog[:, self.positions[at]]), at)
            # A stray value matters only if it moves the prediction.
            matters = excess * slopes[at] > self.std[-1]
            distance = self._half_steps(excess, at) * matters
            strays += distance.sum(axis=1)
            is_far[at] = distance.any(axis=0)
            outside[at] = (excess > 0).mean(axis=0)

        last = np.array([-1])
        excess = self._excess((exog @ coef)[:, None], last)
        of_score = self._half_steps(excess, last)[:, 0]
        far_rows = (strays >= 1) | (of_score >= 1) | ((strays == 0) & (of_score > 0))
        shares = np.append(outside, np.mean(excess > 0))
        is_shifted = len(exog) >= _COHORT and shares.max() > _MANY
        if not (is_shifted or far_rows.any()):
            return None

        blamed = is_far | (outside > _MANY)
        order = np.argsort(-outside * slopes * self.std[:-1], kind="stable")
        culprits = dict.fromkeys(names[self.positions[k]] for k in order if blamed[k])
        where = listing(culprits) or "their score"
        count = int(far_rows.sum())
        which = "The new rows lie" if is_shifted else f"{count:,} of the new rows lie far"
        return (
            f"{which} outside the range of the training data in {where}, so their predictions "
            "are extrapolated. Check that the units, coding and normalization are those of "
            "training: signature() has each column's mean and standard deviation."
        )

    def _excess(self, values: Floats, at: Ints) -> Floats:
        return np.maximum(self.low[at] - values, values - self.high[at])

    def _half_steps(self, excess: Floats, at: Ints) -> Floats:
        """1 for a far value, 1/2 for one that is half as far, and else 0."""
        far = _FAR * (self.high[at] - self.low[at])
        return 0.5 * (excess > far) + 0.5 * (excess > far / 2)


def _moments_and_ends(columns: Floats, shares: Floats) -> Floats:
    """Four rows: the mean, the standard deviation, and the two rounded ends."""
    mean = np.average(columns, axis=0, weights=shares)
    std = np.sqrt(np.average((columns - mean) ** 2, axis=0, weights=shares))
    step = _STEP * np.where(std > 0, std, 1.0)
    low = mean + step * (np.ceil((columns.min(axis=0) - mean) / step) - 1)
    high = mean + step * (np.floor((columns.max(axis=0) - mean) / step) + 1)
    return np.array([mean, std, low, high])
