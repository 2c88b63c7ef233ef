"""The controls that predict each of many columns: their common factors, and a few other columns.

This is the second selection of ``double.py``, and it reads no outcome. Let X be the standardized
design, with n effective rows and p columns.

The common factors are the principal components of X whose eigenvalues exceed (1 + sqrt(p / n))^2.
That is the Marchenko-Pastur edge, which the eigenvalues of independent columns just reach.

A column's neighbours come from forward selection by least squares. It goes on while some other
column's correlation with the residual exceeds 0.9 sqrt(2 log(p) / n), where the root is about the
largest of p correlations that are all noise. The factor 0.9 and the limits on the numbers of
controls are our own. benchmarks/many_columns.py measures the level of the tests that result.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh

from survaft._runtime import checkpoint
from survaft._typing import Bools, Floats, Ints
from survaft.data.sample import Sample
from survaft.data.scaling import group_sums, scale_columns

_MOST_FACTORS = 15
_EVENTS_PER_FACTOR = 8
_COLUMNS_PER_FACTOR = 20
"""Three empirical limits on the factors. Each factor removes confounding, but costs power."""
_MOST_NEIGHBOURS = 50
_ROWS_PER_NEIGHBOUR = 5
"""Two empirical limits on a column's neighbours, so that some of its variance is left to test."""
_SHARE_OF_NOISE_LEVEL = 0.9
"""An empirical margin below 1: a missed neighbour brings bias, and a needless one only variance."""
_PROBE_COLUMNS = 100
"""The design effect of clusters is an average, so it is taken from a spread of so many columns."""
_ROUNDING = 1e-9
"""An eigenvalue, or a singular value relative to the largest, is zero below this."""
_LEAST_COLUMN_NORM = 1e-7
_LEAST_RESIDUAL_NORM = 1e-6
"""Columns start with norm 1. Below these norms, a projection has left only rounding error."""


def _centred(sample: Sample) -> Floats:
    """Return the standardized design, less each stratum's weighted mean."""
    w = sample.shares
    strata = sample.strata
    x = scale_columns(sample.exog, *sample.moments())
    if strata is not None:
        x -= (group_sums(strata, w[:, None] * x) / np.bincount(strata, w)[:, None])[strata]
    return x


def _effective_rows(sample: Sample) -> float:
    """Return the number of independent rows that would measure a correlation as well as these do.

    It is Kish's effective size, less the share that the strata's means use up, over the design
    effect of any clusters. That effect is measured on products of adjacent columns.
    """
    strata_df = 0 if sample.strata is None else sample.strata.max()
    rows = float((1 - strata_df / sample.size) / (sample.shares @ (sample.shares / sample.copies)))
    p = sample.exog.shape[1]
    if sample.cluster is None or p < 2:
        return rows
    probes = np.unique(np.linspace(0, p - 1, _PROBE_COLUMNS).astype(np.intp))
    x = _centred(sample.with_columns(probes))
    products = x[:, 1:] * x[:, :-1]
    products = sample.shares[:, None] * (products - sample.shares @ products)
    clustered_variance = np.sum(sample.by_unit(products) ** 2)
    independent_variance = np.sum(sample.by_copy(products) ** 2)
    design_effect = float(clustered_variance / (independent_variance or 1.0))
    return rows / max(design_effect, 1)


def common_factors(sample: Sample, count: int | None) -> Floats:
    """The first principal components. By default, those above the Marchenko-Pastur edge.

    No few columns stand for a factor that all share. Left in, it makes the lasso take stand-ins for
    real effects, which pulls their estimates towards zero.
    """
    n, p = sample.exog.shape
    most = min(_MOST_FACTORS, sample.n_events // _EVENTS_PER_FACTOR, p // _COLUMNS_PER_FACTOR)
    most = min(most if count is None else count, n - 1, p)
    if not most:
        return np.empty((n, 0))
    x = _centred(sample) * np.sqrt(sample.shares)[:, None]
    # XX' and X'X have the same non-zero eigenvalues, so the smaller is decomposed.
    size = min(n, p)
    values, vectors = eigh(x @ x.T if n < p else x.T @ x, subset_by_index=(size - most, size - 1))
    edge = (1 + np.sqrt(p / _effective_rows(sample))) ** 2 if count is None else _ROUNDING
    vectors = vectors[:, values > edge]
    return (vectors if n < p else x @ vectors) / np.sqrt(sample.shares)[:, None]


class Neighbours:
    """Forward selection by least squares, until no correlation with the rest is above noise.

    Strata and the ``always`` columns are taken out first. The outcome plays no part.
    """

    def __init__(self, sample: Sample, always: Bools) -> None:
        self._sample = sample
        self._always = always
        x = _centred(sample) * np.sqrt(sample.shares)[:, None]
        if always.any():
            x -= x[:, always] @ np.linalg.lstsq(x[:, always], x, rcond=_ROUNDING)[0]
        lengths = np.linalg.norm(x, axis=0)
        self._columns = np.ascontiguousarray(
            (x / np.where(lengths > _LEAST_COLUMN_NORM, lengths, np.inf)).T
        )
        n_rows = _effective_rows(sample)
        n_candidates = np.count_nonzero(lengths > _LEAST_COLUMN_NORM) + always.sum()
        noise_level = np.sqrt(2 * np.log(max(n_candidates, 2)) / n_rows)
        self.threshold = _SHARE_OF_NOISE_LEVEL * noise_level
        self.most = min(int(n_rows / _ROWS_PER_NEIGHBOUR), _MOST_NEIGHBOURS, x.shape[1] - 1)

    def of(self, targets: Ints) -> list[Ints]:
        """Return the positions of each target's neighbours, in the order that they entered."""
        found = self._forward(targets)
        # An ``always`` column has been projected out of itself, so it needs a design of its own.
        for k in np.flatnonzero(self._always[targets]):
            others = self._always & (np.arange(len(self._always)) != targets[k])
            found[k] = Neighbours(self._sample, others)._forward(targets[k : k + 1])[0]
        return found

    def _forward(self, targets: Ints) -> list[Ints]:
        """Select for all the targets together, so that each step is one matrix product."""
        columns = self._columns
        active = np.arange(len(targets))  # the targets that are still taking neighbours
        resid = columns[targets]
        bases: list[Floats] = []  # for each step, the unit vector that each active target took
        chosen = np.full((len(targets), self.most), -1)
        for step in range(self.most):
            checkpoint()
            products = np.abs(resid @ columns.T)
            products[np.arange(len(active)), targets[active]] = 0
            best = products.argmax(axis=1)
            norm = np.linalg.norm(resid, axis=1)
            more = (products.max(axis=1) > self.threshold * norm) & (norm > _LEAST_RESIDUAL_NORM)
            if not more.all():
                active = active[more]
                best = best[more]
                resid = resid[more]
                bases = [basis[more] for basis in bases]
            if not len(active):
                break
            chosen[active, step] = best
            # Gram-Schmidt: make each new neighbour orthogonal to the target's earlier ones.
            new = columns[best]
            for basis in bases:
                new -= basis * np.einsum("ij,ij->i", basis, new)[:, None]
            new /= np.linalg.norm(new, axis=1, keepdims=True)
            resid = resid - new * np.einsum("ij,ij->i", new, resid)[:, None]
            bases.append(new)
        return [row[row >= 0] for row in chosen]
