"""How the retweets of a source and the follows of her move together in time."""

import numpy as np
import scipy.signal

from coevolve_torch.models.interface import EventModel
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_host
from coevolve_torch.trace.kinds import FOLLOW, KINDS, RETWEET
from coevolve_torch.trace.trace import Trace

_PSEUDO_EVENTS = 0.1  # so that sources with none of one kind are still ordered by the other


def bin_edges(trace: Trace, bins: int) -> Array:
    """Of equal bins over the window, shape (bins + 1,)."""
    return np.linspace(*trace.bounds, bins + 1)


def spikes(trace: Trace, process: str, source: int) -> Array:
    """Times in the window of the process's events with this source."""
    window = slice(trace.history, None)
    is_wanted = (trace.kind[window] == KINDS.index(process)) & (trace.source[window] == source)
    return trace.time[window][is_wanted]


def source_intensity(model: EventModel, plan: Plan, process: str, source: int, bins: int) -> Array:
    """The intensity summed over all users, and averaged in each bin of the window."""
    is_source = np.arange(len(plan.trace.ids)) == source
    her_plan = plan.part(is_source)
    edges = bin_edges(plan.trace, bins)
    expected = np.diff(on_host(model.compensator(her_plan, process, edges)))
    return np.maximum(expected, 0) / np.diff(edges)


def binned_rates(trace: Trace, process: str, sources: Array, bins: int) -> Array:
    """Events per unit of time, shape (sources, bins)."""
    row_of_source = np.full(len(trace.ids), -1)
    row_of_source[sources] = np.arange(len(sources))
    events = trace.events_of(KINDS.index(process))
    events = events[row_of_source[trace.source[events]] >= 0]
    row = row_of_source[trace.source[events]]
    column = np.searchsorted(bin_edges(trace, bins), trace.time[events], "right") - 1
    column = np.minimum(column, bins - 1)  # the window's end belongs to the last bin
    counts = np.bincount(row * bins + column, minlength=len(sources) * bins)
    return counts.reshape(len(sources), bins) * bins / trace.duration


def cross_covariance(retweets: Array, follows: Array, lags: int, centred: bool = True) -> Array:
    """The mean of f(t + τ) g(t) for τ of -lags to lags bins, along the last axis; f are the follows.

    If `centred`, each series first loses its mean.
    """
    if centred:
        retweets = retweets - retweets.mean(-1, keepdims=True)
        follows = follows - follows.mean(-1, keepdims=True)
    bins = retweets.shape[-1]
    at_every_lag = scipy.signal.fftconvolve(follows, retweets[..., ::-1], axes=-1)
    no_lag = bins - 1
    return at_every_lag[..., no_lag - lags : no_lag + lags + 1] / bins


def busiest_sources(trace: Trace, count: int) -> Array:
    """The sources with most retweets and follows together, by the product of the two counts."""
    source = trace.source[trace.history :]
    kind = trace.kind[trace.history :]
    retweets = np.bincount(source, kind == RETWEET, len(trace.ids))
    follows = np.bincount(source, kind == FOLLOW, len(trace.ids))
    product = (retweets + _PSEUDO_EVENTS) * (follows + _PSEUDO_EVENTS)
    return np.argsort(-product, kind="stable")[:count]
