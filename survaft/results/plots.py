"""Drawing, from plain tables and arrays. Each function returns its axes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from survaft._typing import Floats

_MOST_LABELS = 10


def _axes(ax: Any, xlabel: str, ylabel: str, height: float = 4.2) -> Any:
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
        ax = plt.subplots(figsize=(6.8, height), layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _text(name: object) -> str:
    """A name that matplotlib will neither read as mathematics nor hide from a legend."""
    text = str(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def _plain_log_axis(axis: Any) -> None:
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    subs = (1, 2, 5) if high / low < 300 else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=subs) if high / low > 5 else ticker.AutoLocator())
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_formatter(ticker.NullFormatter())


def _alpha_axis(ax: Any) -> None:
    ax.set_xscale("log")
    ax.xaxis.set_inverted(True)
    _plain_log_axis(ax.xaxis)


def coefficient_paths(coefs: pd.DataFrame, ylabel: str, ax: Any) -> Any:
    ax = _axes(ax, "alpha", ylabel)
    ax.axhline(0, color="0.6", linewidth=0.6)
    largest = coefs.abs().max().sort_values(ascending=False, kind="stable").index
    if len(largest) > _MOST_LABELS:
        ax.plot(coefs.index, coefs[largest[_MOST_LABELS:]].to_numpy(), color="0.8", linewidth=0.7)
    for name in largest[:_MOST_LABELS]:
        ax.plot(coefs.index, coefs[name], label=_text(name))
    if len(largest):
        ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    _alpha_axis(ax)
    return ax


def cv_curves(
    curves: list[tuple[str, pd.DataFrame]], best: float, simple: float, ylabel: str, ax: Any
) -> Any:
    ax = _axes(ax, "alpha", ylabel[0].upper() + ylabel[1:])
    for name, scores in curves:
        (line,) = ax.plot(scores.index, scores["mean"], marker=".", label=_text(name))
        low, high = scores["mean"] - scores["se"], scores["mean"] + scores["se"]
        ax.fill_between(scores.index, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.axvline(best, color="0.3", linestyle="--", linewidth=1, label="best")
    ax.axvline(simple, color="0.3", linestyle=":", linewidth=1, label="one standard error")
    ax.legend(fontsize="small", edgecolor="white", framealpha=1)
    _alpha_axis(ax)
    return ax


def forest(table: pd.DataFrame, xlabel: str, ratios: bool, ax: Any) -> Any:
    """``table`` has the estimate, then its lower and upper limit."""
    ax = _axes(ax, xlabel, "", height=1.2 + 0.3 * len(table))
    rows = np.arange(len(table))
    ax.axvline(float(ratios), color="0.6", linewidth=0.8)
    ax.hlines(rows, table.iloc[:, 1], table.iloc[:, 2], color="C0")
    ax.plot(table.iloc[:, 0], rows, "s", color="C0", markersize=5)
    ax.set_yticks(rows, [_text(name) for name in table.index])
    ax.set_ylim(len(table) - 0.4, -0.6)
    if ratios:
        ax.set_xscale("log")
        _plain_log_axis(ax.xaxis)
    return ax


def survival_curves(curves: pd.DataFrame, ax: Any) -> Any:
    ax = _axes(ax, "Time", "Predicted survival")
    for name, values in curves.iterrows():
        ax.step(curves.columns, values, where="post", label=_text(name))
    if len(curves) <= _MOST_LABELS:
        ax.legend(frameon=False)
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    return ax


def _kaplan_meier(ax: Any, curve: Any, start: float, label: str) -> None:
    times = np.r_[start, curve.surv_times, curve.time.max()]
    levels = np.r_[1, curve.surv_prob]
    (line,) = ax.step(times, np.append(levels, levels[-1]), where="post", label=label)
    censored = curve.time[curve.status == 0]
    if len(censored) <= 200:
        heights = levels[np.searchsorted(curve.surv_times, censored, side="right")]
        ax.plot(censored, heights, "|", color=line.get_color(), markersize=5)
    ax.set_ylim(0, 1.02)


def risk_groups(curves: dict[str, Any], p: str, ax: Any) -> Any:
    ax = _axes(ax, "Time", "Survival")
    for name, curve in curves.items():
        _kaplan_meier(ax, curve, 0, f"{name} (n = {len(curve.time)})")
    ax.legend(frameon=False, title=f"Log-rank p {p if '<' in p else '= ' + p}", loc="lower left")
    ax.set_xlim(0, None)
    return ax


def residual_curves(resid: Floats, event: Any, weights: Floats, fitted: Floats, ax: Any) -> Any:
    from statsmodels.duration.survfunc import SurvfuncRight

    ax = _axes(ax, "Residual (log time)", "Kaplan-Meier estimate")
    thirds = np.searchsorted(np.quantile(fitted, [1 / 3, 2 / 3]), fitted)
    for k in np.unique(thirds):
        rows = thirds == k
        curve = SurvfuncRight(resid[rows], event[rows] * 1, freq_weights=weights[rows])
        _kaplan_meier(ax, curve, resid.min(), ("shortest", "middle", "longest")[k])
    ax.legend(frameon=False, title="Third of predicted times", loc="lower left")
    return ax


def calibration(table: pd.DataFrame, time: float, ax: Any) -> Any:
    ax = _axes(ax, f"Predicted survival at time {time:g}", "Kaplan-Meier survival")
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=0.8)
    ax.errorbar(table["predicted"], table["observed"], 1.96 * table["se"], fmt="o", capsize=2)
    ax.set(xlim=(0, 1.02), ylim=(0, 1.02))
    return ax
