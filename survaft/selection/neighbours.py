"""What predicts each of many columns: their common factors, and a few other columns."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh

from survaft._runtime import checkpoint
from survaft._typing import Bools, Floats, Ints
from survaft.data.sample import Sample
from survaft.data.scaling import group_sums, scale_columns

_MOST = 50
_MOST_FACTORS, _EVENTS_A_FACTOR, _COLUMNS_A_FACTOR = 15, 8, 20


def _centred(sample: Sample) -> Floats:
    w, strata = sample.shares, sample.strata
    x = scale_columns(sample.exog, *sample.moments())
    if strata is not None:
        x -= (group_sums(strata, w[:, None] * x) / np.bincount(strata, w)[:, None])[strata]
    return x


def _effective_rows(sample: Sample) -> float:
    """The independent rows that would measure a correlation between two columns as well."""
    used = 0 if sample.strata is None else sample.strata.max()
    rows = float((1 - used / sample.size) / (sample.shares @ (sample.shares / sample.copies)))
    if sample.cluster is None or (p := sample.exog.shape[1]) < 2:
        return rows
    x = _centred(sample.with_columns(np.unique(np.linspace(0, p - 1, 100).astype(np.intp))))
    products = x[:, 1:] * x[:, :-1]
    products = sample.shares[:, None] * (products - sample.shares @ products)
    together, apart = (np.sum(by(products) ** 2) for by in (sample.by_unit, sample.by_copy))
    return rows / max(float(together / (apart or 1.0)), 1)


def common_factors(sample: Sample, count: int | None) -> Floats:
    """The first principal components. By default, those above the Marchenko-Pastur edge.

    No few columns stand for a factor that all share. Left in, it makes the lasso take stand-ins for
    real effects, which pulls their estimates towards zero.
    """
    n, p = sample.exog.shape
    most = min(_MOST_FACTORS, sample.n_events // _EVENTS_A_FACTOR, p // _COLUMNS_A_FACTOR)
    if not (most := min(most if count is None else count, n - 1, p)):
        return np.empty((n, 0))
    x = _centred(sample) * np.sqrt(sample.shares)[:, None]
    size = min(n, p)
    values, vectors = eigh(x @ x.T if n < p else x.T @ x, subset_by_index=(size - most, size - 1))
    edge = (1 + np.sqrt(p / _effective_rows(sample))) ** 2 if count is None else 1e-9
    vectors = vectors[:, values > edge]
    return (vectors if n < p else x @ vectors) / np.sqrt(sample.shares)[:, None]


class Neighbours:
    """Forward selection by least squares, until no correlation with the rest is above noise.

    Strata and the ``always`` columns are taken out first. The outcome plays no part.
    """

    def __init__(self, sample: Sample, always: Bools) -> None:
        self._sample, self._always = sample, always
        x = _centred(sample) * np.sqrt(sample.shares)[:, None]
        if always.any():
            x -= x[:, always] @ np.linalg.lstsq(x[:, always], x, rcond=1e-9)[0]
        lengths = np.linalg.norm(x, axis=0)
        self._columns = np.ascontiguousarray((x / np.where(lengths > 1e-7, lengths, np.inf)).T)
        n_rows = _effective_rows(sample)
        self.threshold = 0.9 * np.sqrt(
            2 * np.log(max(np.count_nonzero(lengths > 1e-7) + always.sum(), 2)) / n_rows
        )
        self.most = min(int(n_rows / 5), _MOST, x.shape[1] - 1)

    def of(self, targets: Ints) -> list[Ints]:
        found = self._forward(targets)
        for k in np.flatnonzero(self._always[targets]):
            others = self._always & (np.arange(len(self._always)) != targets[k])
            found[k] = Neighbours(self._sample, others)._forward(targets[k : k + 1])[0]
        return found

    def _forward(self, targets: Ints) -> list[Ints]:
        """All the targets step together, so that each step is one matrix product."""
        columns, going = self._columns, np.arange(len(targets))
        resid = columns[targets]
        bases: list[Floats] = []
        chosen = np.full((len(targets), self.most), -1)
        for step in range(self.most):
            checkpoint()
            products = np.abs(resid @ columns.T)
            products[np.arange(len(going)), targets[going]] = 0
            best, length = products.argmax(axis=1), np.linalg.norm(resid, axis=1)
            more = (products.max(axis=1) > self.threshold * length) & (length > 1e-6)
            if not more.all():
                going, best, resid = going[more], best[more], resid[more]
                bases = [basis[more] for basis in bases]
            if not len(going):
                break
            chosen[going, step], new = best, columns[best]
            for basis in bases:
                new -= basis * np.einsum("ij,ij->i", basis, new)[:, None]
            new /= np.linalg.norm(new, axis=1, keepdims=True)
            resid = resid - new * np.einsum("ij,ij->i", new, resid)[:, None]
            bases.append(new)
        return [row[row >= 0] for row in chosen]
