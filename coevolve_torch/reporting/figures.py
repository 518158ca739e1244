"""Figures. Each function draws on the axes given, or on new ones, and returns them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
import scipy.stats
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.interface import check_rates
from coevolve_torch.questions.diagnostics import covariance
from coevolve_torch.questions.diagnostics.residuals import Residuals
from coevolve_torch.questions.diagnostics.shares import mean_kernel
from coevolve_torch.questions.structure.networks import network_statistics
from coevolve_torch.reporting.names import METHODS, TASKS
from coevolve_torch.reporting.plots.effects import effects
from coevolve_torch.reporting.plots.forecasting import backtest
from coevolve_torch.reporting.plots.influence import lags
from coevolve_torch.reporting.plots.style import COLOURS, GREY, axes, empty, literal, series
from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.clock import time_unit
from coevolve_torch.trace.trace import Trace

__all__ = [
    "backtest",
    "cascades",
    "convergence",
    "cross_covariance",
    "degrees",
    "effects",
    "intensities",
    "kernels",
    "lags",
    "qq",
    "scores",
    "weights",
]


def convergence(history: Sequence[Any], ax: Axes | None = None) -> Axes:
    """The gap at each step of a fit, or for Adam the distance from the best likelihood.

    Args:
        history: A fit's `history`.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> ct.figures.convergence(ct.fit(ct.datasets.example()).history)
    """
    ax, steps = axes(ax), [step for step in history if step[1] == "weights"]
    if not steps:
        return empty(ax, "Nothing was fitted.")
    for index, process in enumerate(dict.fromkeys(step[0] for step in steps)):
        number, height, gap = zip(*(step[2:] for step in steps if step[0] == process), strict=True)
        values = np.maximum(max(height) - np.array(height) if gap[0] is None else gap, 1e-16)
        process += " (Adam: nats below its best)" * (gap[0] is None)
        ax.semilogy(
            number, values, label=process, markevery=max(1, len(number) // 20), clip_on=False, **series(index, True)
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel="gap (nats per event)")
    ax.legend()
    return ax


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
        rows = table.filter((pl.col("term") == term) & (pl.col("parameter") == "weight"))
        owner = pl.concat_str("user", "source", "via", separator=" ← ", ignore_nulls=True)
        if rows.select((owner != "").any()).item():  # columns of one term are not comparable, so show the weightiest
            rows = rows.filter(pl.col("column").eq_missing(rows.sort("value")["column"][-1]))
            term = f"{term}, {rows['column'][0]}" if rows["column"][0] else term
        rows = rows.with_columns(
            label=pl.when(owner != "").then(owner).otherwise(pl.col("column").fill_null("everyone"))
        )
    else:
        ends = {end: f"{term}_{end}" for end in ("low", "high") if f"{term}_{end}" in table.columns}
        rows = table.select(label="user", value=term, **ends)
    spread = "low" in rows.columns and rows["low"].count() > 0
    rows = (
        rows.filter(pl.col("value") != 0)
        .sort(*["low"] * spread, "value", descending=True, nulls_last=True)
        .head(count)
        .reverse()
    )
    if not rows.height:
        return empty(ax, f"Every weight of {term} is 0.")
    if spread:
        ax.hlines(range(rows.height), rows["low"].to_numpy(), rows["high"].to_numpy(), color=GREY)
    ax.plot(rows["value"], range(rows.height), linestyle="none", **series(0, True))
    ax.set_yticks(range(rows.height), [literal(label) for label in rows["label"]])
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.set(xlabel=f"{literal(term, 44)}\n(per unit of the rates' time)", ylabel="whose weight")
    return ax


@torch.no_grad()
def kernels(model: Model, trace: Trace, ax: Axes | None = None) -> Axes:
    """How the effect of one exposure fades, for the average user, in each process.

    Args:
        model: A fitted or given model with rates, which is any but the neural one.
        trace: The events, from `read_trace`.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> ct.figures.kernels(model, trace)
    """
    check_rates(model, "show kernels")
    ax, found = axes(ax), {p: kernel for p in model.processes if (kernel := mean_kernel(model, trace, p)) is not None}
    if not found:
        return empty(ax, "No process of this model responds to exposure.")
    decays = np.concatenate([decays for decays, _ in found.values()])
    delays = np.geomspace(0.03 / decays.max(), 5 / decays.min(), 200)
    name, size = time_unit(model.align(trace), float(np.median(delays)))
    for index, (process, (decays, heights)) in enumerate(found.items()):
        ax.semilogx(
            delays / size, np.exp(-np.outer(delays, decays)) @ heights / heights.sum(), label=process, **series(index)
        )
    ax.set(xlabel=f"time since exposure ({name})", ylabel="share of the first effect", ylim=(0, 1.05))
    ax.legend()
    return ax


def intensities(model: Model, trace: Trace, source: Any = None, ax: Axes | None = None) -> Axes:
    """Retweets and follows of one source as ticks, under their rates over all users.

    Args:
        model: A fitted or given model with rates, which is any but the neural one.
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
    check_rates(model, "show intensities")
    ax, plan = axes(ax), model.plan(trace)
    trace, bins = plan.trace, 150
    chosen = int(covariance.busiest_sources(trace, 1)[0] if source is None else trace.positions([source])[0])
    processes = [process for process in ("retweet", "follow") if process in model.processes]
    if not trace.duration or not any(len(covariance.spikes(trace, process, chosen)) for process in processes):
        return empty(ax, "There are no retweets or follows to draw.")
    name, size = time_unit(trace, trace.duration)
    edges = (covariance.bin_edges(trace, bins) - trace.bounds[0]) / size
    rates = [covariance.source_intensity(model, plan, process, chosen, bins) * size for process in processes]
    top = max(rate.max() for rate in rates) or 1.0
    for index, (process, rate) in enumerate(zip(processes, rates, strict=True)):
        ax.stairs(rate, edges, baseline=None, label=f"{process}s", color=COLOURS[index], linewidth=1 + 0.6 * index)
        times = np.unique(np.round((covariance.spikes(trace, process, chosen) - trace.bounds[0]) / trace.duration, 3))
        ax.vlines(
            times * edges[-1], -top * (0.09 + 0.08 * index), -top * (0.03 + 0.08 * index), COLOURS[index], linewidth=0.6
        )
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top * 1.1])
    ax.set(
        xlabel=f"time ({name})",
        ylabel=f"events per {name.removesuffix('s')}",
        title=f"source {literal(trace.ids[chosen], 30)}",
    )
    ax.legend()
    return ax


def cross_covariance(traces: Mapping[str, Trace], ax: Axes | None = None) -> Axes:
    """Follows of a source against retweets of her, by lag, averaged over the 20 busiest sources.

    Args:
        traces: Each under its label.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> ct.figures.cross_covariance({"observed": ct.datasets.example()})
    """
    ax, bins, steps, first = axes(ax), 200, 25, next(iter(traces.values()))
    if not (first.duration and first.event_counts()["retweet"] and first.event_counts()["follow"]):
        return empty(ax, "This needs both retweets and follows.")
    name, size = time_unit(first, first.duration * steps / bins)
    for index, (label, trace) in enumerate(pair for pair in traces.items() if pair[1].duration):
        rates = (
            covariance.binned_rates(trace, p, covariance.busiest_sources(trace, 20), bins) * size
            for p in ("retweet", "follow")
        )
        curve = covariance.cross_covariance(next(rates), next(rates), steps).mean(0)
        ax.plot(
            np.arange(-steps, steps + 1) * trace.duration / bins / size, curve, label=literal(label), **series(index)
        )
    ax.axvline(0, color=GREY, linewidth=0.5)
    ax.set(xlabel=f"lag of follows after retweets ({name})", ylabel=f"covariance (per {name.removesuffix('s')}²)")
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
    ax, found = axes(ax), {process: gaps for process, gaps in residuals.gaps.items() if len(gaps) > 1}
    if not found:
        return empty(ax, "There are too few events to check.")
    for index, (process, gaps) in enumerate(found.items()):
        expected = np.linspace(0.05, min(np.log(len(gaps)), 7), 40)
        ax.plot(
            expected, np.quantile(gaps, -np.expm1(-expected)), label=process, linestyle="none", **series(index, True)
        )
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    ax.set(xlabel="wait if the model were right (events)", ylabel="wait that was seen (events)")
    ax.legend()
    return ax


def tail(values: Array, ax: Axes, **look: Any) -> None:
    """The share of values that are at least each positive one, on logarithmic axes."""
    levels, counts = np.unique(values, return_counts=True)
    shares = 1 - (np.cumsum(counts) - counts) / len(values)
    shown = np.flatnonzero(levels > 0)
    shown = shown[np.unique(np.round(np.log(levels[shown]) * 30), return_index=True)[1]]
    ax.loglog(levels[shown], shares[shown], linewidth=0.8, **look)
    ax.tick_params(which="minor", labelbottom=False, labelleft=False)


def degrees(traces: Mapping[str, Trace], ax: Axes | None = None) -> Axes:
    """Follower counts at the end, with a Poisson and a power-law fit to the first trace.

    Args:
        traces: Each under its label.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> ct.figures.degrees({"observed": ct.datasets.example()})
    """
    ax, found = axes(ax), {label: network_statistics(trace, 0) for label, trace in traces.items()}
    first = next(iter(found.values()))
    if not first.followers.any():
        return empty(ax, "Nobody has a follower.")
    for index, (label, statistics) in enumerate(found.items()):
        tail(statistics.followers, ax, label=literal(label), **series(index, True))
    fits, floor = first.fits["followers"], 0.5 / len(first.followers)
    counts = np.unique(np.geomspace(1, fits["max"] + 1, 60).astype(int))
    ax.plot(
        counts, scipy.stats.poisson.sf(counts - 1, fits["poisson"]["mean"]), ":", color="black", label="Poisson fit"
    )
    if law := fits["power_law"]:
        counts = counts[counts >= law["minimum"]]
        shares = law["tail"] * ((counts - 0.5) / (law["minimum"] - 0.5)) ** (1 - law["exponent"])
        ax.plot(counts, shares, "--", color=GREY, label=f"power law, {law['exponent']:.1f}")
    ax.set(xlabel="followers", ylabel="share of users with as many", ylim=(floor, 1.5))
    ax.legend(loc="lower left")
    return ax


def cascades(tables: Mapping[str, pl.DataFrame], measure: str = "size", ax: Axes | None = None) -> Axes:
    """How many cascades reach each size or depth.

    Args:
        tables: Each `table` of `ct.cascades` under its label.
        measure: "size" or "depth".
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> ct.figures.cascades({"observed": ct.cascades(trace, model).table})
    """
    ax = axes(ax)
    if not any((table["size"] > 1).any() for table in tables.values()):
        return empty(ax, "No post has a retweet that can be traced to it.")
    for index, (label, table) in enumerate(tables.items()):
        tail(table[measure].to_numpy(), ax, label=literal(label, 30), **series(index, True))
    unit = "posts" if measure == "size" else "generations"
    ax.set(xlabel=f"cascade {measure} ({unit})", ylabel="share of cascades as large")
    ax.legend()
    return ax


def scores(metrics: Mapping[str, Any], task: str = "link", ax: Axes | None = None) -> Axes:
    """Each method's mean reciprocal rank, with its 95% interval.

    Args:
        metrics: An evaluation's `metrics`.
        task: "link", "activity" or "unfollow".
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> ct.figures.scores(ct.evaluate(ct.datasets.example()).metrics)
    """
    ax, found = axes(ax), {method: s for method, s in reversed(metrics.get(task, {}).items()) if s["mrr"] is not None}
    if not found:
        return empty(ax, f"The {task} task has no test events.")
    ax.barh(
        [METHODS.get(method, method) for method in found],
        [s["mrr"] for s in found.values()],
        0.6,
        color=[COLOURS[0] if m in ("coevolve", "network") else "#BBBBBB" for m in found],
    )
    ax.hlines(range(len(found)), *zip(*(s["intervals"]["mrr"] for s in found.values()), strict=True), color="black")
    ax.set(xlabel="mean reciprocal rank (1 is perfect)")
    return ax


def yields(ids: pl.Series, values: Array, label: str, ax: Axes) -> Axes:
    top = np.argsort(-values, kind="stable")[:12][::-1]
    if not values.any():
        return empty(ax, "In this model, nothing comes of seeing a post.")
    ax.barh(range(len(top)), values[top], 0.6, color=COLOURS[0])
    ax.set_yticks(range(len(top)), [literal(name) for name in ids.gather(top)])
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.set(xlabel=label)
    return ax


def learning_curve(curve: pl.DataFrame, ax: Axes) -> Axes:
    for index, name in enumerate(name for name in curve.columns if name.endswith("_mrr")):
        ax.plot(curve["training_events"], curve[name], label=TASKS[name.removesuffix("_mrr")], **series(index, True))
    ax.set(xlabel="training events", ylabel="mean reciprocal rank")
    ax.legend()
    return ax


def forecasts(users: pl.DataFrame, measure: str, ax: Axes) -> Axes:
    rows = users.sort(f"{measure}_mean", descending=True).head(12).reverse()
    if not rows[f"{measure}_mean"].max():
        return empty(ax, f"No {measure.replace('_', ' ')} are expected within the horizon.")
    for index, prefix in enumerate(p for p in (measure, f"{measure}_scenario") if f"{p}_mean" in rows.columns):
        place = np.arange(rows.height) - 0.25 * index
        ax.hlines(place, rows[f"{prefix}_low"], rows[f"{prefix}_high"], color=COLOURS[index], alpha=0.5)
        ax.plot(
            rows[f"{prefix}_mean"],
            place,
            linestyle="none",
            label=("unchanged", "scenario")[index],
            **series(index, True),
        )
    ax.set_yticks(range(rows.height), [literal(name) for name in rows["user"]])
    ax.set(xlabel=f"{measure.replace('_', ' ')} within the horizon")
    if f"{measure}_scenario_mean" in rows.columns:
        ax.legend(loc="lower right")
    return ax
