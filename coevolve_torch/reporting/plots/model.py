"""A fitted model: its weights, its kernels, its rates and its residuals."""

from typing import Any

import numpy as np
import polars as pl
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from coevolve_torch.fitting.result import FitResult
from coevolve_torch.models.interface import RATES, TERMS, GivenModel, as_model
from coevolve_torch.questions.diagnostics import covariance
from coevolve_torch.questions.diagnostics.residuals import Residuals
from coevolve_torch.questions.diagnostics.shares import mean_kernel
from coevolve_torch.reporting.plots.style import COLOURS, GREY, MOST_ROWS, axes, empty, literal, series
from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.clock import time_unit
from coevolve_torch.trace.trace import Trace

_FIRST_DELAY = 0.03  # in units of 1 / decay: the fastest kernel has hardly begun to fall
_LAST_DELAY = 5  # and the slowest has all but gone
_RATE_BINS = 150  # more show shorter bursts, and make a larger file
_TICK_DIGITS = 3  # events within a thousandth of the window share a tick, as they would share a pixel
_LONGEST_WAIT = 7  # expected events; one wait in a thousand is longer, too few to place a point by


def weights(table: pl.DataFrame, term: str, ax: Axes | None = None, count: int = 12) -> Axes:
    """A term's largest weights, with their 95% intervals.

    Args:
        table: A fit's `table()`.
        term: The term's name.
        ax: The Matplotlib axes to draw on; by default new ones.
        count: How many to show.

    Returns:
        The axes.

    Examples:
        >>> trace = ct.datasets.example()
        >>> result = ct.fit(trace, "paper")
        >>> ct.figures.weights(result.table(), "beta")
    """
    ax = axes(ax)
    if "term" in table.columns:
        rows, name = _weights_in_rows(table, term)
    else:
        rows = _weights_in_columns(table, term)
        name = term
    has_intervals = "low" in rows.columns and rows["low"].count() > 0
    order = ["low", "value"] if has_intervals else ["value"]
    rows = rows.filter(pl.col("value") != 0).sort(order, descending=True, nulls_last=True).head(count).reverse()
    if not rows.height:
        return empty(ax, f"Every weight of {name} is 0.")

    places = range(rows.height)
    unit = "per unit of the rates' time"
    if has_intervals:
        ax.hlines(places, rows["low"].to_numpy(), rows["high"].to_numpy(), color=GREY)
        unit += f"; {FitResult.level:.0%} intervals"
    ax.plot(rows["value"], places, linestyle="none", **series(0, markers=True))
    ax.set_yticks(places, [literal(label) for label in rows["label"]])
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.set(xlabel=f"{literal(name, 44)}\n({unit})", ylabel="whose weight")
    return ax


def _weights_in_rows(table: pl.DataFrame, term: str) -> tuple[pl.DataFrame, str]:
    """From a table with a row for each weight: the term's rows with a `label`, and a name for them."""
    rows = table.filter(term=term, parameter="weight")
    owner = pl.concat_str("user", "source", "via", separator=" ← ", ignore_nulls=True)
    name = term
    if rows.select((owner != "").any()).item():  # columns of one term are not comparable, so show the weightiest
        column = rows.sort("value")["column"][-1]
        rows = rows.filter(pl.col("column").eq_missing(column))
        if column:
            name = f"{term}, {column}"
    label = pl.when(owner != "").then(owner).otherwise(pl.col("column").fill_null("everyone"))
    return rows.with_columns(label=label), name


def _weights_in_columns(table: pl.DataFrame, term: str) -> pl.DataFrame:
    """The same from the paper's table, which has a row for each user."""
    ends = {end: f"{term}_{end}" for end in ("low", "high") if f"{term}_{end}" in table.columns}
    return table.select(label="user", value=term, **ends)


@torch.no_grad()
def kernels(model: GivenModel, trace: Trace, ax: Axes | None = None) -> Axes:
    """How the rise in the model's rate after one exposure fades, for the average user, in each process.

    Args:
        model: A model with rates, or a fit's result.
        trace: The events, from `read_trace`.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> ct.figures.kernels(model, trace)
    """
    model = as_model(model, TERMS, "show kernels")
    ax = axes(ax)
    of_all = {process: mean_kernel(model, trace, process) for process in model.processes}
    responses = {process: kernel for process, kernel in of_all.items() if kernel is not None}
    if not responses:
        return empty(ax, "No rate of this model rises after a post is seen.")
    all_decays = np.concatenate([decays for decays, _ in responses.values()])
    delays = np.geomspace(_FIRST_DELAY / all_decays.max(), _LAST_DELAY / all_decays.min(), 200)
    unit_name, unit = time_unit(model.align(trace), float(np.median(delays)))
    for index, (process, (decays, heights)) in enumerate(responses.items()):
        remaining = np.exp(-np.outer(delays, decays)) @ heights / heights.sum()
        ax.semilogx(delays / unit, remaining, label=process, **series(index))
    ax.set(xlabel=f"time since a post was seen ({unit_name})", ylabel="share of the rise that is left", ylim=(0, 1.05))
    ax.legend()
    return ax


def intensities(model: GivenModel, trace: Trace, source: Any = None, ax: Axes | None = None) -> Axes:
    """Retweets and follows of one source as ticks, under their rates over all users.

    Args:
        model: A model with rates, or a fit's result.
        trace: The events, from `read_trace`.
        source: Her id; by default the busiest.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> ct.figures.intensities(model, trace, "3")
    """
    model = as_model(model, RATES, "show intensities")
    ax = axes(ax)
    plan = model.plan(trace)
    trace = plan.trace
    chosen = int(covariance.busiest_sources(trace, 1)[0] if source is None else trace.positions([source])[0])
    processes = [process for process in ("retweet", "follow") if process in model.processes]
    times = {process: covariance.spikes(trace, process, chosen) for process in processes}
    if not trace.duration or not any(map(len, times.values())):
        return empty(ax, "There are no retweets or follows to draw.")

    start = trace.bounds[0]
    unit_name, unit = time_unit(trace, trace.duration)
    edges = (covariance.bin_edges(trace, _RATE_BINS) - start) / unit
    rates = [covariance.source_intensity(model, plan, process, chosen, _RATE_BINS) * unit for process in processes]
    top = max(rate.max() for rate in rates) or 1.0
    for index, (process, rate) in enumerate(zip(processes, rates, strict=True)):
        colour = COLOURS[index]
        ax.stairs(rate, edges, baseline=None, label=f"{process}s", color=colour, linewidth=1 + 0.6 * index)
        ticks = np.unique(np.round((times[process] - start) / trace.duration, _TICK_DIGITS)) * edges[-1]
        ticks_top = -top * (0.03 + 0.08 * index)  # a row for each process, under the curves
        ax.vlines(ticks, ticks_top - 0.06 * top, ticks_top, colour, linewidth=0.6)
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top * 1.1])
    ax.set(
        xlabel=f"time ({unit_name})",
        ylabel=f"events per {unit_name.removesuffix('s')}",
        title=f"source {literal(trace.ids[chosen], 30)}",
    )
    ax.legend()
    return ax


def qq(residuals: Residuals, ax: Axes | None = None) -> Axes:
    """Rescaled waits against the unit exponential. A model that fits lies on the diagonal.

    Args:
        residuals: From `check_residuals`.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> ct.figures.qq(ct.check_residuals(model, trace))
    """
    ax = axes(ax)
    by_process = {process: waits for process, waits in residuals.gaps.items() if len(waits) > 1}
    if not by_process:
        return empty(ax, "There are too few events to check.")
    for index, (process, waits) in enumerate(by_process.items()):
        expected = np.linspace(0.05, min(np.log(len(waits)), _LONGEST_WAIT), 40)
        observed = np.quantile(waits, -np.expm1(-expected))
        ax.plot(expected, observed, label=process, linestyle="none", **series(index, markers=True))
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    ax.set(xlabel="wait if the model were right (events)", ylabel="wait that was seen (events)")
    ax.legend()
    return ax


def largest(ids: pl.Series, values: Array, label: str, ax: Axes) -> Axes:
    """A bar for each of the users with the largest weights on what they saw."""
    if not values.any():
        return empty(ax, "In this model, no rate rises after a post is seen.")
    top = np.argsort(-values, kind="stable")[:MOST_ROWS][::-1]
    ax.barh(range(len(top)), values[top], height=0.6, color=COLOURS[0])
    ax.set_yticks(range(len(top)), [literal(name) for name in ids.gather(top)])
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.set(xlabel=label)
    return ax
