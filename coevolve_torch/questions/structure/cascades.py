"""Cascades: the trees of retweets that grow from each post."""

from typing import NamedTuple

import numpy as np
import polars as pl
import torch

from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.interface import check_rates
from coevolve_torch.signals.audiences.audience import SUBJECT
from coevolve_torch.signals.decayed_counts import DecayedCounts, slice_values
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import compiled
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.kinds import RETWEET
from coevolve_torch.trace.trace import Trace

# Every tree of up to four posts, by (size, depth, the root's children).
SHAPES = {
    (1, 0, 0): "single",
    (2, 1, 1): "pair",
    (3, 1, 2): "star of 3",
    (3, 2, 1): "chain of 3",
    (4, 1, 3): "star of 4",
    (4, 2, 2): "branch of 4",
    (4, 2, 1): "fork of 4",
    (4, 3, 1): "chain of 4",
}


class Cascades(NamedTuple):
    """`parent` is each event's parent post, or -1. `table` has a row for each cascade that starts in the window:
    its root event and source, size, depth, `virality` (the mean distance between its posts) and shape."""

    parent: Array
    table: pl.DataFrame


def cascades(trace: Trace, model: Model | None = None, *, seed: int = 0) -> Cascades:
    """Each post with its retweets, as a tree.

    The parents that a log records are used. A simulation's own are used only without a model, so that the two can
    be compared.

    Args:
        trace: The events, from `read_trace`.
        model: Draws the other retweets' parents from its posterior.
        seed: Fixes all that is random.

    Returns:
        Each event's `parent`, and a `table` of each cascade's size, depth, virality and shape.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> print(ct.cascades(trace, model).table["size"].max())
    """
    check_rates(model, "infer parents")
    if model is None and trace.parent is None:
        raise CoevolveError("This trace does not record parents. Pass a fitted model, to infer them.")
    parent = np.full(len(trace), -1) if model is None else _posterior_parents(model, trace, np.random.default_rng(seed))
    if trace.parent is not None and (model is None or trace.stop_reason is None):
        kin = (trace.kind[trace.parent] <= RETWEET) & (trace.source[trace.parent] == trace.source)
        known = (trace.kind == RETWEET) & kin & (trace.parent >= 0) & (trace.parent < np.arange(len(trace)))
        parent = np.where(known, trace.parent, parent)
    root = trace.history + np.flatnonzero(((trace.kind <= RETWEET) & (parent < 0))[trace.history :])
    size, depth, children, distances = (column[root] for column in _measure(parent.astype(np.int32)))
    shape = np.full(len(root), len(SHAPES))
    for at, (posts, levels, first) in enumerate(SHAPES):
        shape[(size == posts) & (depth == levels) & (children == first)] = at
    columns = {"root": root, "source": trace.ids.gather(trace.source[root]), "size": size, "depth": depth}
    columns |= {
        "virality": distances / np.maximum(size * (size - 1) / 2, 1),
        "shape": pl.Series([*SHAPES.values(), "larger"]).gather(shape),
    }
    return Cascades(parent, pl.DataFrame(columns))


@compiled
def _measure(parent: Array) -> tuple[Array, Array, Array, Array]:
    """Each subtree's size and depth, its root's children, and for whole trees the sum of all distances."""
    count = len(parent)
    size, depth, children = np.ones(count, np.int64), np.zeros(count, np.int64), np.zeros(count, np.int64)
    for event in range(count - 1, -1, -1):
        if parent[event] >= 0:
            size[parent[event]] += size[event]
            depth[parent[event]] = max(depth[parent[event]], depth[event] + 1)
            children[parent[event]] += 1
    root, distances = np.arange(count), np.zeros(count)
    for event in range(count):
        if parent[event] >= 0:
            root[event] = root[parent[event]]
            distances[root[event]] += size[event] * (size[root[event]] - size[event])
    return size, depth, children, distances


@torch.no_grad()
def _posterior_parents(model: Model, trace: Trace, random: np.random.Generator) -> Array:
    """Each slice and exponential races the rest of the intensity; within the winner, a post is drawn."""
    plan, parent = model.plan(trace), np.full(len(trace), -1, np.int32)
    if "retweet" not in model.processes:
        return parent
    pairs, event = plan.queries("retweet"), plan.events("retweet")
    terms = [t for t in model.terms_of("retweet") if t.audience.offspring.source == SUBJECT and max(t.kinds) <= RETWEET]
    others = [rate for name, rate in model.rates(plan, "retweet", pairs).items() if name not in [t.name for t in terms]]
    best = sum((rate.cpu().numpy() for rate in others), np.zeros(len(event))) / random.standard_exponential(len(event))
    for term in terms:
        streams, signal = term.audience.streams(plan.index, term.kinds), model.weighted(plan, term)
        assert signal.decays is not None
        decays = signal.decays
        query, first, low, high, spell = term.audience.join(
            plan.index, term.kinds, pairs.user, pairs.source, pairs.ordinal
        )
        user, source, time, _ = (column[query] for column in pairs)
        via = None if spell is None else plan.trace.spells.source[spell]
        weights = signal.heights[on_device(signal.slots.of_pairs(user, source, time, via), plan.device)]
        level = DecayedCounts(decays).after(streams)
        score = (slice_values(level, streams.time, first, low, high, time, decays) * weights).cpu().numpy()
        score /= random.standard_exponential(score.shape)
        np.maximum.at(best, query, top := score.max(1, initial=0))
        won = np.flatnonzero((top == best[query]) & (top > 0))
        inputs = (first[won], low[won], high[won], score[won].argmax(1), random.random(len(won)))
        parent[event[query[won]]] = streams.event[
            _draw_places(streams.time, level.cpu().numpy(), decays.cpu().numpy(), *inputs)
        ]
    return parent


@compiled
def _draw_places(
    time: Array, level: Array, decays: Array, first: Array, low: Array, high: Array, column: Array, uniform: Array
) -> Array:
    """The level at a place, faded to the slice's last event, is the cumulative weight of the posts up to it."""
    places = np.empty(len(low), np.int64)
    for row in range(len(low)):
        start, stop, k = np.int64(low[row]), np.int64(high[row]) - 1, column[row]
        last = time[stop]
        floor = level[start - 1, k] * np.exp(decays[k] * (time[start - 1] - last)) if start > first[row] else 0.0
        wanted = floor + uniform[row] * (level[stop, k] - floor)
        while start < stop:
            middle = (start + stop) >> 1
            if level[middle, k] * np.exp(decays[k] * (time[middle] - last)) <= wanted:
                start = middle + 1
            else:
                stop = middle
        places[row] = start
    return places
