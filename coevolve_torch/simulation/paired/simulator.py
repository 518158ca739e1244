"""A model and a scenario set on a trace's past, from which any number of paired futures can be run."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from coevolve_torch.models.interface import EventModel
from coevolve_torch.simulation.channels import Channels
from coevolve_torch.simulation.graph import rehashed, with_room
from coevolve_torch.simulation.loop import END, Events, heap_is_full
from coevolve_torch.simulation.paired import loop
from coevolve_torch.simulation.paired.loop import CUE, UNCHANGED, Worlds
from coevolve_torch.simulation.simulator import (
    EVENT_TYPES,
    FIRST_EVENTS,
    Future,
    Paired,
    Simulator,
    World,
    limit_reached,
    scaled,
)
from coevolve_torch.support.arrays import Array, doubled
from coevolve_torch.trace.kinds import RETWEET
from coevolve_torch.trace.trace import Trace

# What an added post sets off is small beside the whole future, so each run tries it several times over.
_MOST_TRIES = 31  # with their twins through feeds, and the unchanged world, they fit the bits of an integer
_TRIED_POSTS = 256  # at most, over all tries
_UNION_OVER_LIMIT = 4  # bounds the events of all worlds together, and so the memory of an explosion


class PairedSimulator(Simulator):
    """As `Simulator`, for a model in which nobody joins or leaves."""

    def __init__(
        self, model: EventModel, past: Trace, length: float, newcomers: Any, cues: Events, gain: Array | None
    ) -> None:
        super().__init__(model, past, length, newcomers, cues, None if gain is None else np.maximum(gain, 1))
        self.gain = np.empty(0) if gain is None else gain
        is_post = cues.kind <= RETWEET
        self.tries = int(np.clip(_TRIED_POSTS // is_post.sum(), 1, _MOST_TRIES)) if is_post.any() else 1
        in_full = 2 << np.arange(self.tries)
        through_feeds = in_full << self.tries
        self.changed = int(in_full.sum())
        self.in_feeds = int(through_feeds.sum())

        copies = np.where(is_post, self.tries, 1)
        cue = np.repeat(np.arange(len(copies)), copies)
        own_try = np.arange(len(cue)) - np.repeat(np.cumsum(copies) - copies, copies)
        self.tried_cues = Events(*(column[cue] for column in cues))
        self.of_cues = np.where(is_post[cue], (in_full | through_feeds)[own_try], self.changed | self.in_feeds)

    def paired_runs(self, seed: Sequence[int], count: int, max_events: int, levels: Array) -> Iterator[Paired]:
        """As `runs`, without the cues and the gain and with them."""
        channels = scaled(self.channels, levels)
        random = np.random.default_rng(seed)
        for world in self._worlds(channels, random, count):
            yield self._paired(*self._play_all(channels, world, random, max_events))

    def _play_all(
        self, channels: Channels, world: World, random: np.random.Generator, max_events: int
    ) -> tuple[Future, Array]:
        """The events of all worlds, and the worlds of each. The limit is on the unchanged world and the first try."""
        graph, people, states, heap = world
        state = states[0]
        out = Events(*(np.empty(FIRST_EVENTS, dtype) for dtype in EVENT_TYPES))
        worlds = Worlds(
            changed=self.changed,
            in_feeds=self.in_feeds,
            gain=self.gain,
            of_cues=self.of_cues,
            of_events=np.empty(FIRST_EVENTS, np.int64),
            previous=np.empty(FIRST_EVENTS, np.int64),
            latest=np.full((2 * FIRST_EVENTS, 2), -1),
        )
        most = _UNION_OVER_LIMIT * max_events + len(self.of_cues)
        count = 0
        counted = np.zeros(2, np.int64)
        while True:
            limit = min(len(out.time), count + max_events - int(counted.max()), most)
            code = loop.run(channels, graph, people, heap, states, random, self.tried_cues, out, worlds, limit)
            new = slice(count, int(state["events"]))
            count = new.stop
            drawn = worlds.of_events[new][out.parent[new] != CUE]
            counted += [np.count_nonzero(drawn & UNCHANGED), np.count_nonzero(drawn & (UNCHANGED << 1))]
            reason = "end" if code == END else limit_reached(state, channels, most)
            if reason is None and counted.max() >= max_events:
                reason = "max_events"
            if reason is not None:
                break
            graph = with_room(graph)
            if heap_is_full(channels, heap, state["chains"]):
                heap = doubled(heap)
            if count == len(out.time):
                out = Events(*map(doubled, out))
                longer = {"of_events": doubled(worlds.of_events), "previous": doubled(worlds.previous)}
                worlds = worlds._replace(**longer, latest=rehashed(worlds.latest))

        rows = np.flatnonzero(out.parent[:count] != CUE)
        until = max(self.end, state["now"]) if reason == "end" else state["now"]
        events = _rows(out, rows)._replace(parent=np.full(len(rows), -1, np.int32))
        return Future(events, float(until), reason, self.newcomers), worlds.of_events[rows]

    def _paired(self, union: Future, where: Array) -> Paired:
        unchanged, first_try = (
            union._replace(events=_rows(union.events, np.flatnonzero(where & bit)))
            for bit in (UNCHANGED, UNCHANGED << 1)
        )
        differing = np.flatnonzero(where != UNCHANGED | self.changed | self.in_feeds)
        where = where[differing]
        change, in_feeds = (
            np.bitwise_count(where & tries) / self.tries - (where & UNCHANGED)
            for tries in (self.changed, self.in_feeds)
        )
        return Paired(unchanged, first_try, _rows(union.events, differing), change, in_feeds)


class TwoSimulators:
    """Where users join or leave, the worlds do not have the same people. They share their seeds, and little else."""

    def __init__(
        self, model: EventModel, past: Trace, length: float, newcomers: Any, cues: Events, gain: Array | None
    ) -> None:
        self.sides = [Simulator(model, past, length, newcomers), Simulator(model, past, length, newcomers, cues, gain)]

    @property
    def bytes_per_thread(self) -> int:
        return sum(side.bytes_per_thread for side in self.sides)

    def paired_runs(self, seed: Sequence[int], count: int, max_events: int, levels: Array) -> Iterator[Paired]:
        unchanged, changed = (side.runs(seed, count, max_events, levels) for side in self.sides)
        return map(Paired, unchanged, changed)


def _rows(events: Events, rows: Array) -> Events:
    return Events(*(column[rows] for column in events))
