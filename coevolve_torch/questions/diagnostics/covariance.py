"""How the retweets of a source and the follows of her move together in time."""

import numpy as np
import scipy.signal

from coevolve_torch.models.additive.compensator import compensator
from coevolve_torch.models.additive.model import Model
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace


def bin_edges(trace: Trace, bins: int) -> Array:
    return np.linspace(*trace.bounds, bins + 1)


def spikes(trace: Trace, process: str, source: int) -> Array:
    """Times in the window of the process's events with this source."""
    window = slice(trace.history, None)
    return trace.time[window][(trace.kind[window] == KINDS.index(process)) & (trace.source[window] == source)]


def source_intensity(model: Model, plan: Plan, process: str, source: int, bins: int) -> Array:
    """The intensity summed over all users, and averaged in each bin of the window."""
    alone = Plan(plan.trace, plan.slots, plan.device, np.arange(len(plan.trace.ids)) == source)
    edges = bin_edges(plan.trace, bins)
    return np.maximum(np.diff(compensator(model, alone, process, edges)), 0) / np.diff(edges)


def binned_rates(trace: Trace, process: str, sources: Array, bins: int) -> Array:
    """Events per unit of time, shape (sources, bins)."""
    row = np.full(len(trace.ids), -1)
    row[sources] = np.arange(len(sources))
    event = trace.events_of(KINDS.index(process))
    event = event[row[trace.source[event]] >= 0]
    column = np.minimum(np.searchsorted(bin_edges(trace, bins), trace.time[event], "right") - 1, bins - 1)
    counts = np.bincount(row[trace.source[event]] * bins + column, minlength=len(sources) * bins)
    return counts.reshape(len(sources), bins) * bins / trace.duration


def cross_covariance(retweets: Array, follows: Array, lags: int, centred: bool = True) -> Array:
    """The mean of f(t + τ) g(t) for τ of -lags to lags bins, along the last axis; f are the follows.

    If `centred`, each series first loses its mean.
    """
    if centred:
        retweets, follows = (series - series.mean(-1, keepdims=True) for series in (retweets, follows))
    bins = retweets.shape[-1]
    return scipy.signal.fftconvolve(follows, retweets[..., ::-1], axes=-1)[..., bins - 1 - lags : bins + lags] / bins


def busiest_sources(trace: Trace, count: int) -> Array:
    """The sources with most retweets and follows together, by the product of the two counts."""
    window = slice(trace.history, None)
    counts = [
        np.bincount(trace.source[window], trace.kind[window] == KINDS.index(p), len(trace.ids))
        for p in ("retweet", "follow")
    ]
    return np.argsort(-(counts[0] + 0.1) * (counts[1] + 0.1), kind="stable")[:count]
