"""For each of many columns, the few others that predict it."""

from __future__ import annotations

import numpy as np

from survaft._runtime import checkpoint
from survaft._typing import Bools, Ints
from survaft.data.sample import Sample
from survaft.data.scaling import group_sums, scale_columns

_MOST = 50


class Neighbours:
    """Forward selection by least squares, until no correlation with the rest is above noise.

    Strata and the ``always`` columns are taken out first. The outcome plays no part.
    """

    def __init__(self, sample: Sample, always: Bools) -> None:
        w, strata = sample.shares, sample.strata
        x = scale_columns(sample.exog, *sample.moments())
        if strata is not None:
            x -= (group_sums(strata, w[:, None] * x) / np.bincount(strata, w)[:, None])[strata]
        x *= np.sqrt(w)[:, None]
        if always.any():
            x -= x[:, always] @ np.linalg.lstsq(x[:, always], x, rcond=1e-9)[0]
        lengths = np.linalg.norm(x, axis=0)
        self._columns = np.ascontiguousarray((x / np.where(lengths > 1e-7, lengths, np.inf)).T)
        n_rows = 1 / (w @ (w / sample.copies))
        n_rows *= 1 - (0 if strata is None else strata.max()) / sample.size
        self.threshold = 0.9 * np.sqrt(2 * np.log(max(x.shape[1], 2)) / n_rows)
        self.most = int(min(n_rows / 5, _MOST, x.shape[1] - 1))

    def of(self, targets: Ints) -> list[Ints]:
        """All the targets step together, so that each step is one matrix product."""
        columns, going = self._columns, np.arange(len(targets))
        resid, bases = columns[targets], []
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
