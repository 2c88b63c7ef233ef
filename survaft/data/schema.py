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
    require_columns,
)
from survaft.data.design import Design
from survaft.data.expression import Expression
from survaft.data.response import evaluate_response, read_weights
from survaft.data.rows import labelled_like, outcome_columns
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
        if self.row_options["strata"] is None and column not in frame.columns:
            raise ValueError(
                "The model's strata were not a column of its data. Give those of the new data in "
                "a column named 'strata'."
            )
        require_columns(frame, [column], "the new data, which a stratified model needs")
        return column

    def read_sample(self, newdata: Any) -> tuple[Sample, pd.DataFrame]:
        """The complete rows of new data with a response, as a sample and as they were given."""
        time, event = self.time, self.event
        if time is None:
            newdata, time, event = self._with_outcomes(newdata)
        frame, keep, exog = self.new_rows(newdata)
        options = {name: c for name, c in self.row_options.items() if c and c in frame.columns}
        if "strata" in self.row_options:
            options["strata"] = self._strata_column(frame)
        outcomes = [time] if event is None else [time, event]
        require_columns(frame, [c for each in outcomes for c in each.columns], "the new data")
        needed = [*(c for each in outcomes for c in each.required), *options.values()]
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

    def _with_outcomes(self, newdata: Any) -> tuple[Any, Expression, Expression]:
        """For a model made from arrays: (time, event, exog), or a frame with those two columns."""
        if isinstance(newdata, tuple) and len(newdata) == 3:
            time, event, exog = newdata
            frame = as_frame(exog) if is_frame(exog) else array_frame(exog, self.design.sources)
            frame = labelled_like(frame, exog, [time, event])
            given = outcome_columns(time, event, frame)
            # A covariate may itself be called time or event.
            given = {f"{name} (outcome)" if name in frame else name: v for name, v in given.items()}
            first, second = map(Expression.of_column, given)
            return frame.assign(**given), first, second
        if clash := {"time", "event"}.intersection(self.design.sources):
            raise ValueError(
                f"{listing(sorted(clash))} is a covariate here. Pass the tuple (time, event, exog)."
            )
        return newdata, Expression.of_column("time"), Expression.of_column("event")
