"""What a trace looks like: followers, cascades, and retweets against follows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
import scipy.stats
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from coevolve_torch.questions.diagnostics import covariance
from coevolve_torch.questions.structure.networks import network_statistics
from coevolve_torch.reporting.plots.style import GREY, axes, empty, literal, series
from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.clock import time_unit
from coevolve_torch.trace.trace import Trace

BUSIEST = 20  # sources to average over; the rest have too few events to show a pattern in time
_BINS = 200  # more show shorter lags, with more noise
_LAGS = 25  # bins to each side; at longer lags the shifted series overlap less
_POINTS_PER_E = 30  # of a tail, for each factor of e; more could not be told apart, and swell the file


def busiest_rates(trace: Trace) -> tuple[Array, Array]:
    """The rates of retweets and of follows of the busiest sources, each of shape (sources, bins)."""
    sources = covariance.busiest_sources(trace, BUSIEST)
    retweets = covariance.binned_rates(trace, "retweet", sources, _BINS)
    follows = covariance.binned_rates(trace, "follow", sources, _BINS)
    return retweets, follows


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
    ax = axes(ax)
    first = next(iter(traces.values()))
    counts = first.event_counts()
    if not (first.duration and counts["retweet"] and counts["follow"]):
        return empty(ax, "This needs both retweets and follows.")
    unit_name, unit = time_unit(first, first.duration * _LAGS / _BINS)
    lasting = {label: trace for label, trace in traces.items() if trace.duration}
    for index, (label, trace) in enumerate(lasting.items()):
        retweets, follows = busiest_rates(trace)
        curve = covariance.cross_covariance(retweets * unit, follows * unit, _LAGS).mean(0)
        lags = np.arange(-_LAGS, _LAGS + 1) * trace.duration / _BINS / unit
        ax.plot(lags, curve, label=literal(label), **series(index))
    ax.axvline(0, color=GREY, linewidth=0.5)
    ax.yaxis.set_major_locator(MaxNLocator(5))  # ticks that change with the layout would push the label out
    ax.set(
        xlabel=f"lag of follows after retweets ({unit_name})",
        ylabel=f"covariance (per {unit_name.removesuffix('s')}²)",
    )
    ax.legend()
    return ax


def tail(values: Array, ax: Axes, **look: Any) -> None:
    """The share of values that are at least each positive one, on logarithmic axes."""
    distinct, counts = np.unique(values, return_counts=True)
    smaller = np.cumsum(counts) - counts
    shares = 1 - smaller / len(values)
    positive = np.flatnonzero(distinct > 0)
    _, spaced = np.unique(np.round(np.log(distinct[positive]) * _POINTS_PER_E), return_index=True)
    shown = positive[spaced]
    ax.loglog(distinct[shown], shares[shown], linewidth=0.8, **look)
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
    ax = axes(ax)
    networks = {label: network_statistics(trace, 0) for label, trace in traces.items()}
    first = next(iter(networks.values()))
    if not first.followers.any():
        return empty(ax, "Nobody has a follower.")
    for index, (label, network) in enumerate(networks.items()):
        tail(network.followers, ax, label=literal(label), **series(index, markers=True))

    fits = first.fits["followers"]
    counts = np.unique(np.geomspace(1, fits["max"] + 1, 60).astype(int))
    poisson = scipy.stats.poisson.sf(counts - 1, fits["poisson"]["mean"])
    ax.plot(counts, poisson, ":", color="black", label="Poisson fit")
    law = fits["power_law"]
    if law:
        counts = counts[counts >= law["minimum"]]
        shares = law["tail"] * ((counts - 0.5) / (law["minimum"] - 0.5)) ** (1 - law["exponent"])
        ax.plot(counts, shares, "--", color=GREY, label=f"power law, exponent {law['exponent']:.1f}")
    half_a_user = 0.5 / len(first.followers)
    ax.set(xlabel="followers", ylabel="share of users with at least as many", ylim=(half_a_user, 1.5))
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
        tail(table[measure].to_numpy(), ax, label=literal(label, 30), **series(index, markers=True))
    if measure == "size":
        ax.set(xlabel="cascade size (posts)", ylabel="share of cascades at least as large")
    else:
        ax.set(xlabel=f"cascade {measure} (generations)", ylabel="share of cascades at least as deep")
    ax.legend()
    return ax
