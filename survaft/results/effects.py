"""What a fit's coefficients mean, and so how reports show them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from survaft._typing import Bools
from survaft.estimators.base import Estimator

NO_TIMES = (
    "Partial rank regression gives a score that orders subjects, and no times or residuals. "
    "Use predict(which='linear'), or rank_aft or buckley_james for times."
)
_ESTIMATE_AND_LIMITS = ["coef", "ci_lower", "ci_upper"]


class Effects:
    """Coefficients of a score that only orders subjects. They are shown as they are."""

    heading = "Coefficient"
    has_times = False
    """Whether the linear predictor is a log time, so that there are residuals and curves."""

    def require_times(self, refusal: str = NO_TIMES) -> None:
        if not self.has_times:
            raise ValueError(refusal)

    def note(self, benefit: str) -> str:
        """How to read a table. ``benefit`` says what a larger value means."""
        return "Coefficients are relative to the anchor's, and are not time ratios."

    def for_summary(self, frame: pd.DataFrame, has_ratio: Bools) -> pd.DataFrame:
        """A frame of parameters, with any further columns for those that have a ratio."""
        return frame

    def for_table(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame of ``coef`` and its limits, on the scale that a reader wants."""
        return frame

    def for_contrast(self, frame: pd.DataFrame) -> pd.DataFrame:
        """As ``for_table``, but keeping ``coef`` and ``std_err``."""
        return frame


class TimeRatios(Effects):
    """Log time ratios, which are shown as their exponentials."""

    heading = "Time ratio"
    has_times = True

    def note(self, benefit: str) -> str:
        return f"A time ratio above 1 means {benefit}."

    def for_summary(self, frame: pd.DataFrame, has_ratio: Bools) -> pd.DataFrame:
        ratios = np.where(has_ratio[:, None], _ratios(frame), np.nan)
        names = ["time_ratio", "time_ratio_lower", "time_ratio_upper"]
        return frame.assign(**dict(zip(names, ratios.T, strict=True)))

    def for_table(self, frame: pd.DataFrame) -> pd.DataFrame:
        shown = frame.assign(**dict(zip(_ESTIMATE_AND_LIMITS, _ratios(frame).T, strict=True)))
        return shown.rename(columns={"coef": "time_ratio"})

    def for_contrast(self, frame: pd.DataFrame) -> pd.DataFrame:
        on_log_scale = frame[["coef", "std_err"]]
        return pd.concat([self.for_table(frame.drop(columns="std_err")), on_log_scale], axis=1)


def effects_of(estimator: Estimator) -> Effects:
    return TimeRatios() if estimator.uses_times else Effects()


def _ratios(frame: pd.DataFrame) -> np.ndarray:
    with np.errstate(over="ignore"):  # a limit may be infinite
        return np.asarray(np.exp(frame[_ESTIMATE_AND_LIMITS].to_numpy()))
