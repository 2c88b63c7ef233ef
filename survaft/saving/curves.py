"""The schema of the residuals' curves."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from survaft.prediction.curve import ResidualCurve
from survaft.saving.archive import require
from survaft.saving.codecs import added, array, optional, record

_FLOATS, _INTEGERS = array(float, None), array(np.intp, None)


def _parts(curves: dict[int, ResidualCurve]) -> dict[str, Any]:
    """End to end, since there may be thousands of strata."""
    hazards = [curve.hazard[1:] for curve in curves.values() if curve.hazard is not None]
    return {
        "strata": list(curves),
        "counts": [len(curve.steps) for curve in curves.values()],
        "last": [curve.last for curve in curves.values()],
        "steps": np.concatenate([[], *(curve.steps for curve in curves.values())]),
        "survival": np.concatenate([[], *(curve.survival[1:] for curve in curves.values())]),
        "first": [curve.first for curve in curves.values()] if hazards else None,
        "hazard": np.concatenate(hazards) if hazards else None,
    }


def _curves(
    strata: Any, counts: Any, last: Any, steps: Any, survival: Any, first: Any = None,
    hazard: Any = None,
) -> dict[int, ResidualCurve]:  # fmt: skip
    require(counts.sum() == len(steps) == len(survival) and (counts >= 0).all(), "a curve is cut")
    require(hazard is None or len(hazard) == len(steps), "a curve is cut")
    curves, stops = {}, counts.cumsum()
    for k, (stratum, end, a, b) in enumerate(zip(strata, last, stops - counts, stops, strict=True)):
        curve = ResidualCurve(steps[a:b], np.append(1.0, survival[a:b]), float(end))
        if hazard is not None:
            curve = replace(curve, first=float(first[k]), hazard=np.append(0.0, hazard[a:b]))
        curves[int(stratum)] = curve
    return curves


CURVES = record(
    _curves, _parts, strata=_INTEGERS, counts=_INTEGERS, last=_FLOATS, steps=_FLOATS,
    survival=_FLOATS, first=added(optional(_FLOATS)), hazard=added(optional(_FLOATS)),
)  # fmt: skip
