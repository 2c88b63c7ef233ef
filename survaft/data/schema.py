"""How rows become a design and a response, in training and afterwards."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survaft._checks import listing
from survaft._typing import Bools, Floats, Ints
from survaft.data.columns import (
    array_frame,
    as_frame,
    is_frame,
    require_columns,
)
from survaft.data.design import Design
from survaft.data.exports import decoded, tidy_frame
from survaft.data.expression import Expression, bytes_columns
from survaft.data.intervals import Rounding, says_nothing
from survaft.data.outcome_checks import new_outcome_notes
from survaft.data.response import evaluated, make_sample, response_of, row_weights
from survaft.data.row_terms import RowTerm
from survaft.data.rows import labelled_like, outcome_columns
from survaft.data.sample import Sample
from survaft.data.sparse import SparseColumns, stays_sparse
from survaft.exceptions import ModelWarning, warn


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
    """The weights, offset, clusters, strata, starts and so on in use, with their columns if any."""
    strata_levels: tuple[Any, ...] = ()
    row_terms: dict[str, RowTerm] | None = None
    """Those of the options that are worked out from columns."""
    notes: tuple[str, ...] = ()
    """Cautions about the formula."""
    recurrent: bool = False
    right: Expression | None = None
    """For intervals: the right end. ``time`` is then the left."""
    rounding: Rounding | None = None
    event_coding: str | None = None
    """Which values of its column were read as the event, in words."""

    @property
    def benefit(self) -> str:
        return "that events come more slowly" if self.recurrent else "longer survival"

    @property
    def law_option(self) -> str:
        """The row option whose groups each have a curve."""
        return "margin" if "margin" in self.row_options else "strata"

    def _takes_sparse(self, exog: Any) -> bool:
        as_given = self.formula is None and self.design.all_sources == self.design.columns.names
        return stays_sparse(exog) and as_given and not any(self.row_options.values())

    def new_rows(self, newdata: Any) -> tuple[pd.DataFrame, Bools, Floats]:
        """New data as a frame, which of its rows are complete, and their design matrix."""
        design = self.design
        if self._takes_sparse(newdata):
            matrix = SparseColumns.of(newdata, design.all_sources)
            complete = ~np.isnan(matrix.row_numbers()[:, 0])
            exog: Any = matrix if complete.all() else matrix[complete]
            return pd.DataFrame(index=pd.RangeIndex(len(matrix))), complete, exog
        is_row = isinstance(newdata, pd.Series) and set(design.sources) <= set(newdata.index)
        if is_row and (design.sources or self.formula is not None):
            newdata = newdata.to_frame().T.infer_objects()
        if is_frame(newdata):
            frame = as_frame(newdata, "newdata")
        elif self.formula is None:
            frame = array_frame(newdata, design.all_sources)
        else:
            raise ValueError("A model made from a formula needs its new data as a data frame.")
        require_columns(frame, design.sources, "the new data", design.all_sources)
        frame = self._tidy(frame)
        design.check_row_wise()
        complete = ~frame[design.required].isna().to_numpy().any(axis=1)
        if not complete.any():
            return frame, complete, np.empty((0, len(design.columns.names)))
        return frame, complete, design.build(frame if complete.all() else frame[complete])

    def _tidy(self, frame: pd.DataFrame) -> pd.DataFrame:
        """New data with the columns that the model reads made as they were in training."""
        expressions = [each for each in (self.time, self.event, self.right) if each is not None]
        expressions += [factor.expression for factor in self.design.factors.values()]
        expressions += [part for term in (self.row_terms or {}).values() for part in term.parts]
        names = [*self.design.sources, *(c for each in expressions for c in each.columns)]
        names += [column for option in self.row_options for column in self.row_columns(option)]
        return tidy_frame(frame, names, bytes_columns(expressions))

    def row_columns(self, name: str) -> list[str]:
        """The columns of new data that give one of the ``row_options``."""
        term = (self.row_terms or {}).get(name)
        return term.columns if term else [self.row_options[name] or name]

    def row_values(self, frame: pd.DataFrame, name: str) -> pd.Series:
        """One of the ``row_options``, for new rows."""
        term, columns = (self.row_terms or {}).get(name), self.row_columns(name)
        unnamed = term is None and self.row_options[name] is None
        if unnamed and (name not in frame.columns or name in self.design.all_sources):
            raise ValueError(
                f"The model's {name} did not come from a column of its data. Give the new data a "
                f"column named {name!r}{', or pass offset=' * (name == 'offset')}."
            )
        require_columns(frame, columns, f"the new data, which the model's {name} must come from")
        if term is not None and not term.row_wise:
            raise ValueError(
                f"{name}({term.text}) depends on the other rows, so it would mean something else "
                "on new data. Make it a column, and fit again."
            )
        return term.read(frame) if term else frame[columns[0]]

    def strata_of(self, frame: pd.DataFrame) -> Ints | None:
        """Each row's stratum as coded in training, or -1 if it is missing."""
        if self.law_option not in self.row_options:
            return None
        if not self.strata_levels:
            raise ValueError(
                "The strata are so small that their labels identify subjects, so remove_data=True "
                "removed them. Such a file gives the linear predictor, and no survival curves."
            )
        labels = self.row_values(frame, self.law_option)
        known, asked = (
            pd.Index([decoded(label) for label in each], dtype=object, tupleize_cols=False)
            for each in (self.strata_levels, labels)
        )
        codes = known.get_indexer(asked)
        unseen = (codes < 0) & labels.notna().to_numpy()
        if unseen.any():
            raise ValueError(
                f"{listing(self.row_columns(self.law_option))} has the stratum "
                f"{listing(labels[unseen].unique())}, but the model knows only "
                f"{listing(self.strata_levels, 10)}. Recode or drop these rows."
            )
        return codes

    def read_sample(self, newdata: Any) -> tuple[Sample, pd.DataFrame]:
        """The complete rows of new data with a response, as a sample and as they were given."""
        if isinstance(newdata, tuple) and len(newdata) == 3 and self._takes_sparse(newdata[2]):
            matrix = SparseColumns.of(newdata[2], self.design.all_sources)
            narrow = replace(self, design=Design.of_numbers(["row"]))
            sample, frame = narrow.read_sample((*newdata[:2], matrix.row_numbers()))
            return replace(sample, exog=matrix[sample.exog[:, 0].astype(np.intp)]), frame
        time, event = self.time, self.event
        if time is None:
            newdata, time, event = self._with_outcomes(newdata)
        other = (self.right if self.time else event) if self.right else None
        frame, keep, exog = self.new_rows(newdata)
        given = {
            name: self.row_values(frame, name)
            for name, column in self.row_options.items()
            if name in ("strata", "offset", "entry")
            or (
                (column or name in (self.row_terms or ()))
                and frame.columns.isin(self.row_columns(name)).any()
            )
        }
        outcomes = [each for each in (time, event, other) if each is not None]
        require_columns(frame, [c for each in outcomes for c in each.columns], "the new data")
        ends = [] if other is None else [evaluated(each, frame) for each in (time, other)]
        needed = frame[[c for each in outcomes for c in each.required]]
        usable = keep & ~(says_nothing(*ends) if ends else needed.isna().any(axis=1).to_numpy())
        if event is not None and not ends:
            for note in new_outcome_notes(time, event, frame, has_gaps=not usable.all()):
                warn(f"In the new data: {note}", ModelWarning)
        for values in given.values():
            usable &= values.notna().to_numpy()
        weights = row_weights(given, usable)
        if not (usable := weights > 0).any():
            raise ValueError("The new data have no complete rows.")
        frame, given = frame[usable], {name: values[usable] for name, values in given.items()}
        response = response_of(
            time, event, [end[usable] for end in ends], self.rounding, frame, given
        )
        return make_sample(response, exog[usable[keep]], weights[usable], given), frame

    def _with_outcomes(self, newdata: Any) -> tuple[Any, Expression, Expression]:
        """For a model made from arrays: (time, event, exog), or a frame with those two columns."""
        if isinstance(newdata, tuple) and len(newdata) == 3:
            time, event, exog = newdata
            names = self.design.all_sources
            frame = as_frame(exog) if is_frame(exog) else array_frame(exog, names)
            frame = labelled_like(frame, exog, [time, event])
            given = outcome_columns(time, event, frame)
            # A covariate may itself be called time or event.
            given = {f"{name} (outcome)" if name in frame else name: v for name, v in given.items()}
            first, second = map(Expression.of_column, given)
            return frame.assign(**given), first, second
        if clash := {"time", "event"}.intersection(self.design.all_sources):
            raise ValueError(
                f"{listing(sorted(clash))} is a covariate here. Pass the tuple (time, event, exog)."
            )
        names = ["left", "right"] if self.right else ["time", "event"]
        return newdata, Expression.of_column(names[0]), Expression.of_column(names[1])
