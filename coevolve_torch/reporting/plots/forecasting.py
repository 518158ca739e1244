"""Forecasts and their intervals, over the counts that came."""

import numpy as np
import polars as pl
from matplotlib import dates
from matplotlib.axes import Axes

from coevolve_torch.questions.forecasting.backtest import Backtest
from coevolve_torch.questions.forecasting.measures import MEASURES
from coevolve_torch.reporting.plots.style import COLOURS, GREY, axes, empty, series
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import check_choice
from coevolve_torch.trace.clock import duration_text
from coevolve_torch.trace.trace import Trace


def backtest(found: Backtest, trace: Trace, measure: str = "retweets", ax: Axes | None = None) -> Axes:
    """A backtest's forecasts of a total, over the trace's own count in the horizon that starts at each time.

    Args:
        found: From `backtest`.
        trace: The events, from `read_trace`.
        measure: "retweets", "new_followers" or "tweets".
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> trace = ct.datasets.example()
        >>> ct.figures.backtest(ct.backtest(trace, horizon="2d", cuts=[0.9], runs=20), trace)
    """
    return backtest_table(found.table, trace, found.horizon, measure, ax)


def backtest_table(table: pl.DataFrame, trace: Trace, horizon: float, measure: str, ax: Axes | None = None) -> Axes:
    check_choice("measure", measure, MEASURES)
    ax, rows = axes(ax), table.filter(measure=measure)
    ours, naive = rows.filter(method="coevolve"), rows.filter(method="naive")
    if not ours.height:
        return empty(ax, f"There are no {measure.replace('_', ' ')} to forecast.")
    origin, unit = float(trace.origin), float(trace.unit)
    cuts = (ours["cut"].to_numpy() - origin) / unit
    first = max(trace.bounds[0], cuts[0] - 0.25 * (trace.bounds[1] - cuts[0]))
    grid = np.union1d(np.linspace(first, trace.bounds[1] - horizon, 300), cuts)
    times = trace.time[trace.events_of(MEASURES[measure][0])]
    counts = np.searchsorted(times, grid + horizon, "right") - np.searchsorted(times, grid, "right")
    whole = trace.observed_between(grid, grid + horizon) > 0.999 * horizon

    def place(time: Array) -> Array:
        return (origin + time * unit) / (86400 * float(trace.second) if trace.second else 1)

    ax.plot(place(grid), np.where(whole, counts, np.nan), color=GREY, linewidth=0.9, label="what came")
    ax.vlines(place(cuts), ours["low"], ours["high"], color=COLOURS[0], alpha=0.3, linewidth=7)
    for index, (label, found) in enumerate((("forecast", ours), ("naive", naive))):
        ax.plot(place(cuts), found["mean"], linestyle="none", label=label, **series(index, True))
    if trace.second:
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set(xlabel="cut", ylabel=f"count in the next {duration_text(trace, horizon)}", ylim=(0, None))
    ax.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), columnspacing=1)
    return ax
