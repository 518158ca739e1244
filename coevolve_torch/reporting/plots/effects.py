"""Effects as a forest plot."""

from collections.abc import Mapping

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, Locator, LogLocator, MaxNLocator, NullFormatter

from coevolve_torch.questions.effects.result import INTERVAL_LEVEL, Effects
from coevolve_torch.reporting.plots.style import COLOURS, GREY, axes, literal
from coevolve_torch.support.arrays import Array

_WIDEST = 1e6  # ratios are drawn no further from 1, so that one wild effect does not squash the rest
_LABEL_WIDTH = 50  # letters; a longer label leaves no room for the bars


def effects(table: pl.DataFrame | Effects, ax: Axes | None = None) -> Axes:
    """Each rate ratio with its 95% interval. Thin bars allow for clustering by user.

    Args:
        table: What `effects` returns, for labels in plain words; or its `table`, for the effects' own names.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> ct.figures.effects(ct.effects(ct.datasets.example(), "follow"))
    """
    if isinstance(table, Effects):
        return ratios(table.table, table.words, table.level, axes(ax))
    return ratios(table, {}, INTERVAL_LEVEL, axes(ax))


def ratios(table: pl.DataFrame, words: Mapping[str, str], level: float, ax: Axes) -> Axes:
    """`effects`, from what a run stores. An effect that `words` lacks is labelled with its name."""

    def within_reach(column: str) -> Array:
        return table[column].to_numpy().clip(1 / _WIDEST, _WIDEST)

    places = -np.arange(table.height)
    ratio = within_reach("ratio")
    low = within_reach("low")
    high = within_reach("high")
    stretch = (table["se_clustered"] / table["se"]).fill_null(0).to_numpy()
    clustered_low = ratio * (low / ratio) ** stretch
    clustered_high = ratio * (high / ratio) ** stretch

    ax.axvline(1, color=GREY, linewidth=0.8)
    ax.hlines(places, clustered_low, clustered_high, color=COLOURS[0], linewidth=0.9)
    ax.hlines(places, low, high, color=COLOURS[0], linewidth=3)
    ax.plot(ratio, places, "o", color=COLOURS[0], markersize=4, markerfacecolor="white")
    labels = [literal(words.get(name, name), _LABEL_WIDTH) for name in table["effect"]]
    ax.set_yticks(places, labels, fontsize="small")
    ax.set(xscale="log", xlabel=f"times as likely,\nwith {level:.0%} intervals", ylim=(places[-1] - 0.6, 0.6))
    ax.xaxis.set_major_locator(_ticks_for(decades=np.ptp(np.log10(ax.get_xlim()))))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    return ax


def _ticks_for(decades: float) -> Locator:
    """A handful of round ticks, however wide the logarithmic axis is."""
    if decades < 0.7:
        return MaxNLocator(5)
    if decades < 2.5:
        return LogLocator(subs=(1, 2, 5))
    return LogLocator()
