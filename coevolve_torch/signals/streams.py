"""Events sorted into streams: runs in time order that share a source, a user, or both."""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from coevolve_torch.support.arrays import Array, group_by, rows_where, run_starts, search_ranges, take
from coevolve_torch.trace.trace import Trace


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
    def continues(self) -> Array:
        """Whether the place before is of the same stream."""
        flags = np.ones(len(self.time) + 1, bool, like=self.time)
        flags[self.offsets] = False
        return flags[:-1]

    def steps(self) -> Array:
        """The time since the place before; 0 at a stream's start."""
        steps = np.concatenate([self.time[:1], self.time[:-1]])
        steps -= self.time
        steps *= self.continues
        steps *= -1
        return steps

    def pairs(self) -> tuple[Array, Array]:
        """The user and the source of each stream of pairs."""
        assert self.actor is not None and self.of_source is not None
        sources = np.arange(len(self.of_source) - 1, dtype=np.int32, like=self.actor)
        return self.actor, np.repeat(sources, np.diff(self.of_source))


class Slices(NamedTuple):
    """Query number `query` hears the places [low, high) of the stream that starts at `first`.

    A query's slices are adjacent. `spell` is the link that each came by, for a signal heard by followers.
    """

    query: Array
    first: Array
    low: Array
    high: Array
    spell: Array | None


def earlier_slices(streams: Streams, first: Array, stop: Array, ordinal: Array | None) -> Slices:
    """For queries that each hear one stream, [first, stop): its events before their ordinals, or all of them."""
    high = stop if ordinal is None else search_ranges(streams.event, first, stop, ordinal)
    query = rows_where(high > first)
    first = take(first, query)
    return Slices(query, first, first, take(high, query), None)


def numbered_slices(streams: Streams, number: Array, ordinal: Array | None) -> Slices:
    """`earlier_slices` of the streams with these numbers."""
    return earlier_slices(streams, take(streams.offsets, number), take(streams.offsets[1:], number), ordinal)


class Index:
    """The streams of a trace, each built when first asked for. With a mask of `sources`, only what those need."""

    def __init__(self, trace: Trace, sources: Array | None = None) -> None:
        self.trace, self.sources = trace, sources
        self._streams: dict[tuple[tuple[int, ...], str], Streams] = {}
        self._scored: dict[int, Array] = {}
        self._locks: dict[tuple[tuple[int, ...], str], threading.Lock] = {}

    def clear(self) -> None:
        self._streams, self._scored = {}, {}

    def scored(self, kind: int) -> Array:
        """The rows of the scored events of a kind, grouped by source."""
        if kind not in self._scored:
            trace, event = self.trace, self.trace.events_of(kind).astype(np.int32)
            if self.sources is not None:
                event = event[take(self.sources, take(trace.source, event))]
            self._scored[kind] = take(event, group_by(take(trace.source, event), len(trace.ids))[0])
        return self._scored[kind]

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
            return self._of_pairs(self.streams(kinds, "poster"))
        wanted = trace.is_of(*kinds)
        if self.sources is not None and by not in ("user", "everyone"):
            wanted &= take(self.sources, trace.user if by == "reverse" else trace.source)
        event = rows_where(wanted)
        if by == "everyone":
            return Streams(event, take(trace.time, event), np.asarray([0, len(event)], np.int32, like=event))
        order, offsets = group_by(take(trace.source if by == "source" else trace.user, event), users)
        event = take(event, order)
        streams = Streams(event, take(trace.time, event), offsets.astype(np.int32))
        return self._of_pairs(streams) if by == "reverse" else streams

    def _of_pairs(self, by_user: Streams) -> Streams:
        users = len(self.trace.ids)
        order, offsets = group_by(take(self.trace.source, by_user.event), users)
        actor = take(np.repeat(np.arange(users, dtype=np.int32, like=order), np.diff(by_user.offsets)), order)
        fresh = np.append(run_starts(actor), True)
        fresh[offsets] = True
        starts = rows_where(fresh)
        of_source = np.searchsorted(starts, offsets.astype(np.int32)).astype(np.int32)
        return Streams(
            take(by_user.event, order), take(by_user.time, order), starts, take(actor, starts[:-1]), of_source
        )
