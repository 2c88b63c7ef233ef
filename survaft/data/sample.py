"""The validated arrays that estimators work on."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from survaft._typing import Bools, Floats, Ints
from survaft.data.clock import Clock
from survaft.data.implicit import PilotWhitening
from survaft.data.scaling import column_moments, counted_quantiles, group_sums
from survaft.data.support import FollowUp


@dataclass(frozen=True)
class Sample:
    """Complete rows with finite values and positive weights. Labels are integer codes."""

    log_time: Floats
    """The response: less the offset, if there is one."""
    event: Bools
    exog: Floats
    weights: Floats
    cluster: Ints | None = None
    strata: Ints | None = None
    counts: Floats | None = None
    """The copies that each row stands for. Its weight is the sum of theirs."""
    offset: Floats | None = None
    recorded: Floats | None = None
    """With an offset, the log times as they were: adding it back would break their ties."""
    span: Floats | None = None
    """Each row is at risk on (start, stop]. None if all are from zero, and are whole subjects."""
    subject: Ints | None = None
    """None if no subject has several rows. Otherwise there are clusters, of whole subjects."""
    bounds: Floats | None = None
    """The (left, right] of each event, or of a rounded censoring. ``log_time`` lies in it."""
    margin: Ints | None = None
    """Groups with error laws of their own, which are still compared with each other."""
    visit: Ints | None = None
    """Each row's place in its cluster."""

    def __len__(self) -> int:
        return len(self.event)

    @cached_property
    def size(self) -> int:
        """The number of rows, with every copy counted."""
        return len(self) if self.counts is None else round(self.counts.sum())

    @cached_property
    def n_events(self) -> int:
        if self.counts is None:
            return int(np.count_nonzero(self.event))
        return round(self.counts[self.event].sum())

    @property
    def copies(self) -> Floats:
        return np.ones(len(self)) if self.counts is None else self.counts

    @property
    def own_weights(self) -> Floats:
        """The weight of one copy."""
        return self.weights if self.counts is None else self.weights / self.counts

    @cached_property
    def shares(self) -> Floats:
        """The weights, scaled to sum to one."""
        shares = self.weights / self.weights.sum()
        shares.flags.writeable = False
        return shares

    @cached_property
    def signed_shares(self) -> Floats:
        """Negated for events, so that a kernel finds both in one place."""
        return np.where(self.event, -1 / (total := self.weights.sum()), 1 / total) * self.weights

    @property
    def observed(self) -> Floats:
        """The log times."""
        return self.log_time if self.recorded is None else self.recorded

    def with_offset(self, linear: Floats) -> Floats:
        return linear if self.offset is None else linear + self.offset

    @property
    def units(self) -> Ints:
        """Each row's cluster, numbered from zero, or else its own number."""
        if self.cluster is None:
            return np.arange(len(self))
        return np.unique(self.cluster, return_inverse=True)[1]

    @property
    def copies_are_units(self) -> bool:
        """Whether a row stands for several independent ones. In a cluster, they are not."""
        return self.counts is not None and self.cluster is None

    @cached_property
    def n_units(self) -> int:
        return self.size if self.cluster is None else len(np.unique(self.cluster))

    @cached_property
    def effective_units(self) -> float:
        """The number of equal clusters that these are worth, by Kish's formula on their sizes.

        A cluster's size is the weight of its subjects, however many rows each has.
        """
        weights = self.weights if self.subject is None else self.weights * (self.clock.previous < 0)
        sizes = self.by_unit(weights / weights.sum())
        return float(1 / (sizes @ sizes))

    @property
    def n_units_with_events(self) -> int:
        return self.n_events if self.cluster is None else len(np.unique(self.cluster[self.event]))

    @cached_property
    def n_subjects(self) -> int:
        return self.size if self.subject is None else int(np.sum(self.clock.previous < 0))

    @property
    def rows_a_subject(self) -> float:
        """On average, by weight."""
        return (
            1.0 if self.subject is None else 1 / float(self.shares[self.clock.previous < 0].sum())
        )

    @cached_property
    def recurrent(self) -> bool:
        """Whether any subject is followed beyond an event."""
        if self.subject is None:
            return False
        return bool(self.event[self.clock.previous[self.clock.previous >= 0]].any())

    @property
    def is_clustered(self) -> bool:
        """Whether events depend on each other. A subject's rows that lead to one event do not."""
        return self.n_units < self.n_subjects or self.recurrent

    @cached_property
    def is_simple(self) -> bool:
        """Whether the subjects are independent and of equal weight."""
        weights = self.own_weights
        return not self.is_clustered and bool(weights.max() <= weights.min() * (1 + 1e-12))

    @cached_property
    def clock(self) -> Clock:
        assert self.span is not None
        return Clock(self.span, self.subject)

    def on_clock(self, resid: Floats) -> Sample:
        """With residuals as the response, and rows that can be taken apart from their subjects."""
        rest = replace(self, exog=self.exog[:, :0], offset=None, recorded=None, subject=None)
        if self.span is None:
            return replace(rest, log_time=resid)
        low, high = self.clock.read(resid)
        span = np.column_stack([np.exp(low - high), np.ones(len(self))])
        return replace(rest, log_time=high, span=span)

    @property
    def log_entry(self) -> Floats:
        """On the scale of ``observed``."""
        if self.span is None:
            return np.full(len(self), -np.inf)
        with np.errstate(divide="ignore"):
            return self.observed + np.log(self.span[:, 0] / self.span[:, 1])

    @property
    def merged(self) -> Sample:
        """With a subject's rows joined where nothing changes, so that cuts cannot affect a fit."""
        return self if self.span is None else self.merging[0]

    @cached_property
    def merging(self) -> tuple[Sample, Ints]:
        """That sample, and the position here of the last part of each of its rows."""
        assert self.span is not None
        order, previous = self.clock.order, self.clock.previous
        rows = np.flatnonzero(self.clock.follows & ~self.event[previous])
        for values in (self.weights, self.strata, self.offset, *self.exog.T):
            if values is not None and len(rows):
                rows = rows[values[rows] == values[previous[rows]]]
        continues = np.isin(order, rows, kind="table")
        last = order[np.append(~continues[1:], True)]
        span = np.column_stack([self.span[order[~continues], 0], self.span[last, 1]])
        same = len(last) == len(self) and (np.diff(last) > 0).all()
        joined = replace(self if same else self.take(last), span=span)
        if self.subject is not None and self.n_subjects == len(last):
            cluster = joined.cluster if self.n_units < len(last) else None
            joined = replace(joined, subject=None, cluster=cluster)
        return replace(joined, span=span if span[:, 0].any() else None), last

    @property
    def follow_up(self) -> FollowUp:
        """How the subjects were observed. Models and reports check it against what they support."""
        if self.recurrent:
            kind = FollowUp.RECURRENT
        elif self.subject is not None:
            kind = FollowUp.START_STOP
        elif self.span is not None:
            kind = FollowUp.LATE_ENTRY
        else:
            return FollowUp.RIGHT_CENSORED if self.bounds is None else FollowUp.INTERVALS
        return kind if self.bounds is None else kind | FollowUp.INTERVALS

    @property
    def laws(self) -> Ints:
        """The groups that each have a curve of residuals."""
        return self.strata_or_zeros if self.margin is None else self.margin

    @property
    def by_law(self) -> Sample:
        """For ranks, which compare rows of one error law only."""
        return self if self.margin is None else replace(self, strata=self.margin)

    @property
    def strata_or_zeros(self) -> Ints:
        return np.zeros(len(self), dtype=np.intp) if self.strata is None else self.strata

    @property
    def time_order(self) -> Ints:
        """Codes that sort by time, with a censoring just after the events at the same time."""
        return 2 * np.unique(self.observed, return_inverse=True)[1] + ~self.event

    def moments(self, exog: Floats | None = None) -> tuple[Floats, Floats]:
        """The weighted means and standard deviations of the columns, or of these ones."""
        if exog is None:
            return self._moments[0].copy(), self._moments[1].copy()
        return column_moments(exog, self.weights, float(self.own_weights.min()))

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        return self.moments(self.exog)

    @cached_property
    def pilot_whitening(self) -> PilotWhitening | None:
        """For many rows: a part that looks like the whole, if the evenly spread one does."""
        return PilotWhitening.of(self.exog, self.event) if self.span is None else None

    def std(self, values: Floats) -> float:
        """With every copy counted, and no weights."""
        if self.counts is None:
            return float(values.std())
        return float(np.sqrt(np.cov(values, aweights=self.counts, ddof=0)))

    def quantiles(self, values: Floats, shares: Floats) -> Floats:
        """With every copy counted, and no weights."""
        if self.counts is None:
            return np.quantile(values, shares)
        return counted_quantiles(values, self.counts, shares)

    def by_copy(self, terms: Floats) -> Floats:
        """From rows' totals, terms whose squares add up to those of all the copies."""
        return terms if self.counts is None else (terms.T / np.sqrt(self.counts)).T

    def by_unit(self, terms: Floats) -> Floats:
        """Likewise, for the squares of the independent units."""
        if self.cluster is None:
            return self.by_copy(terms)
        return group_sums(self.units, terms.reshape(len(self), -1)).reshape(-1, *terms.shape[1:])

    def take(self, rows: Ints) -> Sample:
        arrays = {each.name: getattr(self, each.name) for each in fields(self)}
        return replace(self, **{name: a[rows] for name, a in arrays.items() if a is not None})

    def recounted(self, counts: np.ndarray) -> Sample:
        """With so many copies of each row."""
        whole = replace(self, weights=self.own_weights * counts, counts=counts.astype(float))
        return whole if counts.all() else whole.take(np.flatnonzero(counts))

    def with_columns(self, columns: Ints | Bools) -> Sample:
        return replace(self, exog=self.exog[:, columns])

    def less(self, offset: Floats) -> Sample:
        return replace(self, log_time=self.observed - offset, offset=offset, recorded=self.observed)
