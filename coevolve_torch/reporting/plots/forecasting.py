"""Forecasts and their intervals: for each user, and over the counts that came."""

import numpy as np
import polars as pl
from matplotlib import dates
from matplotlib.axes import Axes

from coevolve_torch.questions.forecasting.backtest import Backtest
from coevolve_torch.questions.forecasting.measures import MEASURES
from coevolve_torch.reporting.names import measure_name
from coevolve_torch.reporting.plots.style import COLOURS, GREY, MOST_ROWS, axes, empty, literal, series
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import check_choice
from coevolve_torch.trace.clock import duration_text
from coevolve_torch.trace.trace import Trace

_LEAD_IN = 0.25  # how much comes before the first cut, as a share of what comes after, to show the pace until then
_CURVE_POINTS = 300  # about one to a pixel
_WHOLLY_OBSERVED = 0.999  # of a horizon; short of 1 for rounding
_SECONDS_A_DAY = 86_400


def forecasts(users: pl.DataFrame, measure: str, level: float, ax: Axes) -> Axes:
    """The users who can expect the most, with and without the scenario if there is one."""
    rows = users.sort(f"{measure}_mean", descending=True).head(MOST_ROWS).reverse()
    if not rows[f"{measure}_mean"].max():
        return empty(ax, f"No {measure_name(measure)} are expected in this time.")
    prefixes = {"unchanged": measure}
    if f"{measure}_scenario_mean" in rows.columns:
        prefixes["scenario"] = f"{measure}_scenario"
    for index, (label, prefix) in enumerate(prefixes.items()):
        places = np.arange(rows.height) - 0.25 * index
        ax.hlines(places, rows[f"{prefix}_low"], rows[f"{prefix}_high"], color=COLOURS[index], alpha=0.5)
        ax.plot(rows[f"{prefix}_mean"], places, linestyle="none", label=label, **series(index, markers=True))
    ax.set_yticks(range(rows.height), [literal(name) for name in rows["user"]])
    ax.set(xlabel=f"{measure_name(measure)} expected, with {level:.0%} intervals", ylabel="user")
    if len(prefixes) > 1:
        ax.legend(loc="lower right")
    return ax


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
    return backtest_table(found.table, trace, found.horizon, found.level, measure, ax)


def backtest_table(
    table: pl.DataFrame, trace: Trace, horizon: float, level: float, measure: str, ax: Axes | None = None
) -> Axes:
    """`backtest`, from what a run stores."""
    check_choice("measure", measure, MEASURES)
    ax = axes(ax)
    ours = table.filter(measure=measure, method="coevolve")
    naive = table.filter(measure=measure, method="naive")
    if not ours.height:
        return empty(ax, f"There are no {measure_name(measure)} to forecast.")

    cuts = (ours["cut"].to_numpy() - float(trace.origin)) / float(trace.unit)
    start, end = trace.bounds
    first = max(start, cuts[0] - _LEAD_IN * (end - cuts[0]))
    times = np.union1d(np.linspace(first, end - horizon, _CURVE_POINTS), cuts)
    counts = _counts_ahead(trace, measure, times, horizon)
    ax.plot(_on_axis(trace, times), counts, color=GREY, linewidth=0.9, label="what came")

    places = _on_axis(trace, cuts)
    ax.vlines(places, ours["low"], ours["high"], color=COLOURS[0], alpha=0.3, linewidth=7)
    ax.plot(places, ours["mean"], linestyle="none", label="forecast", **series(0, markers=True))
    ax.plot(places, naive["mean"], linestyle="none", label="naive", **series(1, markers=True))
    if trace.second:
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set(
        xlabel=f"time of forecast (bars: {level:.0%} intervals)",
        ylabel=f"count in the next {duration_text(trace, horizon)}",
        ylim=(0, None),
    )
    ax.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), columnspacing=1)
    return ax


def _counts_ahead(trace: Trace, measure: str, starts: Array, horizon: float) -> Array:
    """The count in the horizon from each start; NaN where a gap falls in it."""
    times = trace.time[trace.events_of(MEASURES[measure][0])]
    counts = np.searchsorted(times, starts + horizon, "right") - np.searchsorted(times, starts, "right")
    whole = trace.observed_between(starts, starts + horizon) > _WHOLLY_OBSERVED * horizon
    return np.where(whole, counts, np.nan)


def _on_axis(trace: Trace, offsets: Array) -> Array:
    """The log's own times; dates as Matplotlib counts them, in days."""
    times = float(trace.origin) + offsets * float(trace.unit)
    return times / (_SECONDS_A_DAY * float(trace.second)) if trace.second else times
