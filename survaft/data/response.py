"""Validation of survival times, event indicators, weights and offsets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from survaft._checks import listing
from survaft._typing import Bools, Floats
from survaft.data.columns import as_durations, as_numbers, describe_rows, label_codes, plain_column
from survaft.data.expression import Expression
from survaft.data.follow_up import with_follow_up
from survaft.data.rows import per_row
from survaft.data.sample import Sample


def read_response(
    time: pd.Series, event: pd.Series, time_name: str, event_name: str
) -> tuple[Floats, Bools, str | None]:
    """Times, event indicators, and the unit if the times came with one."""
    if _is_indicator(time) and not _is_indicator(event):
        raise ValueError(
            f"The time {time_name!r} holds only 0 and 1, and the event {event_name!r} does not. "
            "They look swapped: the time comes first, as in Surv(time, event)."
        )
    times, unit = _read_times(time, time_name)
    return times, _read_events(event, event_name), unit


def _is_indicator(column: pd.Series) -> bool:
    column = plain_column(column)
    if column.dtype.kind in "biuf":
        values = column.to_numpy()
        return bool(((values == 0) | (values == 1)).all())
    return bool(column.isin([0, 1]).all())


def _read_times(time: pd.Series, name: str) -> tuple[Floats, str | None]:
    times, unit = as_durations(time, f"The time {name!r}")
    for bad, fault, remedy in [
        (np.isinf(times), "infinite", "Give a censored subject its last time under observation."),
        (times < 0, "negative", "Correct or drop these rows."),
        (times == 0, "zero", "Drop these rows, or give them a small time such as half a unit."),
    ]:
        if bad.any():
            raise ValueError(
                f"The time {name!r} is {fault} in {describe_rows(time.index, bad)}. The model "
                f"takes logarithms, so times must be positive and finite. {remedy}"
            )
    return times, unit


def _read_events(event: pd.Series, name: str) -> Bools:
    event = plain_column(event)
    if _is_indicator(event):
        return np.array(event.to_numpy() == 1, dtype=bool)
    values = sorted(event.unique(), key=str)
    raise ValueError(
        f"The event {name!r} must be 0/1 or boolean, with 1 for an observed event, but has the "
        f"values {listing(values)}. Say which one is the event, as in "
        f"`{name} == {listing(values[-1:])}`."
    )


def read_weights(weights: pd.Series) -> Floats:
    values = as_numbers(weights, "weights")
    bad = np.isinf(values) | (values < 0)
    if bad.any():
        raise ValueError(
            f"weights are negative or infinite in {describe_rows(weights.index, bad)}. "
            "Sampling weights must be finite and at least zero."
        )
    return values


def evaluate_response(
    time: Expression, event: Expression | None, frame: pd.DataFrame
) -> tuple[Floats, Bools, str | None]:
    def column(expression: Expression) -> pd.Series:
        expression.check_operators(frame)
        value = expression.evaluate(frame)
        value = per_row(getattr(value, "array", value), frame, expression.code)
        if value.isna().any():
            rows = describe_rows(frame.index, value.isna().to_numpy())
            raise ValueError(f"{expression.code} is undefined in {rows}. Correct or drop them.")
        return value

    events = pd.Series(True, index=frame.index) if event is None else column(event)
    return read_response(column(time), events, time.code, event.code if event else "event")


def read_counts(counts: pd.Series) -> Floats:
    values = as_numbers(counts, "freq_weights")
    if (bad := ~((values >= 0) & (values < 1e15) & (values == np.floor(values)))).any():
        raise ValueError(
            f"freq_weights count rows, and are not whole numbers from zero up in "
            f"{describe_rows(counts.index, bad)}. For sampling weights, use weights=."
        )
    return values


def row_weights(given: dict[str, pd.Series], keep: Bools) -> Floats:
    """Each row's sampling weight times its count, or zero if it is not kept."""
    weights = keep.astype(float)
    for name, read in [("weights", read_weights), ("freq_weights", read_counts)]:
        if name in given:
            weights[keep] *= read(given[name][keep])
    return weights


def read_offset(offset: pd.Series) -> Floats:
    values = as_numbers(offset, "The offset")
    if (bad := ~np.isfinite(values)).any():
        raise ValueError(
            f"The offset is infinite or undefined in {describe_rows(offset.index, bad)}. Correct "
            "or drop these rows."
        )
    return values


def make_sample(
    times: Floats, events: Bools, exog: Floats, weights: Floats, given: dict[str, pd.Series]
) -> Sample:
    """``given`` has any of the other row options, for these rows."""
    sample = Sample(np.log(times), events, exog, weights, **label_codes(given))  # type: ignore[arg-type]
    if "freq_weights" in given and (counts := read_counts(given["freq_weights"])).max() > 1:
        sample = replace(sample, counts=counts)
    sample = with_follow_up(sample, times, given)
    return sample.less(read_offset(given["offset"])) if "offset" in given else sample
