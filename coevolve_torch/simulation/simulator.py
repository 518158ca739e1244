"""A model set on a trace's users and past, from which any number of futures can be run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from coevolve_torch.models.interface import Simulating
from coevolve_torch.simulation import loop
from coevolve_torch.simulation.channels import Channels, build_channels
from coevolve_torch.simulation.graph import Graph, new_graph, with_room
from coevolve_torch.simulation.heap import CHAIN
from coevolve_torch.simulation.loop import QUIET_CUT, QUIET_LINK, Events
from coevolve_torch.simulation.offspring import PRESENT, PROGRESS, WAITING, People
from coevolve_torch.simulation.precompiling import wait_for_the_simulator
from coevolve_torch.support.arrays import Array, doubled, group_by, group_offsets
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.trace.kinds import JOIN, LEAVE, UNFOLLOW
from coevolve_torch.trace.trace import Trace, locate_ids

_TYPES = (np.float64, np.int8, np.int32, np.int32, np.int32)
_MAX_CHAINS, _MAX_REJECTIONS = 1 << 25, 100_000_000
_MAX_DEALT = 2_000_000
_REASONS = {loop.END: "end", loop.SPARSITY: "sparsity", loop.NO_NEWCOMERS: "newcomers"}


class Future(NamedTuple):
    """New events, the time up to which they are complete, why the run stopped, and who never arrived."""

    events: Events
    until: float
    reason: str
    absent: Array


class _World(NamedTuple):
    graph: Graph
    people: People
    heap: Array
    state: Array


def events_of(*columns: Any) -> Events:
    """From times, kinds, users and sources, which broadcast."""
    return Events(*(np.array(c, kind) for c, kind in zip(np.broadcast_arrays(*columns, -1), _TYPES, strict=True)))


class Simulator:
    """The future starts at the end of `past`, and lasts for `length` in the model's time unit.

    `cues` are given events of that future. `newcomers` is how many new users may join, or which of the users do.
    """

    def __init__(
        self,
        model: Simulating,
        past: Trace,
        length: float,
        newcomers: int | Sequence[Any] | None = None,
        cues: Events | None = None,
        gain: Array | None = None,
    ) -> None:
        wait_for_the_simulator()
        self.known = len(past.ids)
        self.trace, self.newcomers = _with_newcomers(model, past, newcomers)
        trace, users = self.trace, len(self.trace.ids)
        self.begin, self.end = trace.bounds[1], trace.bounds[1] + length
        gain = None if gain is None else np.concatenate([gain, np.ones(users - len(gain))])
        self.channels, self.summed = build_channels(model, trace, self.begin, self.end, gain)
        parts = [
            events_of(-np.inf, QUIET_LINK, *trace.edges[group_by(trace.edges[:, 1], users)[0]].T),
            events_of(trace.time, trace.kind, trace.user, trace.source),
        ]
        self.cues = events_of([], 0, 0, 0) if cues is None else cues
        self.script = Events(*map(np.concatenate, zip(*parts, self.cues, strict=True)))
        kinds = np.concatenate([np.flatnonzero(np.bincount(self.script.kind)), self.channels.rows["process"]])
        self.churn = (
            len(self.newcomers) + len(trace.awaited) > 0 or np.isin(kinds, (UNFOLLOW, JOIN, LEAVE, QUIET_CUT)).any()
        )
        self.followers = np.bincount(trace.spells.source if len(trace) else trace.edges[:, 1], minlength=users)

    def run(
        self,
        seed: Any,
        max_events: int,
        max_links: int | None = None,
        progress: Callable[[int, float], Any] | None = None,
    ) -> Future:
        random = np.random.default_rng(seed)
        world = self._start(self.channels, random, max_links)
        return self._play(self.channels, world, random, self.script, max_events, progress)[0]

    def runs(self, seed: Sequence[int], count: int, max_events: int, levels: Array) -> Iterator[Future]:
        """Futures in which each kind of event has its intensity multiplied by its entry of `levels`.

        Replaying the past costs far more than a short future. So it is replayed once for many runs, with that many
        times the rates, and each candidate that it leaves is dealt to one run at random. That is exact.
        """
        channels, random = _scaled(self.channels, levels), np.random.default_rng(seed)
        past = Events(*(column[: len(column) - len(self.cues.time)] for column in self.script))
        pace = (len(self.trace) + 1) / (self.begin or 1) * (self.end - self.begin)
        together = int(np.clip(_MAX_DEALT / (10 * pace + 1), 1, count))
        for first in range(0, count, together):
            size = min(together, count - first)
            pooled = _scaled(channels, np.full(len(levels), size))
            world = self._play(pooled, self._start(pooled, random, None), random, past, 0)[1]
            chains = world.heap[: world.state[0]["chains"]]
            candidates = loop.candidates_of(channels, chains, self.end, random, 10 * _MAX_DEALT)
            if world.state[0]["cue"] < len(past.time) or len(candidates) >= 10 * _MAX_DEALT:
                raise CoevolveError("The model expects too many events to forecast so far. Shorten the horizon.")
            dealt = random.integers(size, size=len(candidates))
            candidates, ends = candidates[np.lexsort((candidates["time"], dealt))], group_offsets(dealt, size)
            for low, high in pairwise(ends):
                state, room = world.state.copy(), np.empty(4096 + 4 * len(channels.rows), CHAIN)
                state["chains"], state["cue"], state["credit"] = high - low, 0, random.standard_exponential()
                graph = Graph(*(part if part is world.graph.bounds else part.copy() for part in world.graph))
                heap = np.concatenate([candidates[low:high], room], dtype=CHAIN)  # a sorted array is a heap
                own = _World(graph, People(*map(np.copy, world.people)), heap, state)
                yield self._play(channels, own, random, self.cues, max_events)[0]

    def _start(self, channels: Channels, random: np.random.Generator, max_links: int | None) -> _World:
        users = len(self.trace.ids)
        status = np.full(users, PRESENT, np.int8)
        status[self.newcomers] = status[self.trace.awaited] = WAITING
        idle = np.zeros((users, int(channels.rows["shortfall"].sum())))
        items = np.array(self.trace.items[: users * self.trace.two_mode])
        people = People(status, np.full(users, -np.inf), np.full(users, -np.inf), idle, self.newcomers, items)
        graph, heap = new_graph(self.followers, self.summed), np.empty(4096 + 4 * len(channels.rows), CHAIN)
        now = (state := np.zeros(1, PROGRESS))[0]
        now["now"], now["begin"], now["end"] = self.begin, self.begin, self.end
        now["churn"], now["max_links"] = self.churn, users**2 + 1 if max_links is None else max_links
        loop.start_baselines(channels, graph, heap, state, random)
        return _World(graph, people, heap, state)

    def _play(
        self,
        channels: Channels,
        world: _World,
        random: np.random.Generator,
        script: Events,
        max_events: int,
        progress: Callable[[int, float], Any] | None = None,
    ) -> tuple[Future, _World]:
        """With `max_events` of 0 it acts out the script alone."""
        graph, people, heap, state = world
        out, now, reason = Events(*(np.empty(min(1 << 14, max_events), kind) for kind in _TYPES)), state[0], None
        while reason is None:
            code = loop.run(channels, graph, people, heap, state, random, script, out, min(len(out.time), max_events))
            stops = {
                "max_events": now["events"] >= max_events if max_events else now["cue"] == len(script.time),
                "explosion": now["chains"] >= _MAX_CHAINS - 4 * len(channels.rows),
                "stalled": now["rejections"] > _MAX_REJECTIONS,
            }
            reason = _REASONS.get(code) or next((name for name, reached in stops.items() if reached), None)
            if reason is None:
                graph = with_room(graph)
                heap = doubled(heap) if now["chains"] + 2 * len(channels.rows) + 2 > len(heap) else heap
                out = Events(*map(doubled, out)) if now["events"] == len(out.time) else out
            if progress is not None:
                progress(int(now["events"]), float(now["now"] - self.begin))
        if reason == "end" and self.end == np.inf:
            reason = "silence"
        until = max(self.end, now["now"]) if reason == "end" else now["now"]
        events = Events(*(column[: now["events"]] for column in out))
        future = Future(events, float(until), reason, self.newcomers[now["arrivals"] :])
        return future, _World(graph, people, heap, state)


def _scaled(channels: Channels, factors: Array) -> Channels:
    rows = channels.rows.copy()
    rows["share"] *= factors[rows["process"]]
    return channels._replace(rows=rows)


def _with_newcomers(model: Simulating, past: Trace, newcomers: int | Sequence[Any] | None) -> tuple[Trace, Array]:
    if "join" not in model.processes:
        if newcomers:
            raise CoevolveError("Newcomers need a model of joins. Set model.join=true, or leave them out.")
        return past, np.empty(0, np.int32)
    if isinstance(newcomers, Sequence):
        chosen = past.positions(dict.fromkeys(newcomers))
        if np.isin(chosen, np.concatenate([past.edges.ravel(), past.user, past.source])).any():
            raise CoevolveError("A newcomer has a link or an event already. Name only users who have neither.")
        return past, chosen
    if any(signal.slots.has_features for signal in model.excitations(past)):
        raise CoevolveError("New users have no features. List them in the users table, and name them in newcomers.")
    count = max(len(past.ids), 100) if newcomers is None else newcomers
    check_number("newcomers", count, whole=True, also="a list of ids")
    names = "new" + pl.int_range(count, eager=True).cast(pl.String)
    while (locate_ids(names, past.ids) >= 0).any():
        names = "new" + names
    return replace(past, ids=pl.concat([past.ids, names.alias("user")])), np.arange(count, dtype=np.int32) + len(
        past.ids
    )
