"""Events sorted into streams: runs in time order that share a source, a user, or both."""

import threading
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.support.arrays import Array, first_at_least
from coevolve_torch.support.compiled import kernel
from coevolve_torch.support.devices import empty, on_device
from coevolve_torch.support.indexing import (
    group_by,
    groups_of,
    on_the_cpu,
    pair_key,
    position_in,
    rows_where,
    run_starts,
    search,
    search_ranges,
    take,
)
from coevolve_torch.trace.columns import Columns
from coevolve_torch.trace.trace import Trace


@dataclass(frozen=True, eq=False)
class Streams:
    """Stream k holds the places offsets[k]:offsets[k + 1]; `event` is the trace's row at each place.

    Streams of pairs are sorted by source and then `actor`, and `of_source` finds a source's. Where `age` is given,
    an event enters its stream at `time`, already that old.
    """

    event: Tensor
    time: Tensor
    offsets: Tensor
    actor: Tensor | None = None
    of_source: Tensor | None = None
    age: Tensor | None = None

    @classmethod
    def single(cls, event: Tensor, time: Tensor, age: Tensor | None = None) -> "Streams":
        """All these events as one stream."""
        offsets = torch.arange(2, dtype=torch.int32, device=event.device) * len(event)
        return cls(event, time, offsets, age=age)

    @cached_property
    def continues(self) -> Tensor:
        """Whether the place before is of the same stream."""
        flags = self.time.new_ones(len(self.time) + 1, dtype=torch.bool)
        return flags.index_fill_(0, self.offsets.long(), False)[:-1]

    def waits(self) -> Tensor:
        """The time since the place before; 0 at a stream's start."""
        waits = empty(len(self.time), device=self.time.device)
        torch.sub(self.time[1:], self.time[:-1], out=waits[1:])
        return waits.masked_fill_(~self.continues, 0.0)

    def ranges(self, stream: Tensor) -> tuple[Tensor, Tensor]:
        """The places [first, stop) of these streams."""
        return take(self.offsets, stream), take(self.offsets[1:], stream)

    def ranges_of_pairs(self, user: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
        """The places [first, stop) of each pair's stream, which are none if it has no events."""
        assert self.actor is not None and self.of_source is not None
        return _find_pairs(self.of_source, self.actor, self.offsets, user, source)

    def pairs(self) -> tuple[Tensor, Tensor]:
        """The user and the source of each stream of pairs."""
        assert self.actor is not None and self.of_source is not None
        return self.actor, groups_of(self.of_source)


def _find_pairs_compiled(of_source: Array, actor: Array, offsets: Array, user: Array, source: Array) -> tuple:
    first = np.zeros(len(user), np.int32)
    stop = np.zeros(len(user), np.int32)
    _fill_pairs(of_source, actor, offsets, user, source, first, stop)
    return first, stop


@kernel
def _fill_pairs(
    of_source: Array, actor: Array, offsets: Array, user: Array, source: Array, first: Array, stop: Array
) -> None:
    for query in range(len(user)):
        last = np.int64(of_source[source[query] + 1])
        stream = first_at_least(actor, np.int64(of_source[source[query]]), last, user[query])
        if stream < last and actor[stream] == user[query]:
            first[query] = offsets[stream]
            stop[query] = offsets[stream + 1]


@on_the_cpu(_find_pairs_compiled)
def _find_pairs(
    of_source: Tensor, actor: Tensor, offsets: Tensor, user: Tensor, source: Tensor
) -> tuple[Tensor, Tensor]:
    stream = position_in(pair_key(groups_of(of_source), actor), pair_key(source, user))
    return take(offsets, stream.clamp(min=0)), take(offsets, stream + 1)  # for -1 that is the empty range [0, 0)


class Slices(NamedTuple):
    """Query number `query` hears the places [low, high) of the stream that starts at `first`.

    A query's slices are adjacent. `spell` is the link that each came by, for a signal heard by followers.
    """

    query: Tensor
    first: Tensor
    low: Tensor
    high: Tensor
    spell: Tensor | None


def earlier_slices(streams: Streams, first: Tensor, stop: Tensor, ordinal: Tensor | None) -> Slices:
    """For queries that each hear one stream, [first, stop): its events before their ordinals, or all of them."""
    high = stop if ordinal is None else search_ranges(streams.event, first, stop, ordinal)
    query = rows_where(high > first)
    first = take(first, query)
    return Slices(query, first, first, take(high, query), None)


def numbered_slices(streams: Streams, stream: Tensor, ordinal: Tensor | None) -> Slices:
    """`earlier_slices` of the streams with these numbers."""
    return earlier_slices(streams, *streams.ranges(stream), ordinal)


class Index:
    """The streams of a trace, each built when first asked for. With a mask of `sources`, only what those need."""

    def __init__(self, trace: Trace, columns: Columns, sources: Tensor | None = None) -> None:
        self.trace = trace
        self.columns = columns
        self.device = columns.device
        self.sources = sources
        self._streams: dict[tuple[tuple[int, ...], str], Streams] = {}
        self._scored: dict[int, Tensor] = {}
        self._locks: dict[tuple[tuple[int, ...], str], threading.Lock] = {}

    def clear(self) -> None:
        self._streams = {}
        self._scored = {}

    def eligible(self, end: str, process: str) -> Tensor:
        """Flag who can be at this end of an event."""
        return on_device(self.trace.eligible(end, process), self.device)

    def scored(self, kind: int) -> Tensor:
        """The rows of the scored events of a kind, grouped by source."""
        if kind not in self._scored:
            event = self.columns.events_of(kind)
            if self.sources is not None:
                is_ours = take(self.sources, take(self.columns.source, event))
                event = take(event, rows_where(is_ours))
            order, _ = group_by(take(self.columns.source, event), self.columns.users)
            self._scored[kind] = take(event, order)
        return self._scored[kind]

    def streams(self, kinds: tuple[int, ...], by: str) -> Streams:
        """`by` is source, user, pair or everyone; or reverse (pairs) or poster (users), which a mask treats apart."""
        if self.sources is None:
            by = {"reverse": "pair", "poster": "user"}.get(by, by)
        with self._locks.setdefault((kinds, by), threading.Lock()):
            if (kinds, by) not in self._streams:
                self._streams[kinds, by] = self._build(kinds, by)
        return self._streams[kinds, by]

    def _build(self, kinds: tuple[int, ...], by: str) -> Streams:
        columns = self.columns
        if by == "pair":
            return self._of_pairs(self.streams(kinds, "poster"))
        wanted = columns.is_of(*kinds)
        if self.sources is not None and by not in ("user", "everyone"):
            wanted &= take(self.sources, columns.user if by == "reverse" else columns.source)
        event = rows_where(wanted)
        if by == "everyone":
            return Streams.single(event, take(columns.time, event))
        holder = columns.source if by == "source" else columns.user
        order, offsets = group_by(take(holder, event), columns.users)
        event = take(event, order)
        streams = Streams(event, take(columns.time, event), offsets.int())
        return self._of_pairs(streams) if by == "reverse" else streams

    def _of_pairs(self, by_user: Streams) -> Streams:
        """A stable sort by source keeps each source's events in order of user and time."""
        order, source_offsets = group_by(take(self.columns.source, by_user.event), self.columns.users)
        actor = take(groups_of(by_user.offsets), order)
        opens_stream = torch.nn.functional.pad(run_starts(actor), (0, 1))
        offsets = rows_where(opens_stream.index_fill_(0, source_offsets, True))
        return Streams(
            event=take(by_user.event, order),
            time=take(by_user.time, order),
            offsets=offsets,
            actor=take(actor, offsets[:-1]),
            of_source=search(offsets, source_offsets.int()).int(),
        )
