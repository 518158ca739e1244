"""The event loop. `run` allocates nothing: when an array is full it returns, and its caller grows it."""

import math
from typing import Any, NamedTuple

import numpy as np

from coevolve_torch.simulation.channels import Channels
from coevolve_torch.simulation.graph import Graph, is_full, link, place_of, unlink, unlink_all
from coevolve_torch.simulation.heap import replace_first
from coevolve_torch.simulation.offspring import advance, chain_decay, excite, is_link_chain, start_chain
from coevolve_torch.simulation.state import GONE, PRESENT, People
from coevolve_torch.simulation.thinning import draw_pair
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import compiled, kernel, lean
from coevolve_torch.trace.kinds import FOLLOW, JOIN, LEAVE, RETWEET, UNFOLLOW

PAUSED, END, SPARSITY, NO_NEWCOMERS = range(4)  # why `run` returns

# Kinds of cue, after those of events, that change a link and excite nothing.
QUIET_LINK = 6
QUIET_CUT = 7

TURNS = 1 << 21  # between returns, so that progress shows and Ctrl-C works


class Events(NamedTuple):
    """The output, or the script of cues: given events, in time order, that the loop acts out and does not record."""

    time: Array
    kind: Array
    user: Array
    source: Array
    parent: Array


@kernel
def start_baselines(channels: Channels, graph: Graph, heap: Array, states: Array, random: Any) -> None:
    """Start the chains that need no parent. `states` is an array of one STATE, here and in `run`."""
    state = states[0]
    state.credit = random.standard_exponential()
    for number in range(len(channels.rows)):
        channel = channels.rows[number]
        if channel.spontaneous and not is_link_chain(channel):
            start_chain(channels, graph, heap, state, random, number, -1, -1, 0, state.begin, -1)


@compiled
def run(
    channels: Channels,
    graph: Graph,
    people: People,
    heap: Array,
    states: Array,
    random: Any,
    script: Events,
    out: Events,
    limit: int,
) -> int:
    """Go on until there are `limit` events, or there is another reason to return."""
    return _turns(channels, graph, people, heap, states[0], random, script, out, limit)


@lean
def _turns(
    channels: Channels,
    graph: Graph,
    people: People,
    heap: Array,
    state: Any,
    random: Any,
    script: Events,
    out: Events,
    limit: int,
) -> int:
    """Each turn takes the next cue or the next candidate, whichever is earlier."""
    for _ in range(TURNS):
        if is_full(graph) or state.chains + 2 * len(channels.rows) + 2 > len(heap):  # as `heap_is_full`
            return PAUSED
        cue = state.cue
        if cue < len(script.time) and (state.chains == 0 or script.time[cue] <= heap[0].time):
            time = script.time[cue]
            kind = np.int64(script.kind[cue])
            user = np.int64(script.user[cue])
            source = np.int64(script.source[cue])
            number = -1
            state.cue += 1
        else:
            if graph.sizes[0].links >= state.max_links:
                return SPARSITY
            if state.events >= limit:
                return PAUSED
            if state.chains == 0:
                return END
            time, kind, user, source, parent = _pop(channels, graph, people, heap, state, random)
            if user < 0:
                state.rejections += 1
                continue
            if kind == JOIN:
                if state.arrivals == len(people.newcomers):
                    state.now = time
                    return NO_NEWCOMERS
                user = np.int64(people.newcomers[state.arrivals])
                source = user
                state.arrivals += 1
            if time <= state.now:  # in an explosion, delays fall below the clock's resolution
                time = np.nextafter(state.now, np.inf)
            number = state.events
            out.time[number] = time
            out.kind[number] = kind
            out.user[number] = user
            out.source[number] = source
            out.parent[number] = parent
            state.events += 1
            state.now = time
            state.rejections = 0
        _happen(channels, graph, people, heap, state, random, kind, user, source, time, number)
    return PAUSED


def heap_is_full(channels: Channels, heap: Array, chains: int) -> bool:
    """Whether one more turn could overrun it: two chains for each channel, and two places of scratch."""
    return chains + 2 * len(channels.rows) + 2 > len(heap)


@lean
def _pop(
    channels: Channels, graph: Graph, people: People, heap: Array, state: Any, random: Any
) -> tuple[float, int, int, int, int]:
    """Take the earliest candidate, and move its chain on.

    Returns its time, kind, user, source and parent. The user is -1 if it is void.
    """
    chain = heap[0]
    channel = channels.rows[chain.channel]
    time = chain.time
    parent = chain.parent
    user = np.int64(chain.user)
    source = np.int64(chain.source)
    hearers = np.int64(chain.hearers)
    if not move_on(channels, graph, people, heap, state, random):
        return time, channel.process, -1, -1, parent
    user, source = draw_pair(channels, graph, people, state, random, channel, user, source, hearers, time)
    return time, channel.process, user, source, parent


@lean
def move_on(channels: Channels, graph: Graph, people: People, heap: Array, state: Any, random: Any) -> bool:
    """Take the earliest candidate off the heap, for its chain's next. Returns whether that chain was still alive."""
    chain = heap[0]
    channel = channels.rows[chain.channel]
    user = np.int64(chain.user)
    source = np.int64(chain.source)
    link_has_ended = is_link_chain(channel) and (
        place_of(graph, user, source) != chain.hearers or people.status[user] == GONE or people.status[source] == GONE
    )

    advance(chain, chain_decay(channel), random.standard_exponential())
    if link_has_ended or not chain.time <= state.end or chain.time == np.inf:
        state.chains -= 1
    else:
        heap[state.chains] = heap[0]
    replace_first(heap, state.chains)
    return not link_has_ended


@lean
def _happen(
    channels: Channels,
    graph: Graph,
    people: People,
    heap: Array,
    state: Any,
    random: Any,
    kind: int,
    user: int,
    source: int,
    time: float,
    number: int,
) -> None:
    """Let an event excite others, and change the graph and the people. `number` is its row, or -1 for a cue."""
    if kind <= UNFOLLOW:
        excite(channels, graph, heap, state, random, kind, user, source, time, number)
    place = act(channels, graph, people, state, kind, user, source, time, number < 0)
    if place >= 0:
        start_link_chains(channels, graph, heap, state, random, user, source, place, time)


@lean
def act(
    channels: Channels,
    graph: Graph,
    people: People,
    state: Any,
    kind: int,
    user: int,
    source: int,
    time: float,
    is_cue: bool,
) -> int:
    """Change the graph and the people as an event does. Returns the place of the link that it opens, or -1."""
    if kind <= RETWEET:
        if people.activity.shape[1]:
            _count_post(channels, people, user, time)
    elif kind in (FOLLOW, QUIET_LINK):
        if not is_cue or place_of(graph, user, source) < 0:  # only a cue can repeat a link
            return link(graph, user, source, time)
    elif kind in (UNFOLLOW, QUIET_CUT):
        unlink(graph, user, source)
    elif kind == JOIN:
        people.status[user] = PRESENT
        people.joined[user] = time
    elif kind == LEAVE:
        people.status[user] = GONE
        links_are_limited = state.max_links < len(graph.heads) ** 2
        if links_are_limited:
            unlink_all(graph, user)
    return -1


@lean
def start_link_chains(
    channels: Channels,
    graph: Graph,
    heap: Array,
    state: Any,
    random: Any,
    user: int,
    source: int,
    place: int,
    time: float,
) -> None:
    """Those that may end a new link."""
    if state.churn:
        for channel in range(len(channels.rows)):
            if is_link_chain(channels.rows[channel]):
                start_chain(channels, graph, heap, state, random, channel, user, source, place, time, -1)


@lean
def _count_post(channels: Channels, people: People, user: int, time: float) -> None:
    """Bring the user's activity up to date, in each channel of idleness."""
    for number in range(len(channels.rows)):
        channel = channels.rows[number]
        if channel.shortfall:
            left = math.exp(-channel.decay * (time - people.posted[user]))
            people.activity[user, channel.bin] = 1 + people.activity[user, channel.bin] * left
    people.posted[user] = time
