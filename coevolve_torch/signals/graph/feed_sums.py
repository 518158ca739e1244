"""One fading count for many pairs, in compiled code that lists nothing: what `History.decayed` does on the CPU.

What a pair hears through links is found in one of two ways. The join takes a slice for each followee who posted about
the source, at the price of two searches. If the source has few events, it is quicker to go through them all.
That needs links that never end.
"""

import math
from typing import NamedTuple

import numpy as np

from coevolve_torch.signals.fading.scan import LOWEST_EXPONENT
from coevolve_torch.support.arrays import Array, first_at_least, order_by_pair
from coevolve_torch.support.compiled import compiled, kernel, lean
from coevolve_torch.support.threads import in_torchs_threads
from coevolve_torch.trace.links import NEVER, Spells

_EPOCH = 300.0  # time constants. The weights of one stay finite, and an event two epochs back adds less than 1e-130
_STEPS_PER_FOLLOWEE = 8  # along a source's events, which cost about as much as the join does for one followee
_FREE_STEPS = 64  # and for a pair
_PAIRS_PER_THREAD = 1 << 18
_MARKS = 1 << 17  # held at once, for a few users together: they stay in the processor's cache


class Posts(NamedTuple):
    """Each source's events: the trace's row, the time, who acted, and exp(decay × the time since its epoch began)."""

    offsets: Array
    event: Array
    time: Array
    actor: Array
    weight: Array


def weighted_posts(offsets: Array, event: Array, time: Array, actor: Array, decay: float) -> Posts:
    epoch = _EPOCH / decay
    return Posts(offsets, event, time, actor, np.exp(decay * (time - np.floor(time / epoch) * epoch)))


def feed_sums(posts: Posts, spells: Spells[Array], decay: float, pairs: tuple[Array, ...], since: Array) -> Array:
    """For pairs as (user, source, time, ordinal). It is NaN where the join is due, as the source is too busy."""
    sums = np.empty(len(since))
    users = len(spells.offsets) - 1
    size = max(_PAIRS_PER_THREAD, users)  # each part sets marks for all users
    together = max(_MARKS // (users + 1), 1)

    def add(start: int) -> None:
        part = slice(start, start + size)
        user, source, time, ordinal = (column[part] for column in pairs)
        is_asked = np.zeros(users, bool)
        is_asked[user] = True
        team, row = np.divmod(np.cumsum(is_asked, dtype=np.int32) - 1, np.int32(together))
        order = order_by_pair(team[user], source, users)  # so that a source's events are read once for a team
        marks = np.full((min(together, int(is_asked.sum())), users + 1), NEVER, np.int32)
        _scan(posts, spells, decay, order, row, user, source, time, ordinal, since[part], marks, sums[part])

    in_torchs_threads(add, range(0, len(sums), size))
    return sums


@lean
def _mark(spells: Spells[Array], user: int, is_on: bool, marks: Array) -> None:
    """Give each of her followees the row from which she hears them, or take that off."""
    for spell in range(spells.offsets[user], spells.offsets[user + 1]):
        marks[spells.source[spell]] = spells.opened[spell] if is_on else NEVER


def _heard_weight(posts: Posts, low: int, high: int, marks: Array) -> float:
    total = 0.0
    for place in range(np.uint64(low), np.uint64(high)):
        total += posts.weight[place] * (marks[np.uint32(posts.actor[place])] <= posts.event[place])
    return total


_heard = compiled(_heard_weight, _nrt=False, fastmath={"reassoc"})  # in any order, so that several are added at once


@kernel
def _scan(
    posts: Posts,
    spells: Spells[Array],
    decay: float,
    order: Array,
    row_of: Array,
    users: Array,
    sources: Array,
    times: Array,
    ordinals: Array,
    since: Array,
    marks: Array,
    sums: Array,
) -> None:
    """A user's followees are marked in her row of `marks`, whose last column says whose they are."""
    epoch = _EPOCH / decay
    for pair in order:
        user = users[pair]
        followees = spells.offsets[user + 1] - spells.offsets[user]
        low = np.int64(posts.offsets[sources[pair]])
        high = first_at_least(posts.event, low, np.int64(posts.offsets[sources[pair] + 1]), ordinals[pair])
        if since[pair] > 0:
            low = first_at_least(posts.event, low, high, since[pair])
        sums[pair] = 0.0
        if low == high or not followees:
            continue
        latest = math.floor(posts.time[high - 1] / epoch)
        middle = low
        if latest > 0:
            low = _first_of_epoch(posts.time, low, high, epoch, latest - 1)
            middle = _first_of_epoch(posts.time, low, high, epoch, latest)
        if high - low > _FREE_STEPS + _STEPS_PER_FOLLOWEE * followees:
            sums[pair] = np.nan
            continue
        hers = marks[row_of[user]]
        if hers[-1] != user:
            if hers[-1] != NEVER:
                _mark(spells, hers[-1], False, hers)
            _mark(spells, user, True, hers)
            hers[-1] = user
        total = _heard(posts, middle, high, hers)
        if low < middle:
            total += _heard(posts, low, middle, hers) * math.exp(-_EPOCH)
        if total:
            sums[pair] = total * math.exp(max(-decay * (times[pair] - latest * epoch), LOWEST_EXPONENT - _EPOCH))


@lean
def _first_of_epoch(time: Array, low: int, high: int, epoch: float, number: float) -> int:
    """By the same division as the weights, so that no rounding puts an event in two epochs."""
    while low < high:
        middle = (low + high) >> 1
        if math.floor(time[middle] / epoch) < number:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def add_slices(level: Array, time: Array, slices: tuple[Array, ...], now: Array, decay: float, sums: Array) -> None:
    """Add each of the slices (query, first, low, high) to its query's sum, as `slice_values` works it out."""
    query, first, low, high = slices
    for part in range(len(query)):
        instant = now[query[part]]
        last = high[part] - 1
        value = level[last] * math.exp(max(-decay * (instant - time[last]), LOWEST_EXPONENT))
        if low[part] > first[part]:
            last = low[part] - 1
            value -= level[last] * math.exp(max(-decay * (instant - time[last]), LOWEST_EXPONENT))
        sums[query[part]] += max(value, 0.0)
