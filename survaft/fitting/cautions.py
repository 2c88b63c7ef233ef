"""Warnings that a summary repeats as notes.

Each ``caution`` function warns, and returns a tuple of the notes to keep. It is empty if all is
well.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from survaft._checks import listing
from survaft._typing import Bools, Floats
from survaft.data.sample import Sample
from survaft.exceptions import (
    ConvergenceWarning,
    ModelWarning,
    SurvaftWarning,
    UnboundedEstimateWarning,
    warn,
)
from survaft.inference.identification import Unbounded
from survaft.inference.rounding import COARSE_PATH, coarse_fit


def caution(message: str, category: type[SurvaftWarning]) -> tuple[str, ...]:
    """Warn, and return the text for the summary's notes."""
    warn(message, category)
    return (message,)


def named(names: list[str], mask: Bools) -> str:
    """List the first ten of the names that the mask picks, for a message."""
    return listing((names[j] for j in np.flatnonzero(mask)), 10)


def caution_unconverged(
    failed: bool, what: str, faults: Iterable[str | None] = ()
) -> tuple[str, ...]:
    """Warn if the solver ``failed`` in ``what``, with the first known of its ``faults``."""
    what += next((f": {fault}" for fault in faults if fault), "")
    message = f"The solver did not converge in {what}. The coefficients may be off the solution."
    return caution(message, ConvergenceWarning) if failed else ()


def caution_unbounded(names: list[str], unbounded: Unbounded | None) -> tuple[str, ...]:
    """Warn of any coefficients that have no finite estimate."""
    if unbounded is None:
        return ()
    return caution(
        f"The data put no limit on {named(names, unbounded.columns)}, as when a level has no "
        "events. The value shown is one of many that fit equally well, and has no standard error. "
        "Merge the level with another, or give it a lasso or ridge penalty.",
        UnboundedEstimateWarning,
    )


def caution_coarse(
    coarse: bool, penalized: bool, sample: Sample | None = None, by_likelihood: bool = False
) -> tuple[str, ...]:
    """Warn if the times are ``coarse``: so rounded that their rounding changes the fit."""
    if not coarse:
        return ()
    return caution(COARSE_PATH if penalized else coarse_fit(sample, by_likelihood), ModelWarning)


def clumped_times(sample: Sample) -> tuple[str, ...]:
    """What to say if the event times come in clumps. It does not warn."""
    if (clumps := sample.clumps) is None:
        return ()
    if clumps.centres is None:
        where = f"every {clumps.period:.3g}"
    else:
        where = f"near {', '.join(f'{each:.3g}' for each in clumps.centres)}"
    found = f"The event times come in clumps {where}, which pulls the estimates towards no effect."
    if sample.subject is not None:
        return (f"{found} No model here allows for that when a subject has several rows.",)
    interval = "flexible_aft an Interval(last clear visit, visit that found the event)"
    if clumps.period is None:
        return (f"{found} Visits that are so uneven have no one resolution: give {interval}.",)
    period = f"{clumps.period:.3g}"
    call = f"flexible_aft(formula, data, resolution={period}, rounding='{{}}')"
    return (
        f"{found} If events were found at visits that far apart, use {call.format('visit')}. If "
        f"some gaps were longer, give {interval}. If some times were recalled roughly, round them "
        f"all to the nearest {period}, and use {call.format('nearest')}.",
    )


def caution_rival(names: list[str], coef: Floats, rival: Floats) -> tuple[str, ...]:
    """Warn that the rank score has a second root, and show its first six coefficients."""
    shown = ", ".join(
        f"{name} {b:.3g} (not {a:.3g})" for name, a, b in zip(names[:6], coef, rival, strict=False)
    )
    return caution(
        f"The rank score has another root, far from this one: {shown}. The errors hold near one "
        "root only. Compare with other rank weights, or with flexible_aft.",
        ConvergenceWarning,
    )
