"""How strata and clusters divide a sample."""

from __future__ import annotations

import numpy as np

from survaft._typing import Ints
from survaft.data.sample import Sample

_SMALL_STRATUM = 32
"""Above this many cells, a pair's own variance is a small part of its stratum's."""
_MANY_BLOCKS = 30
"""A rule of thumb for the fewest effective units, by Kish's formula, that resampling needs."""


class Cells:
    """A cell is the rows of one cluster in one stratum; with no clusters, it is one row.

    Attributes
    ----------
    label : the number of each row's cell
    place : that cell's position among those of its stratum, from zero
    in_small_stratum : whether each row's stratum has few cells. With no strata, it is all False
    """

    def __init__(self, sample: Sample) -> None:
        n = len(sample)
        strata = sample.strata_or_zeros
        keys, self.label = np.unique(strata * np.int64(n) + sample.units, return_inverse=True)
        counts = np.bincount(keys // n)
        self.place = self.label - (np.cumsum(counts) - counts)[strata]
        if sample.copies_are_units:
            counts = np.bincount(strata, sample.counts)
        self.in_small_stratum = (counts <= _SMALL_STRATUM)[strata] & (sample.strata is not None)


def whole_strata(sample: Sample) -> Ints | None:
    """Each row's independent block of whole strata and clusters, if those are what to resample.

    They are if every stratum lies in one cluster, or if the blocks are many and their strata small.
    Otherwise the result is None.
    """
    if sample.strata is None:
        return None
    cells = Cells(sample)
    if not cells.place.any():
        return sample.units
    if not cells.in_small_stratum.all():
        return None
    from scipy.sparse import coo_array, csgraph

    # The blocks are the components of a graph in which each row links its cluster to its stratum.
    n = len(sample)
    links = coo_array((np.ones(n), (sample.units, n + sample.strata)))
    links.resize(links.shape[1], links.shape[1])
    blocks = csgraph.connected_components(links, directed=False)[1][sample.units]
    blocks = np.unique(blocks, return_inverse=True)[1]
    sizes = np.bincount(blocks, sample.copies)
    return blocks if sample.size**2 >= _MANY_BLOCKS * (sizes @ sizes) else None
