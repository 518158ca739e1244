"""Starting chains, and drawing their candidates, as each channel's audience describes its offspring."""

import math
from typing import Any, NamedTuple

import numpy as np

from coevolve_torch.signals.audiences.audience import ACTOR, SUBJECT
from coevolve_torch.simulation.channels import OF_SOURCE, OF_USER, SHARED, Channels
from coevolve_torch.simulation.graph import Graph, place_of, weighted_place
from coevolve_torch.simulation.heap import rise
from coevolve_torch.support.arrays import Array, first_at_least
from coevolve_torch.support.compiled import lean
from coevolve_torch.trace.kinds import FOLLOW, JOIN, RETWEET, UNFOLLOW

# `credit` is a unit exponential that chains use up in turn, so that one without offspring needs no draw.
PROGRESS = np.dtype(
    [
        *((name, "f8") for name in ("now", "begin", "end", "credit")),
        *((name, "i8") for name in ("events", "chains", "cue", "arrivals", "rejections", "churn", "max_links")),
    ]
)
WAITING, PRESENT, GONE = range(3)


class People(NamedTuple):
    """`activity` (users, channels) is the decayed count for idleness, as of each user's `posted`.

    `items` flags who is one, and is empty unless there are two modes.
    """

    status: Array
    joined: Array
    posted: Array
    activity: Array
    newcomers: Array
    items: Array


@lean
def is_paired(process: int) -> bool:
    return process in (RETWEET, FOLLOW, UNFOLLOW)


@lean
def excite(
    channels: Channels,
    graph: Graph,
    heap: Array,
    progress: Any,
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
        channel, hearers = channels.rows[number], 0
        hearer = user if channel.user == ACTOR else source if channel.user == SUBJECT else -1
        subject = source if channel.source == SUBJECT else user if channel.source == ACTOR else -1
        if channel.to_followers:
            head = graph.heads[hearer]
            hearers = head.before if head.changed == time else head.count
            if hearers == 0:
                continue
        start_chain(channels, graph, heap, progress, random, number, hearer, subject, hearers, time, parent)


@lean
def start_chain(
    channels: Channels,
    graph: Graph,
    heap: Array,
    progress: Any,
    random: Any,
    number: int,
    user: int,
    source: int,
    hearers: int,
    time: float,
    parent: int,
) -> None:
    channel, users = channels.rows[number], len(graph.heads)
    owner = 0 if channel.side == SHARED else user if channel.side == OF_USER else source
    if channel.sums >= 0:
        rate = graph.sums[graph.heads[user].start + hearers - 1, channel.sums]
    else:
        rate = channels.bounds[channel.bounds + owner] if owner >= 0 else channel.total
        if channel.to_followers:
            rate *= hearers
        if user < 0 and channel.side != OF_USER and channel.process != JOIN:
            rate *= users
        if source < 0 and channel.side != OF_SOURCE and is_paired(channel.process):
            rate *= users
    rate *= channel.share * (channel.threshold if channel.shortfall else 1.0)
    decay = 0.0 if channel.shortfall else channel.decay
    if time < progress.begin:
        rate, time = rate * math.exp(-decay * (progress.begin - time)) if decay else rate, progress.begin
    if rate <= progress.credit * decay or rate == 0:
        progress.credit -= rate / decay if rate else 0.0
        return
    chain = heap[progress.chains]
    chain.time, chain.rate = time, rate
    advance(chain, decay, progress.credit)
    progress.credit = random.standard_exponential()
    if chain.time <= progress.end:
        chain.parent, chain.channel, chain.user, chain.source, chain.hearers = parent, number, user, source, hearers
        rise(heap, progress.chains)
        progress.chains += 1


@lean
def advance(chain: Any, decay: float, exponential: float) -> None:
    """Move a chain to its next candidate, at infinity if there is none."""
    used = exponential * decay
    if used >= chain.rate:
        chain.time = np.inf
    else:
        chain.time += -math.log1p(-used / chain.rate) / decay if decay else exponential / chain.rate
        chain.rate -= used


@lean
def _draw_user(channels: Channels, channel: Any, weighted: bool, users: int, random: Any) -> int:
    index = min(int(random.random() * users), users - 1)
    if weighted and random.random() >= channels.alias[channel.alias + index, 0]:
        return int(channels.alias[channel.alias + index, 1])
    return index


@lean
def draw_pair(
    channels: Channels,
    graph: Graph,
    people: People,
    progress: Any,
    random: Any,
    channel: Any,
    user: int,
    source: int,
    hearers: int,
    time: float,
) -> tuple[int, int]:
    """The pair that a candidate falls to, or (-1, -1) if it is void."""
    users, via = len(graph.heads), user
    if (
        channel.calendar_end
        and channels.bins[_last_from(channels.calendar, channel.calendar, channel.calendar_end, time)] != channel.bin
    ):
        return -1, -1
    if channel.process == JOIN:
        return 0, 0
    if channel.to_followers:
        if channel.sums >= 0:
            place = weighted_place(graph, via, hearers, channel.sums, random.random())
        else:
            place = min(int(random.random() * hearers), hearers - 1)
        user = graph.followers[graph.heads[via].start + place]
        if progress.churn and (people.status[via] != PRESENT or place_of(graph, user, via) != place):
            return -1, -1
    elif user < 0:
        user = _draw_user(channels, channel, channel.side == OF_USER, users, random)
    if not is_paired(channel.process):
        source = user
    elif source < 0:
        source = _draw_user(channels, channel, channel.side == OF_SOURCE, users, random)
    if _is_at_risk(graph, people, progress, channel.process, user, source) and _survives(
        channels, people, random, channel, user, source, via, time
    ):
        return user, source
    return -1, -1


@lean
def _is_at_risk(graph: Graph, people: People, progress: Any, process: int, user: int, source: int) -> bool:
    if progress.churn:
        retired = process == RETWEET and people.status[source] == GONE
        if people.status[user] != PRESENT or not (people.status[source] == PRESENT or retired):
            return False
    if len(people.items) and (people.items[user] or people.items[source] != is_paired(process)):
        return False
    if not is_paired(process):
        return True
    return user != source and (process == RETWEET or (place_of(graph, user, source) >= 0) == (process == UNFOLLOW))


@lean
def _survives(
    channels: Channels, people: People, random: Any, channel: Any, user: int, source: int, via: int, time: float
) -> bool:
    """Thin from the owner's bound to the true weight and signal."""
    if channel.from_age > 0 or channel.to_age < np.inf:
        age = time - people.joined[user]
        if age < channel.from_age or (age >= channel.to_age and channel.to_age < np.inf):
            return False
    chance, users = 1.0, len(people.status)
    if channel.shortfall:
        chance -= (
            people.activity[user, channel.bin]
            * math.exp(-channel.decay * (time - people.posted[user]))
            / channel.threshold
        )
    if channel.weights >= 0:
        slot = owner = user if channel.side == OF_USER else source
        if channel.timed:
            slot = _last_from(
                channels.epoch_since, channels.epoch_offsets[owner], channels.epoch_offsets[owner + 1], time
            )
        key = (np.int64(user) * users + source) * users + via if channel.by_path else np.int64(user) * users + source
        found = first_at_least(channels.keys, channel.keys, channel.keys_end, key)
        if found < channel.keys_end and channels.keys[found] == key:
            slot = channel.owned + found - channel.keys
        chance *= channels.weights[channel.weights + slot] / channels.bounds[channel.bounds + owner]
    return chance >= 1 or random.random() < chance


@lean
def _last_from(starts: Array, low: int, high: int, time: float) -> int:
    return first_at_least(starts, low, high, np.nextafter(time, np.inf)) - 1


@lean
def is_link_chain(channel: Any) -> bool:
    """A baseline of unfollows runs on each link, not on all pairs."""
    return channel.spontaneous != 0 and channel.process == UNFOLLOW
