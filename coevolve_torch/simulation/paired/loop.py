"""The event loop for several worlds at once, which differ only in what a scenario adds or takes away.

Candidates are drawn on the union of the worlds' events and links. One becomes an event in just those worlds that have
its parent, in which the link that it came by has held since then, and in which its pair is at risk. So each world is
an exact future, and two differ only in what the scenario caused. A set of worlds is an integer, with a bit for each.
"""

from typing import Any, NamedTuple

import numpy as np

from coevolve_torch.signals.audiences.audience import ANYONE
from coevolve_torch.simulation.channels import Channels
from coevolve_torch.simulation.graph import Graph, is_full, key_of, link, place_of, row_of
from coevolve_torch.simulation.loop import END, PAUSED, QUIET_CUT, QUIET_LINK, TURNS, Events, move_on, start_link_chains
from coevolve_torch.simulation.offspring import excite, is_paired
from coevolve_torch.simulation.state import People
from coevolve_torch.simulation.thinning import can_meet, draw_ends, survives
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import compiled, lean
from coevolve_torch.trace.kinds import FOLLOW, TWEET, UNFOLLOW

UNCHANGED = 1  # the world without the scenario
CUE = -2  # in place of a parent
_WAS_UNLINKED = -1  # in place of a pair's previous change: how the past left it
_WAS_LINKED = -2


class Worlds(NamedTuple):
    """The scenario acts in full in the worlds `changed`, and through feeds alone in `in_feeds`.

    `of_cues` and `of_events` have the worlds in which each happens. The changes of one link are a list through the
    output: the hash table `latest` has its newest row, and `previous` the one before each. `gain` (users,) scales
    tweets under the scenario, unless it is empty. Their candidates come at the larger of it and 1.
    """

    changed: int
    in_feeds: int
    gain: Array
    of_cues: Array
    of_events: Array
    previous: Array
    latest: Array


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
    worlds: Worlds,
    limit: int,
) -> int:
    """As the loop of one world, but cues are written to the output too."""
    return _turns(channels, graph, people, heap, states[0], random, script, out, worlds, limit)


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
    worlds: Worlds,
    limit: int,
) -> int:
    for _ in range(TURNS):
        if is_full(graph) or state.chains + 2 * len(channels.rows) + 2 > len(heap) or state.events >= limit:
            return PAUSED
        cue = state.cue
        if cue < len(script.time) and (state.chains == 0 or script.time[cue] <= heap[0].time):
            time = script.time[cue]
            kind = np.int64(script.kind[cue])
            user = np.int64(script.user[cue])
            source = np.int64(script.source[cue])
            parent = CUE
            where = worlds.of_cues[cue]
            state.cue += 1
        elif state.chains == 0:
            return END
        else:
            time = max(heap[0].time, np.nextafter(state.now, np.inf))
            kind = channels.rows[heap[0].channel].process
            parent = heap[0].parent
            user, source, where = _pop(channels, graph, people, heap, state, random, out, worlds)
            if not where:
                state.rejections += 1
                continue
            state.now = time
            state.rejections = 0

        row = state.events
        out.time[row] = time
        out.kind[row] = kind
        out.user[row] = user
        out.source[row] = source
        out.parent[row] = parent
        worlds.of_events[row] = where
        state.events += 1
        if kind <= UNFOLLOW:
            excite(channels, graph, heap, state, random, kind, user, source, time, row)
        if kind in (FOLLOW, UNFOLLOW, QUIET_LINK, QUIET_CUT):
            is_in_union = place_of(graph, user, source) >= 0
            _list_change(worlds, user, source, row, is_in_union)
            if not is_in_union:
                place = link(graph, user, source, time)
                start_link_chains(channels, graph, heap, state, random, user, source, place, time)
    return PAUSED


@lean
def _pop(
    channels: Channels, graph: Graph, people: People, heap: Array, state: Any, random: Any, out: Events, worlds: Worlds
) -> tuple[int, int, int]:
    """Take the earliest candidate. Returns its user, its source and the worlds in which it is an event."""
    chain = heap[0]
    channel = channels.rows[chain.channel]
    time = chain.time
    parent = chain.parent
    via = np.int64(chain.user)
    source = np.int64(chain.source)
    hearers = np.int64(chain.hearers)
    if not move_on(channels, graph, people, heap, state, random):
        return -1, -1, 0
    user, source = draw_ends(channels, graph, people, state, random, channel, via, source, hearers, time)
    if user < 0 or not can_meet(people, state, channel.process, user, source):
        return -1, -1, 0

    where = _heirs(channel, out, worlds, parent)
    if channel.to_followers:
        where &= _holding(graph, out, worlds, user, via, state.begin if parent < 0 else out.time[parent])
    if channel.process == FOLLOW:
        where &= ~_holding(graph, out, worlds, user, source, np.inf)
    elif channel.process == UNFOLLOW:
        where &= _holding(graph, out, worlds, user, source, np.inf)
    elif channel.process == TWEET and len(worlds.gain):
        height = random.random() * max(worlds.gain[user], 1.0)
        where &= (UNCHANGED if height < 1 else 0) | (~UNCHANGED if height < worlds.gain[user] else 0)
    if where and not survives(channels, people, random, channel, user, source, via, time):
        where = 0
    return user, source, where


@lean
def _heirs(channel: Any, out: Events, worlds: Worlds, parent: int) -> int:
    """The worlds in which this channel hears the parent.

    Where the scenario acts through feeds alone, only followers hear a cue, and a channel that a whole side of the
    network hears goes on as it would without the scenario.
    """
    if parent < 0:
        return UNCHANGED | worlds.changed | worlds.in_feeds
    where = worlds.of_events[parent]
    has_few_hearers = is_paired(channel.process) and channel.user != ANYONE and channel.source != ANYONE
    if channel.to_followers or (has_few_hearers and out.parent[parent] != CUE):
        return where
    return (where & ~worlds.in_feeds) | (worlds.in_feeds if where & UNCHANGED else 0)


@lean
def _holding(graph: Graph, out: Events, worlds: Worlds, user: int, source: int, since: float) -> int:
    """The worlds in which a link holds, and has without a break from before this time."""
    row = worlds.latest[row_of(worlds.latest, key_of(user, source)), 1]
    if row < 0:
        return -1 if place_of(graph, user, source) >= 0 else 0
    holding = 0
    undecided = -1
    while row >= 0:
        if out.kind[row] in (FOLLOW, QUIET_LINK) and out.time[row] < since:
            holding |= worlds.of_events[row] & undecided
        undecided &= ~worlds.of_events[row]
        row = worlds.previous[row]
    return holding | undecided if row == _WAS_LINKED else holding


@lean
def _list_change(worlds: Worlds, user: int, source: int, row: int, is_in_union: bool) -> None:
    key = key_of(user, source)
    entry = worlds.latest[row_of(worlds.latest, key)]
    if entry[0] >= 0:
        worlds.previous[row] = entry[1]
    else:
        worlds.previous[row] = _WAS_LINKED if is_in_union else _WAS_UNLINKED
    entry[0] = key
    entry[1] = row
