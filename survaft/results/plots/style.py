"""What all the pictures share."""

from __future__ import annotations

from typing import Any

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"] * 20
"""Okabe and Ito's, which colour-blind readers can tell apart."""


def axes(ax: Any, xlabel: str, ylabel: str, height: float = 4.2, width: float = 6.8) -> Any:
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(name: object) -> str:
    """A name that matplotlib will neither read as mathematics nor hide from a legend."""
    text = str(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def plain_log_axis(axis: Any) -> None:
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    subs = (1, 2, 5) if high / low < 300 else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=subs) if high / low > 5 else ticker.AutoLocator())
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_formatter(ticker.NullFormatter())
