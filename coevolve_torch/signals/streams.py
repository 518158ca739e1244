"""Events sorted into streams: runs in time order that share a source, a user, or both."""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coevolve_torch.data.trace import Trace
from coevolve_torch.support.arrays import Array, group_by, group_offsets, search_ranges
from coevolve_torch.support.compiled import compiled


@dataclass(frozen=True, eq=False)
class Streams:
    """Stream k holds the places offsets[k]:offsets[k + 1]; `event` is the trace's row at each place.

    Streams of pairs are sorted by source and then `actor`, and `of_source` finds a source's. Where `age` is given,
    an event enters its stream at `time`, already that old.
    """

    event: Array
    time: Array
    offsets: Array
    actor: Array | None = None
    of_source: Array | None = None
    age: Array | None = None

    @cached_property
    def steps(self) -> tuple[Array, Array]:
        """The time since the place before, and whether that place is of the same stream."""
        return _steps(self.time, self.offsets)

    def pairs(self) -> tuple[Array, Array]:
        """The user and the source of each stream of pairs."""
        assert self.actor is not None and self.of_source is not None
        return self.actor, np.repeat(np.arange(len(self.of_source) - 1, dtype=np.int32), np.diff(self.of_source))


class Slices(NamedTuple):
    """Query number `query` hears the places [low, high) of the stream that starts at `first`.

    A query's slices are adjacent. `spell` is the link that each came by, for a signal heard by followers.
    """

    query: Array
    first: Array
    low: Array
    high: Array
    spell: Array | None


def earlier_slices(streams: Streams, first: Array, stop: Array, rank: Array | None) -> Slices:
    """For queries that each hear one stream, [first, stop): its events before their ranks, or all of them."""
    high = stop if rank is None else search_ranges(streams.event, first, stop, rank)
    query = np.flatnonzero(high > first).astype(np.int32)
    first = first[query]
    return Slices(query, first, first, high[query], None)


def numbered_slices(streams: Streams, number: Array, rank: Array | None) -> Slices:
    """`earlier_slices` of the streams with these numbers."""
    first, stop = streams.offsets[number].astype(np.int32), streams.offsets[number + 1].astype(np.int32)
    return earlier_slices(streams, first, stop, rank)


class Index:
    """The streams of a trace, each built when first asked for. With a mask of `sources`, only what those need."""

    def __init__(self, trace: Trace, sources: Array | None = None) -> None:
        self.trace, self.sources = trace, sources
        self._streams: dict[tuple[tuple[int, ...], str], Streams] = {}
        self._locks: dict[tuple[tuple[int, ...], str], threading.Lock] = {}

    def streams(self, kinds: tuple[int, ...], by: str) -> Streams:
        """`by` is source, user, pair, reverse (pairs again), poster (users again) or everyone."""
        if self.sources is None:
            by = {"reverse": "pair", "poster": "user"}.get(by, by)
        with self._locks.setdefault((kinds, by), threading.Lock()):
            if (kinds, by) not in self._streams:
                self._streams[kinds, by] = self._build(kinds, by)
        return self._streams[kinds, by]

    def _build(self, kinds: tuple[int, ...], by: str) -> Streams:
        trace, users = self.trace, len(self.trace.ids)
        if by == "pair":
            event = self.streams(kinds, "poster").event
        else:
            wanted = np.zeros(len(trace), bool)
            for kind in kinds:
                wanted |= trace.kind == kind
            if self.sources is not None and by not in ("user", "everyone"):
                wanted &= self.sources[trace.user if by == "reverse" else trace.source]
            event = np.flatnonzero(wanted).astype(np.int32)
        if by == "everyone":
            return Streams(event, trace.time.take(event), np.array([0, len(event)]))
        for column in {"reverse": ("user", "source"), "pair": ("source",), "source": ("source",)}.get(by, ("user",)):
            order, offsets = group_by(getattr(trace, column).take(event), users)
            event = event.take(order)
        if by not in ("pair", "reverse"):
            return Streams(event, trace.time.take(event), offsets)
        starts, actor, source = _pair_runs(trace.user.take(event), offsets)
        return Streams(event, trace.time.take(event), starts, actor, group_offsets(source, users))


@compiled
def _pair_runs(actor: Array, offsets: Array) -> tuple[Array, Array, Array]:
    starts = np.empty(len(actor) + 1, np.int64)
    actors, sources = np.empty(len(actor), np.int32), np.empty(len(actor), np.int32)
    count = 0
    for source in range(len(offsets) - 1):
        for place in range(offsets[source], offsets[source + 1]):
            if place == offsets[source] or actor[place] != actor[place - 1]:
                starts[count], actors[count], sources[count] = place, actor[place], source
                count += 1
    starts[count] = len(actor)
    return starts[: count + 1].copy(), actors[:count].copy(), sources[:count]


@compiled
def _steps(time: Array, offsets: Array) -> tuple[Array, Array]:
    step, continues = np.zeros(len(time)), np.zeros(len(time), np.bool_)
    for stream in range(len(offsets) - 1):
        for place in range(offsets[stream] + 1, offsets[stream + 1]):
            step[place], continues[place] = time[place] - time[place - 1], True
    return step, continues
