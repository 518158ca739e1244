"""A model set on a trace's users and past, from which any number of futures can be run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from coevolve_torch.models.interface import EventModel
from coevolve_torch.simulation import loop
from coevolve_torch.simulation.channels import Channels, Wiring, build_wiring
from coevolve_torch.simulation.graph import Graph, graph_bytes, new_graph, with_room
from coevolve_torch.simulation.heap import CHAIN
from coevolve_torch.simulation.loop import QUIET_CUT, QUIET_LINK, Events
from coevolve_torch.simulation.past import Past
from coevolve_torch.simulation.precompiling import wait_for_the_simulator
from coevolve_torch.simulation.state import PRESENT, STATE, WAITING, People
from coevolve_torch.support.arguments import is_several, listed_ids, plain
from coevolve_torch.support.arrays import Array, doubled, group_by
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.support.memory import release_after
from coevolve_torch.support.messages import Setting
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.kinds import FOLLOW, JOIN, LEAVE, UNFOLLOW
from coevolve_torch.trace.trace import Trace, locate_ids

EVENT_TYPES = (np.float64, np.int8, np.int32, np.int32, np.int32)  # of the columns of Events
_MAX_CHAINS = 1 << 25  # over a gigabyte of heap; in an explosion it outgrows the output
_MAX_REJECTIONS = 100_000_000  # void candidates in a row, after which no event is likely ever to come
_FIRST_CHAINS = 4096  # the heap starts small, as a forecast makes many short runs
FIRST_EVENTS = 1 << 14  # and so does the output
_BYTES_PER_EVENT = 100  # of the past, as a parent and for the candidates that are drawn at once
_FEWEST_NEWCOMERS = 100  # by default there are as many as users, but a small network must be able to grow
_REWRITTEN = ("heads", "table", "sizes")  # the parts of a graph that a run changes; the others it only adds to
_REASONS = {loop.END: "end", loop.SPARSITY: "sparsity", loop.NO_NEWCOMERS: "newcomers"}


class Future(NamedTuple):
    """New events, the time up to which they are complete, why the run stopped, and who never arrived.

    If the rates depend on the posts, `with_posts` is the past and these events with theirs.
    """

    events: Events
    until: float
    reason: str
    absent: Array
    with_posts: Trace | None = None


class Paired(NamedTuple):
    """A future without a scenario and with it, by the same luck.

    Where the scenario was tried several times over, `changed` is the first try. Each of the `differing` events then
    counts toward the mean change by its entry of `change`, and toward the part that passed through feeds by `in_feeds`.
    """

    unchanged: Future
    changed: Future
    differing: Events | None = None
    change: Array | None = None
    in_feeds: Array | None = None


class World(NamedTuple):
    """All that a run changes. `states` is an array of one STATE."""

    graph: Graph
    people: People
    states: Array
    heap: Array


def events_of(*columns: Any) -> Events:
    """From times, kinds, users and sources, which broadcast."""
    no_parent = -1
    broadcast = np.broadcast_arrays(*columns, no_parent)
    return Events(*(np.array(column, dtype) for column, dtype in zip(broadcast, EVENT_TYPES, strict=True)))


class Simulator:
    """The future starts at the end of `past`, and lasts for `length` in the model's time unit.

    `cues` are given events of that future. `newcomers` is how many new users may join, or which of the users do.
    `gain` (users,) scales each user's tweets. `like` is a simulator of the same model and gain on another past, from
    which it takes the weights if their users are the same.
    """

    event_limit = 10_000_000  # where the caller sets none, so that an explosion ends before the memory does
    knows_parents = True

    def __init__(
        self,
        model: EventModel,
        past: Trace,
        length: float,
        newcomers: Any = None,
        cues: Events | None = None,
        gain: Array | None = None,
        like: "Simulator | None" = None,
    ) -> None:
        wait_for_the_simulator()
        self.known = len(past.ids)  # later users are made up, to be newcomers
        trace, self.newcomers = _with_newcomers(model, past, newcomers)
        self.trace = trace
        self.begin = trace.bounds[1]
        self.end = self.begin + length

        users = len(trace.ids)
        if gain is not None:
            gain = np.concatenate([gain, np.ones(users - len(gain))])
        is_alike = like is not None and like.trace.ids.equals(trace.ids)
        self.wiring: Wiring = like.wiring if like and is_alike else build_wiring(model, trace, gain)
        self.channels = self.wiring.between(trace, self.begin, self.end)
        self.cues = events_of([], 0, 0, 0) if cues is None else cues
        self.churn = self._has_churn()
        followed = np.concatenate([trace.edges[:, 1], trace.source[trace.kind == FOLLOW]])
        self.followers = np.bincount(followed, minlength=users)
        self._idle: SimpleQueue[tuple[Past, Graph]] = SimpleQueue()

    def _has_churn(self) -> bool:
        """Whether a link can end, or a user be absent."""
        if len(self.newcomers) or len(self.trace.awaited):
            return True
        kinds = np.concatenate([np.flatnonzero(np.bincount(self.trace.kind)), self.cues.kind])
        kinds = np.concatenate([kinds, self.channels.rows["process"]])
        return bool(np.isin(kinds, (UNFOLLOW, JOIN, LEAVE, QUIET_CUT)).any())

    @property
    def bytes_per_thread(self) -> int:
        """Roughly what each thread takes that runs futures."""
        return graph_bytes(self.followers, self.wiring.summed.shape[1]) + _BYTES_PER_EVENT * len(self.trace)

    def run(self, seed: Any, max_events: int, max_links: int | None = None, progress: Progress | None = None) -> Future:
        """One future. `progress` counts events, and its callback gets their number and the time since the begin."""
        random = np.random.default_rng(seed)
        world = World(*self._blank(max_links), _empty_heap(self.channels))
        loop.start_baselines(self.channels, world.graph, world.heap, world.states, random)
        return self._play(self.channels, world, random, _script(self.trace, self.cues), max_events, progress)

    def runs(self, seed: Sequence[int], count: int, max_events: int, levels: Array) -> Iterator[Future]:
        """Futures in which each kind of event has its intensity multiplied by its entry of `levels`."""
        channels = scaled(self.channels, levels)
        random = np.random.default_rng(seed)
        for world in self._worlds(channels, random, count):
            yield self._play(channels, world, random, self.cues, max_events)

    def _worlds(self, channels: Channels, random: np.random.Generator, count: int) -> Iterator[World]:
        """A world at the end of the past for each run. They use the same memory, so each ends as the next begins."""
        with self._borrowed_past() as (past, spare):
            for candidates in past.candidates(channels, random, count):
                world = _branched(past, spare, channels, candidates)
                loop.start_baselines(channels, world.graph, world.heap, world.states, random)
                yield world

    @contextmanager
    def _borrowed_past(self) -> Iterator[tuple[Past, Graph]]:
        """A past that no other thread is using, and the spare graph in which its futures grow."""
        try:
            past, spare = self._idle.get_nowait()
        except Empty:
            past = Past(self.channels, *self._blank(None), _script(self.trace, events_of([], 0, 0, 0)))
            spare = past.graph._replace(**{name: np.empty_like(getattr(past.graph, name)) for name in _REWRITTEN})
        try:
            yield past, spare
        finally:
            self._idle.put((past, spare))

    def rest(self) -> None:
        """Free the graphs that it keeps for further runs."""
        self._idle = SimpleQueue()
        release_after(len(self.trace) + len(self.trace.edges))

    def _blank(self, max_links: int | None) -> tuple[Graph, People, Array]:
        """The graph, the people and the states before any link or event."""
        users = len(self.trace.ids)
        status = np.full(users, PRESENT, np.int8)
        status[self.newcomers] = WAITING
        status[self.trace.awaited] = WAITING
        people = People(
            status=status,
            joined=np.full(users, -np.inf),
            posted=np.full(users, -np.inf),
            activity=np.zeros((users, int(self.channels.rows["shortfall"].sum()))),
            newcomers=self.newcomers,
            items=np.array(self.trace.items) if self.trace.two_mode else np.empty(0, bool),
        )
        states = np.zeros(1, STATE)
        states["now"] = self.begin
        states["begin"] = self.begin
        states["end"] = self.end
        states["churn"] = self.churn
        states["max_links"] = users**2 + 1 if max_links is None else max_links
        return new_graph(self.followers, self.wiring.summed), people, states

    def _play(
        self,
        channels: Channels,
        world: World,
        random: np.random.Generator,
        script: Events,
        max_events: int,
        progress: Progress | None = None,
    ) -> Future:
        """Run the loop, growing its arrays whenever it pauses."""
        graph, people, states, heap = world
        state = states[0]
        out = Events(*(np.empty(min(FIRST_EVENTS, max_events), dtype) for dtype in EVENT_TYPES))
        while True:
            before = int(state["events"])
            limit = min(len(out.time), max_events)
            code = loop.run(channels, graph, people, heap, states, random, script, out, limit)
            count = int(state["events"])
            if progress is not None:
                progress.advance(count, float(state["now"] - self.begin), by=count - before)
            reason = _REASONS.get(code) or limit_reached(state, channels, max_events)
            if reason is not None:
                break
            graph = with_room(graph)
            if loop.heap_is_full(channels, heap, state["chains"]):
                heap = doubled(heap)
            if count == len(out.time):
                out = Events(*map(doubled, out))

        if reason == "end" and self.end == np.inf:
            reason = "silence"
        until = max(self.end, state["now"]) if reason == "end" else state["now"]
        events = Events(*(column[:count] for column in out))
        absent = self.newcomers[state["arrivals"] :]
        return Future(events, float(until), reason, absent)


def _script(trace: Trace, cues: Events) -> Events:
    """The initial links, then the trace's events, then the cues."""
    by_source, _ = group_by(trace.edges[:, 1], len(trace.ids))
    links = events_of(-np.inf, QUIET_LINK, *trace.edges[by_source].T)
    events = events_of(trace.time, trace.kind, trace.user, trace.source)
    return Events(*map(np.concatenate, zip(links, events, cues, strict=True)))


def _room_for_a_turn(channels: Channels) -> int:
    """More chains than one event can start."""
    return 4 * len(channels.rows)


def _empty_heap(channels: Channels) -> Array:
    return np.empty(_FIRST_CHAINS + _room_for_a_turn(channels), CHAIN)


def _branched(past: Past, spare: Graph, channels: Channels, candidates: Array) -> World:
    """The world as the past left it, in which these candidates, sorted by time, are pending."""
    for name in _REWRITTEN:
        np.copyto(getattr(spare, name), getattr(past.graph, name))
    states = past.states.copy()
    states["chains"] = len(candidates)
    heap = np.concatenate([candidates, _empty_heap(channels)], dtype=CHAIN)  # a sorted array is a heap
    return World(spare, People(*map(np.copy, past.people)), states, heap)


def limit_reached(state: Any, channels: Channels, max_events: int) -> str | None:
    """Why a run that has paused must stop, if it must."""
    if state["events"] >= max_events:
        return "max_events"
    if state["chains"] >= _MAX_CHAINS - _room_for_a_turn(channels):
        return "explosion"
    if state["rejections"] > _MAX_REJECTIONS:
        return "stalled"
    return None


def scaled(channels: Channels, factors: Array) -> Channels:
    """With each process's intensity multiplied by its entry of `factors` (kinds,)."""
    rows = channels.rows.copy()
    rows["share"] *= factors[rows["process"]]
    return channels._replace(rows=rows)


def _with_newcomers(model: EventModel, past: Trace, newcomers: Any) -> tuple[Trace, Array]:
    """The trace with any users that had to be made up, and the positions of those who may join, in order.

    A bare number is a count, and never an id.
    """
    are_named = isinstance(newcomers, str) or is_several(newcomers)
    newcomers = listed_ids(newcomers) if are_named else plain(newcomers)
    if "join" not in model.processes:
        if newcomers:
            raise CoevolveError(
                "Newcomers need a model of joins. Set ", Setting("model.join", True), ", or leave them out."
            )
        return past, np.empty(0, np.int32)

    if are_named:
        chosen = past.positions(list(dict.fromkeys(newcomers)))
        involved = np.concatenate([past.edges.ravel(), past.user, past.source])
        if np.isin(chosen, involved).any():
            raise CoevolveError("A newcomer has a link or an event already. Name only users who have neither.")
        return past, chosen

    if any(signal.slots.has_features for signal in model.signals(past)):
        raise CoevolveError("New users have no features. List them in the users table, and name them in newcomers.")
    count = max(len(past.ids), _FEWEST_NEWCOMERS) if newcomers is None else newcomers
    check_number("newcomers", count, whole=True, also="a list of ids")
    names = "new" + pl.int_range(count, eager=True).cast(pl.String)
    while (locate_ids(names, past.ids) >= 0).any():
        names = "new" + names
    ids = pl.concat([past.ids, names.alias("user")])
    return replace(past, ids=ids), np.arange(count, dtype=np.int32) + len(past.ids)
