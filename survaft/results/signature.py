"""The columns that a fit uses, and how it reads new rows by them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survaft._typing import Floats, Ints
from survaft.data.sample import Sample
from survaft.data.schema import Schema
from survaft.exceptions import ExtrapolationWarning, warn
from survaft.fitting.record import Estimate
from survaft.prediction.signature import Ranges
from survaft.results.described import Described, RemovedData
from survaft.solvers.point import Point


class Signature:
    """Mixed into the results of one fit."""

    model: Described
    _point: Point
    _estimate: Estimate

    def signature(self) -> pd.DataFrame:
        """The columns in use, with ``coef`` and the ``mean`` and ``std`` of the training rows.

        After a penalty, these are the selected columns, and new data need no others. ``coef`` is in
        the units of the data. The moments use any weights, and ``std`` divides by their sum. They
        are NaN for a fit that an earlier release saved without its rows.

        Examples
        --------
        >>> import survaft as sa
        >>> genes = sa.datasets.load_nki70()
        >>> fit = sa.rank_aft("Surv(time, event) ~ .", genes).fit_regularized(0.06)
        >>> fit.signature().columns.tolist()
        ['coef', 'mean', 'std']
        >>> fit.signature().index.tolist() == fit.selected
        True
        """
        used, ranges = self._used_columns, self._ranges
        names = pd.Index(self.model.data.schema.design.columns.names, dtype=object)
        columns = {
            "coef": self._point.coef[used],
            "mean": np.nan if ranges is None else ranges.mean[:-1],
            "std": np.nan if ranges is None else ranges.std[:-1],
        }
        return pd.DataFrame(columns, names[used].tolist(), copy=True)

    @property
    def _used_columns(self) -> Ints:
        if self._estimate.penalty is None:
            return np.arange(len(self._point.coef))
        return np.flatnonzero(self._point.coef)

    @cached_property
    def _ranges(self) -> Ranges | None:
        if isinstance(self.model.data, RemovedData):
            return None
        return Ranges.of(self.model.data.sample, self._point.coef, self._used_columns)

    @cached_property
    def _schema(self) -> Schema:
        """Reads only the columns in use from new data. The design has zeros in the others."""
        schema = self.model.data.schema
        if len(self._used_columns) == len(self._point.coef):
            return schema
        return replace(schema, design=schema.design.reading_only(self._used_columns))

    def _read_sample(self, newdata: Any) -> tuple[Sample, pd.DataFrame]:
        """New rows with their outcomes, as a sample and as they were given."""
        sample, frame = self._schema.read_sample(newdata)
        self._caution_far(sample.exog)
        return sample, frame

    def _caution_far(self, exog: Floats) -> None:
        if self._ranges is None:
            return
        if message := self._ranges.caution(exog, self._point.coef, self._names_to_blame):
            warn(message, ExtrapolationWarning)

    @cached_property
    def _names_to_blame(self) -> list[str]:
        """Each column's name, or its term's where that is a spline or a polynomial."""
        design = self.model.data.schema.design
        names = list(design.columns.names)
        in_basis = design.basis_columns
        for term, at in design.columns.terms.items() if in_basis.any() else ():
            if in_basis[at].any():
                names[at] = [term] * (at.stop - at.start)
        return names
