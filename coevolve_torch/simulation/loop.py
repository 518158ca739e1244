"""The event loop. `run` allocates nothing: when an array is full it returns, and its caller grows it."""

import math
from typing import Any, NamedTuple

import numpy as np

from coevolve_torch.simulation.channels import Channels
from coevolve_torch.simulation.graph import Graph, is_full, link, place_of, unlink, unlink_all
from coevolve_torch.simulation.heap import replace_first
from coevolve_torch.simulation.offspring import (
    GONE,
    PRESENT,
    People,
    advance,
    draw_pair,
    excite,
    is_link_chain,
    start_chain,
)
from coevolve_torch.support.arrays import Array, doubled
from coevolve_torch.support.compiled import compiled, kernel, lean
from coevolve_torch.trace.kinds import FOLLOW, JOIN, LEAVE, RETWEET, UNFOLLOW

PAUSED, END, SPARSITY, NO_NEWCOMERS = range(4)
QUIET_LINK, QUIET_CUT = 6, 7  # kinds of cue that change a link and excite nothing
_TURNS = 1 << 21  # between returns, so that progress shows and Ctrl-C works


class Events(NamedTuple):
    """The output, or the script of cues: given events, in time order, that the loop acts out and does not record."""

    time: Array
    kind: Array
    user: Array
    source: Array
    parent: Array


@kernel
def start_baselines(channels: Channels, graph: Graph, heap: Array, state: Array, random: Any) -> None:
    state[0].credit = random.standard_exponential()
    for number in range(len(channels.rows)):
        if channels.rows[number].spontaneous and not is_link_chain(channels.rows[number]):
            start_chain(channels, graph, heap, state[0], random, number, -1, -1, 0, state[0].begin, -1)


@compiled
def candidates_of(channels: Channels, chains: Array, end: float, random: Any, limit: int) -> Array:
    """Run the chains out: each of their candidates up to `end`, as a chain with no other."""
    found, count = np.empty(len(chains) + 1, chains.dtype), 0
    for chain in chains:
        channel = channels.rows[chain.channel]
        while chain.time <= end and count < limit:
            found = doubled(found) if count == len(found) else found
            found[count] = chain
            found[count].rate, count = 0, count + 1
            advance(chain, 0.0 if channel.shortfall else channel.decay, random.standard_exponential())
    return found[:count]


@compiled
def run(
    channels: Channels,
    graph: Graph,
    people: People,
    heap: Array,
    state: Array,
    random: Any,
    script: Events,
    out: Events,
    limit: int,
) -> int:
    """Go on until there are `limit` events, or there is another reason to return."""
    return _turns(channels, graph, people, heap, state[0], random, script, out, limit)


@lean
def _turns(
    channels: Channels,
    graph: Graph,
    people: People,
    heap: Array,
    progress: Any,
    random: Any,
    script: Events,
    out: Events,
    limit: int,
) -> int:
    for _ in range(_TURNS):
        if is_full(graph) or progress.chains + 2 * len(channels.rows) + 2 > len(heap):
            return PAUSED
        cue = progress.cue
        if cue < len(script.time) and (progress.chains == 0 or script.time[cue] <= heap[0].time):
            time, kind, number = script.time[cue], np.int64(script.kind[cue]), -1
            user, source = np.int64(script.user[cue]), np.int64(script.source[cue])
            progress.cue += 1
        else:
            if graph.sizes[0].links >= progress.max_links:
                return SPARSITY
            if progress.events >= limit:
                return PAUSED
            if progress.chains == 0:
                return END
            time, kind, user, source, parent = _pop(channels, graph, people, heap, progress, random)
            if user < 0:
                progress.rejections += 1
                continue
            if kind == JOIN:
                if progress.arrivals == len(people.newcomers):
                    progress.now = time
                    return NO_NEWCOMERS
                user = source = np.int64(people.newcomers[progress.arrivals])
                progress.arrivals += 1
            if time <= progress.now:  # in an explosion, delays fall below the clock's resolution
                time = np.nextafter(progress.now, np.inf)
            number, progress.now, progress.rejections = progress.events, time, 0
            out.time[number], out.kind[number], out.parent[number] = time, kind, parent
            out.user[number], out.source[number] = user, source
            progress.events += 1
        _happen(channels, graph, people, heap, progress, random, kind, user, source, time, number)
    return PAUSED


@lean
def _pop(
    channels: Channels, graph: Graph, people: People, heap: Array, progress: Any, random: Any
) -> tuple[float, int, int, int, int]:
    """Take the earliest candidate, and move its chain on."""
    chain = heap[0]
    time, parent, channel = chain.time, chain.parent, channels.rows[chain.channel]
    user, source, hearers = np.int64(chain.user), np.int64(chain.source), np.int64(chain.hearers)
    ended = is_link_chain(channel) and (
        place_of(graph, user, source) != hearers or people.status[user] == GONE or people.status[source] == GONE
    )
    advance(chain, 0.0 if channel.shortfall else channel.decay, random.standard_exponential())
    if ended or not chain.time <= progress.end or chain.time == np.inf:
        progress.chains -= 1
    else:
        heap[progress.chains] = heap[0]
    replace_first(heap, progress.chains)
    if ended:
        return time, channel.process, -1, -1, parent
    user, source = draw_pair(channels, graph, people, progress, random, channel, user, source, hearers, time)
    return time, channel.process, user, source, parent


@lean
def _happen(
    channels: Channels,
    graph: Graph,
    people: People,
    heap: Array,
    progress: Any,
    random: Any,
    kind: int,
    user: int,
    source: int,
    time: float,
    number: int,
) -> None:
    if kind <= UNFOLLOW:
        excite(channels, graph, heap, progress, random, kind, user, source, time, number)
    if kind <= RETWEET:
        if people.activity.shape[1]:
            _count_post(channels, people, user, time)
    elif kind in (FOLLOW, QUIET_LINK):
        if number >= 0 or place_of(graph, user, source) < 0:
            place = link(graph, user, source, time)
            for channel in range(len(channels.rows) if progress.churn else 0):
                if is_link_chain(channels.rows[channel]):
                    start_chain(channels, graph, heap, progress, random, channel, user, source, place, time, -1)
    elif kind in (UNFOLLOW, QUIET_CUT):
        unlink(graph, user, source)
    elif kind == JOIN:
        people.status[user], people.joined[user] = PRESENT, time
    elif kind == LEAVE:
        people.status[user] = GONE
        if progress.max_links < len(graph.heads) ** 2:
            unlink_all(graph, user)


@lean
def _count_post(channels: Channels, people: People, user: int, time: float) -> None:
    for number in range(len(channels.rows)):
        channel = channels.rows[number]
        if channel.shortfall:
            left = math.exp(-channel.decay * (time - people.posted[user]))
            people.activity[user, channel.bin] = 1 + people.activity[user, channel.bin] * left
    people.posted[user] = time
