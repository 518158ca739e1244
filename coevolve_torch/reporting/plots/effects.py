"""Figures of the models that multiply: effects as a forest plot, and the neural model's training."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from coevolve_torch.reporting.names import effect_name
from coevolve_torch.reporting.plots.style import COLOURS, GREY, axes, literal

_WIDEST = 1e6


def effects(table: pl.DataFrame, ax: Axes | None = None) -> Axes:
    """Each rate ratio with its 95% interval. Thin bars allow for clustering by user.

    Args:
        table: The `table` of `effects`.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> ct.figures.effects(ct.effects(ct.datasets.example(), "follow").table)
    """
    ax, rows = axes(ax), -np.arange(table.height)
    ratio, low, high = (table[name].to_numpy().clip(1 / _WIDEST, _WIDEST) for name in ("ratio", "low", "high"))
    stretch = (table["se_clustered"] / table["se"]).fill_null(0).to_numpy()
    ax.axvline(1, color=GREY, linewidth=0.8)
    ax.hlines(
        rows, ratio * (low / ratio) ** stretch, ratio * (high / ratio) ** stretch, color=COLOURS[0], linewidth=0.9
    )
    ax.hlines(rows, low, high, color=COLOURS[0], linewidth=3)
    ax.plot(ratio, rows, "o", color=COLOURS[0], markersize=4, markerfacecolor="white")
    ax.set_yticks(rows, [literal(effect_name(name), 34) for name in table["effect"]])
    ax.set(xscale="log", xlabel="times as likely", ylim=(rows[-1] - 0.6, 0.6))
    span = np.ptp(np.log10(ax.get_xlim()))
    ax.xaxis.set_major_locator(MaxNLocator(5) if span < 0.7 else LogLocator(subs=(1, 2, 5) if span < 2.5 else (1,)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    return ax


def training(history: Sequence[Any], ax: Axes) -> Axes:
    for colour, process in zip(COLOURS, dict.fromkeys(step[0] for step in history), strict=False):
        for stage, name, line in (("weights", "training", "--"), ("validation", "held out", "-")):
            if points := [step[2:4] for step in history if tuple(step[:2]) == (process, stage)]:
                ax.plot(*zip(*points, strict=True), line, color=colour, marker=".", label=f"{process}, {name}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="epoch", ylabel="log chance per event")
    ax.legend()
    return ax
