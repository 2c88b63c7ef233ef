"""The schema of the residuals' curves."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from survaft.losses.error_law import N_SLOPES, ErrorLaw
from survaft.prediction.curve import ResidualCurve
from survaft.prediction.smooth import SmoothCurve
from survaft.saving.archive import require
from survaft.saving.codecs import NUMBER, added, array, checked, listed, optional, record

_FLOATS = array(float, None)
_INTEGERS = array(np.intp, None)


def _parts(curves: dict[int, ResidualCurve]) -> dict[str, Any]:
    """Lay the strata's curves end to end in a few arrays, since there may be thousands.

    Each survival curve starts at 1 and each hazard at 0, so those values are left out.
    """
    smooth = [curve for curve in curves.values() if isinstance(curve, SmoothCurve)]
    hazards = [curve.hazard[1:] for curve in curves.values() if curve.hazard is not None]
    return {
        "strata": list(curves),
        "counts": [len(curve.steps) for curve in curves.values()],
        "last": [curve.last for curve in curves.values()],
        "steps": np.concatenate([[], *(curve.steps for curve in curves.values())]),
        "survival": np.concatenate([[], *(curve.survival[1:] for curve in curves.values())]),
        "first": [curve.first for curve in curves.values()] if hazards else None,
        "hazard": np.concatenate(hazards) if hazards else None,
        "smooth": smooth or None,
    }


def _curves(
    strata: Any,
    counts: Any,
    last: Any,
    steps: Any,
    survival: Any,
    first: Any = None,
    hazard: Any = None,
    smooth: Any = None,
) -> dict[int, ResidualCurve]:
    """Cut the arrays of ``_parts`` into a curve for each stratum, of ``counts`` steps each."""
    require(counts.sum() == len(steps) == len(survival) and (counts >= 0).all(), "a curve is cut")
    require(hazard is None or len(hazard) == len(steps), "a curve is cut")
    if smooth is not None:
        return dict(zip(strata.tolist(), smooth, strict=True))
    curves = {}
    stops = counts.cumsum()
    for k, (stratum, end, a, b) in enumerate(zip(strata, last, stops - counts, stops, strict=True)):
        curve = ResidualCurve(steps[a:b], np.append(1.0, survival[a:b]), float(end))
        if hazard is not None:
            curve = replace(curve, first=float(first[k]), hazard=np.append(0.0, hazard[a:b]))
        curves[int(stratum)] = curve
    return curves


_SMOOTH = record(
    SmoothCurve.made,
    lambda curve: {"seen": [curve.least, curve.last, curve.first]},
    location=NUMBER,
    scale=NUMBER,
    seen=_FLOATS,
    params=checked(_FLOATS, lambda params: len(params) == N_SLOPES + 1, "law"),
)
LAW = checked(
    record(
        ErrorLaw,
        strata=array(np.intp, "laws"),
        location=array(float, "laws"),
        scale=array(float, "laws"),
        params=array(float, "laws", None),
        smoothing=NUMBER,
        seen=array(float, "laws", None),
        llf=NUMBER,
        df=NUMBER,
    ),
    lambda law: (law.params.shape[1], law.seen.shape[1]) == (N_SLOPES + 1, 3),
    "law",
)
CURVES = record(
    _curves,
    _parts,
    strata=_INTEGERS,
    counts=_INTEGERS,
    last=_FLOATS,
    steps=_FLOATS,
    survival=_FLOATS,
    first=added(optional(_FLOATS)),
    hazard=added(optional(_FLOATS)),
    smooth=added(optional(listed(_SMOOTH))),
)
