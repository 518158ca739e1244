"""Figures of what `influence` found."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator, PercentFormatter

from coevolve_torch.questions.influence.breakdowns import BY_SIZE
from coevolve_torch.questions.influence.result import ProcessInfluence
from coevolve_torch.reporting.plots.style import COLOURS, GREY, axes, empty, literal, series
from coevolve_torch.trace.clock import Clocked, short_duration_text


def lags(found: ProcessInfluence, trace: Clocked, ax: Axes | None = None) -> Axes:
    """Her followees' retweets of the source over those expected, by lag, before she acted and after, with 90% bands.

    Args:
        found: The `follow` or `retweet` of `influence`.
        trace: The trace, for its clock.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> trace = ct.datasets.example()
        >>> ct.figures.lags(ct.influence(trace).follow, trace)
    """
    ax = axes(ax)
    if not found.lags.height:
        return empty(ax, "Too few retweets by followees are close to these events.")
    for index, side in enumerate(("before", "after")):
        rows = found.lags.filter(side=side)
        ax.fill_between(rows["lag"], rows["low"], rows["high"], color=COLOURS[index], alpha=0.18, linewidth=0)
        ax.plot(rows["lag"], rows["ratio"], label=f"{side} she acted", **series(index))
    ax.axhline(1, color=GREY, linewidth=0.8)
    ax.set(xscale="log", xlabel="lag" if trace.second else "lag (time units)", ylabel="followees' retweets ÷ chance")
    ax.set_ylim(0, 1.25 * max(found.lags["ratio"].to_numpy().max(), 1.6))
    if trace.second:
        round_lags = np.array([1e-3, 1, 60, 600, 3600, 6 * 3600, 86400, 7 * 86400, 30 * 86400]) * float(
            trace.second / trace.unit
        )
        low, high = ax.get_xlim()
        if len(ticks := round_lags[(low <= round_lags) & (round_lags <= high)]) > 1:
            ax.set_xticks(ticks)
        ax.xaxis.set_major_formatter(FuncFormatter(lambda lag, _: short_duration_text(trace, lag)))
        ax.xaxis.set_minor_locator(NullLocator())
    ax.legend()
    return ax


def voices(found: ProcessInfluence, ax: Axes) -> Axes:
    rows = found.voices
    if not rows.height:
        return empty(ax, "Too few followees spoke close to these events.")
    ax.vlines(rows["voices"], rows["low"], rows["high"], color=GREY)
    ax.plot([0, *rows["voices"]], [1, *rows["ratio"]], label="found", **series(0, True))
    ax.plot([0, *rows["voices"]], [1, *rows["if_additive"]], ":", color=GREY, label="if each added the same")
    ax.legend(loc="upper left")
    ax.set_xticks(range(rows.height + 1), ["none", "1", "2", "3 or more"][: rows.height + 1])
    ax.set(xlabel="followees who had just spoken", ylabel="times as likely", ylim=(0, None))
    return ax


def groups(found: ProcessInfluence, by: list[str], ax: Axes) -> Axes:
    rows = found.groups.filter(found.groups["by"].is_in(by)).drop_nulls("share").reverse()
    if not rows.height:
        return empty(ax, "No group has enough usable events.")
    ax.axvline(found.share, color=GREY, linewidth=0.8, linestyle=":")
    ax.hlines(range(rows.height), rows["low"], rows["high"], color=GREY)
    ax.plot(rows["share"], range(rows.height), linestyle="none", **series(0, True))
    labels = [f"{group} followers" if name == BY_SIZE else group for name, group in rows[:, :2].rows()]
    ax.set_yticks(range(rows.height), [literal(label, 24) for label in labels])
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.locator_params(axis="x", nbins=5)
    ax.set(xlabel="share caused", xlim=(0, None))
    return ax
