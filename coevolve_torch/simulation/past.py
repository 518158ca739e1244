"""What a past leaves to its futures: the graph and the people at its end, and the offspring that are still to come.

Going through the past costs far more than a short future. So it is done once for many runs, with that many times the
rates, and each candidate is dealt to one run at random. That is exact.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from coevolve_torch.simulation.channels import Channels
from coevolve_torch.simulation.graph import Graph, hearers_at, is_full, with_room
from coevolve_torch.simulation.heap import CHAIN
from coevolve_torch.simulation.loop import Events, act
from coevolve_torch.simulation.offspring import advance, end_of_parent, summed_bounds
from coevolve_torch.simulation.state import People
from coevolve_torch.support.arrays import Array, doubled, group_by, split_key
from coevolve_torch.support.compiled import compiled, kernel, lean
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.kinds import UNFOLLOW

_POOLED_CANDIDATES = 1_000_000  # aimed at by one pass, or one for each parent: more take memory, and fewer more passes
_MOST_CANDIDATES = 20_000_000  # of one run; with more it is refused
_SAMPLED_PARENTS = 20_000  # of each kind, from which a run's candidates are estimated
_FORGOTTEN = 100  # time constants, after which less than 1e-43 of a parent's rate is left
_FIRST_CANDIDATES = 1024
_SLACK = 1.5  # times the estimate, so that the candidates are seldom copied to more room


class Parents(NamedTuple):
    """Events of one kind in time order, or the links that hold, with the channels in which they have offspring.

    `hearers` is as in a chain.
    """

    channels: Array
    time: Array
    user: Array
    source: Array
    hearers: Array


class Past:
    """The `graph` and the `people` once the script has been acted out, up to the begin of `states`."""

    def __init__(self, channels: Channels, graph: Graph, people: People, states: Array, script: Events) -> None:
        hearers = np.empty(len(script.time), np.int32)
        cue = 0
        while cue < len(script.time):
            graph = with_room(graph)
            cue = _act_out(channels, graph, people, states, script, cue, hearers)
        self.graph = with_room(graph)
        self.people = people
        self.states = states
        self.begin = float(states["begin"][0])
        self.end = float(states["end"][0])
        self.parents = [*_events_by_kind(channels, script, hearers), *self._links(channels)]

    def _links(self, channels: Channels) -> Iterator[Parents]:
        """A baseline of unfollows runs on each link."""
        rows = channels.rows
        numbers = np.flatnonzero((rows["spontaneous"] != 0) & (rows["process"] == UNFOLLOW))
        if len(numbers):
            key, place = self.graph.table[self.graph.table[:, 1] >= 0].T
            yield Parents(numbers, np.full(len(key), self.begin), *split_key(key), place.astype(np.int32))

    def candidates(self, channels: Channels, random: np.random.Generator, runs: int) -> Iterator[Array]:
        """For each run, those up to the end in time order, each as a chain with no other."""
        estimate = 0 if runs == 1 else len(self._draw(channels, random, 1, _FIRST_CANDIDATES, _SAMPLED_PARENTS))
        wanted = max(_POOLED_CANDIDATES, sum(len(parents.time) for parents in self.parents))
        together = max(1, wanted // (estimate + 1))
        while runs:
            together = min(together, runs)
            pooled = self._draw(channels, random, together, _FIRST_CANDIDATES + int(_SLACK * together * estimate))
            if len(pooled) >= _MOST_CANDIDATES:
                if together == 1:
                    raise CoevolveError("The model expects too many events to forecast so far. Shorten the horizon.")
                together = 1
                continue
            by_run, offsets = group_by(random.integers(together, size=len(pooled)), together)
            for low, high in pairwise(offsets):
                own = pooled.take(by_run[low:high])
                yield own.take(np.argsort(own["time"]))
            runs -= together

    def _draw(
        self, channels: Channels, random: np.random.Generator, runs: int, room: int, sample: int | None = None
    ) -> Array:
        """The candidates of so many runs together, for which `room` is made at first.

        With a `sample`, so many parents of a kind stand for the rest.
        """
        found = np.empty(room, CHAIN)
        count = 0
        for parents in self.parents:
            decays = channels.rows["decay"][parents.channels]
            for decay in np.unique(decays):
                first = np.searchsorted(parents.time, self.begin - _FORGOTTEN / decay) if decay else 0
                step = 1 if sample is None else 1 + (len(parents.time) - first) // sample
                time, user, source, hearers = (np.ascontiguousarray(column[first::step]) for column in parents[1:])
                left = runs * step * np.exp(-decay * (self.begin - time))
                alike = Parents(parents.channels[decays == decay], time, user, source, hearers)
                found, count = _add_offspring(channels, self.graph, self.states, alike, left, random, found, count)
        return found[:count]


def _events_by_kind(channels: Channels, script: Events, hearers: Array) -> Iterator[Parents]:
    for kind, listeners in enumerate(channels.listeners):
        if listeners[0] >= 0:
            rows = np.flatnonzero(script.kind == kind)
            columns = (script.time, script.user, script.source, hearers)
            yield Parents(listeners[listeners >= 0], *(column[rows] for column in columns))


@kernel
def _act_out(
    channels: Channels, graph: Graph, people: People, states: Array, script: Events, first: int, hearers: Array
) -> int:
    """From the cue `first` until the graph is full, noting how many followers hear each. Returns the next cue."""
    for cue in range(first, len(script.time)):
        if is_full(graph):
            return cue
        time = script.time[cue]
        kind = np.int64(script.kind[cue])
        user = np.int64(script.user[cue])
        if kind <= UNFOLLOW:
            hearers[cue] = hearers_at(graph, user, time)
        act(channels, graph, people, states[0], kind, user, np.int64(script.source[cue]), time, True)
    return len(script.time)


@compiled
def _add_offspring(
    channels: Channels,
    graph: Graph,
    states: Array,
    parents: Parents,
    left: Array,
    random: Any,
    found: Array,
    count: int,
) -> tuple[Array, int]:
    """Append to the `count` candidates in `found`. `left` is what each parent's rate is multiplied by at the begin.

    The parents' expected numbers of candidates lie end to end, and a unit Poisson process runs along them.
    """
    state = states[0]
    for number in parents.channels:
        channel = channels.rows[number]
        parent = 0
        credit = random.standard_exponential()
        while parent < len(left) and count < _MOST_CANDIDATES:
            if count == len(found):
                found = doubled(found)
            parent, credit, count = _fill(
                channels, graph, state, number, channel, parents, left, random, parent, credit, found, count
            )
    return found, count


@lean
def _fill(
    channels: Channels,
    graph: Graph,
    state: Any,
    number: int,
    channel: Any,
    parents: Parents,
    left: Array,
    random: Any,
    first: int,
    credit: float,
    found: Array,
    count: int,
) -> tuple[int, float, int]:
    """From the parent `first` until `found` is full. Returns where to go on, with what credit, and the count."""
    length = state.end - state.begin
    reach = -math.expm1(-channel.decay * length) / channel.decay if channel.decay else length
    for parent in range(first, len(left)):
        user = np.int64(parents.user[parent])
        source = np.int64(parents.source[parent])
        hearers = np.int64(parents.hearers[parent])
        if not channel.spontaneous:
            user, source = end_of_parent(channel.user, user, source), end_of_parent(channel.source, user, source)
        if channel.to_followers and hearers == 0:
            continue
        rate = left[parent] * channel.share * summed_bounds(channels, graph, channel, user, source, hearers)
        if rate == 0:
            continue
        while credit < rate * reach:
            if count == len(found):
                return parent, credit, count
            chain = found[count]
            chain.time = state.begin
            chain.rate = rate
            advance(chain, channel.decay, credit)
            chain.time = min(chain.time, state.end)  # as rounding could take it past
            chain.rate = 0
            chain.parent = -1
            chain.channel = number
            chain.user = user
            chain.source = source
            chain.hearers = hearers
            count += 1
            credit += random.standard_exponential()
        credit -= rate * reach
    return len(left), credit, count
