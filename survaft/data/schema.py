"""How rows become a design and a response, in training and afterwards."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import listing
from survaft._typing import Bools, Floats, Ints
from survaft.data.columns import (
    array_frame,
    as_frame,
    is_frame,
    label_codes,
    per_row,
    require_columns,
)
from survaft.data.design import Design
from survaft.data.expression import Expression
from survaft.data.response import evaluate_response, read_weights
from survaft.data.sample import Sample


@dataclass(frozen=True)
class Schema:
    """How rows become a design and a response. It holds none of the rows."""

    design: Design
    formula: str | None
    response_name: str
    time: Expression | None
    event: Expression | None
    time_unit: str | None
    drops_intercept: bool
    row_options: dict[str, str | None]
    """The weights, clusters and strata in use, each with its column's name if it has one."""
    strata_levels: tuple[Any, ...] = ()

    def new_rows(self, newdata: Any) -> tuple[pd.DataFrame, Bools, Floats]:
        """New data as a frame, which of its rows are complete, and their design matrix."""
        design = self.design
        if isinstance(newdata, pd.Series) and set(design.sources) <= set(newdata.index):
            newdata = newdata.to_frame().T.infer_objects()
        if is_frame(newdata):
            frame = as_frame(newdata, "newdata")
        elif self.formula is None:
            frame = array_frame(newdata, design.sources)
        else:
            raise ValueError("A model made from a formula needs its new data as a data frame.")
        require_columns(frame, design.sources, "the new data")
        design.check_row_wise()
        complete = ~frame[design.required].isna().to_numpy().any(axis=1)
        if not complete.any():
            return frame, complete, np.empty((0, len(design.columns.names)))
        return frame, complete, design.build(frame if complete.all() else frame[complete])

    def strata_of(self, frame: pd.DataFrame) -> Ints | None:
        """Each row's stratum as coded in training, or -1 if it is missing."""
        if "strata" not in self.row_options:
            return None
        column = self._strata_column(frame)
        codes = pd.Index(self.strata_levels).get_indexer(frame[column].astype(object))
        unseen = (codes < 0) & frame[column].notna().to_numpy()
        if unseen.any():
            raise ValueError(
                f"{column!r} has the stratum {listing(frame[column][unseen].unique())}, but the "
                f"model knows only {listing(self.strata_levels, 10)}. Recode or drop these rows."
            )
        return codes

    def _strata_column(self, frame: pd.DataFrame) -> str:
        column = self.row_options["strata"] or "strata"
        require_columns(frame, [column], "the new data, which a stratified model needs")
        return column

    def read_sample(self, newdata: Any) -> tuple[Sample, pd.DataFrame]:
        """The complete rows of new data with a response, as a sample and as they were given."""
        if isinstance(newdata, tuple) and self.formula is None and len(newdata) == 3:
            time, event, exog = newdata
            frame = as_frame(exog) if is_frame(exog) else array_frame(exog, self.design.sources)
            newdata = frame.assign(
                time=per_row(time, frame, "time"), event=per_row(event, frame, "event")
            )
        frame, keep, exog = self.new_rows(newdata)
        time = self.time or Expression.of_column("time")
        event = self.event if self.time else Expression.of_column("event")
        options = {name: c for name, c in self.row_options.items() if c and c in frame.columns}
        if "strata" in self.row_options:
            options["strata"] = self._strata_column(frame)
        needed = [*time.columns, *(event.columns if event else ()), *options.values()]
        require_columns(frame, needed, "the new data")
        usable = ~frame[needed].isna().to_numpy().any(axis=1)
        weights = np.ones(len(frame))
        if "weights" in options:
            weights[usable] = read_weights(frame[options["weights"]][usable])
        usable &= keep & (weights > 0)
        if not usable.any():
            raise ValueError("The new data have no complete rows.")
        frame = frame[usable]
        times, events, _ = evaluate_response(time, event, frame)
        labels = label_codes({name: frame[column] for name, column in options.items()})
        return Sample(np.log(times), events, exog[usable[keep]], weights[usable], **labels), frame
