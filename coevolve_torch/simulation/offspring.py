"""Starting an event's chains, as each channel's audience describes its offspring, and moving them on."""

import math
from typing import Any

import numpy as np

from coevolve_torch.signals.audiences.audience import ACTOR, SUBJECT
from coevolve_torch.simulation.channels import OF_SOURCE, OF_USER, SHARED, Channels
from coevolve_torch.simulation.graph import Graph, hearers_at
from coevolve_torch.simulation.heap import rise
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import lean
from coevolve_torch.trace.kinds import FOLLOW, JOIN, RETWEET, UNFOLLOW


@lean
def is_paired(process: int) -> bool:
    """Whether its events have a source besides their user."""
    return process in (RETWEET, FOLLOW, UNFOLLOW)


@lean
def is_link_chain(channel: Any) -> bool:
    """A baseline of unfollows runs on each link, not on all pairs."""
    return channel.spontaneous != 0 and channel.process == UNFOLLOW


@lean
def chain_decay(channel: Any) -> float:
    """How fast a chain's rate fades. Idleness is drawn at its highest rate and thinned, so that does not."""
    return 0.0 if channel.shortfall else channel.decay


@lean
def excite(
    channels: Channels,
    graph: Graph,
    heap: Array,
    state: Any,
    random: Any,
    kind: int,
    user: int,
    source: int,
    time: float,
    parent: int,
) -> None:
    """Start a chain in every channel that hears this event."""
    for at in range(len(channels.rows)):
        number = channels.listeners[kind, at]
        if number < 0:
            break
        channel = channels.rows[number]
        child_user = end_of_parent(channel.user, user, source)
        child_source = end_of_parent(channel.source, user, source)
        hearers = 0
        if channel.to_followers:
            hearers = hearers_at(graph, child_user, time)
            if hearers == 0:
                continue
        start_chain(channels, graph, heap, state, random, number, child_user, child_source, hearers, time, parent)


@lean
def end_of_parent(role: int, user: int, source: int) -> int:
    """The parent's user or its source, as the role says, or -1 for anyone."""
    if role == ACTOR:
        return user
    if role == SUBJECT:
        return source
    return -1


@lean
def start_chain(
    channels: Channels,
    graph: Graph,
    heap: Array,
    state: Any,
    random: Any,
    number: int,
    user: int,
    source: int,
    hearers: int,
    time: float,
    parent: int,
) -> None:
    """Put a chain of channel `number` on the heap, if it has a candidate between the simulation's begin and end."""
    channel = channels.rows[number]
    rate = summed_bounds(channels, graph, channel, user, source, hearers)
    rate *= channel.share * (channel.threshold if channel.shortfall else 1.0)
    decay = chain_decay(channel)
    if time < state.begin:
        if decay:
            rate *= math.exp(-decay * (state.begin - time))
        time = state.begin
    if rate == 0:
        return
    if rate <= state.credit * decay:  # it fades away before its first candidate
        state.credit -= rate / decay
        return

    chain = heap[state.chains]
    chain.time = time
    chain.rate = rate
    advance(chain, decay, state.credit)
    state.credit = random.standard_exponential()
    if chain.time <= state.end:
        chain.parent = parent
        chain.channel = number
        chain.user = user
        chain.source = source
        chain.hearers = hearers
        rise(heap, state.chains)
        state.chains += 1


@lean
def summed_bounds(channels: Channels, graph: Graph, channel: Any, user: int, source: int, hearers: int) -> float:
    """The bounds on the weights, added up over all pairs that a chain's candidates could fall to."""
    if channel.sums >= 0:
        return graph.sums[graph.heads[user].start + hearers - 1, channel.sums]
    if channel.side == SHARED:
        owner = 0
    elif channel.side == OF_USER:
        owner = user
    else:
        owner = source
    total = channels.bounds[channel.bounds + owner] if owner >= 0 else channel.total
    if channel.to_followers:
        total *= hearers
    users = len(graph.heads)
    if user < 0 and channel.side != OF_USER and channel.process != JOIN:
        total *= users
    if source < 0 and channel.side != OF_SOURCE and is_paired(channel.process):
        total *= users
    return total


@lean
def advance(chain: Any, decay: float, exponential: float) -> None:
    """Move a chain to its next candidate, at infinity if there is none. `exponential` is a unit draw."""
    used = exponential * decay
    if used >= chain.rate:
        chain.time = np.inf
        return
    if decay:
        chain.time += -math.log1p(-used / chain.rate) / decay
    else:
        chain.time += exponential / chain.rate
    chain.rate -= used
