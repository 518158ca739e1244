"""Links as they stand at an instant: whether one holds, degrees, and paths of two links."""

from typing import NamedTuple

import numpy as np

from coevolve_torch.models.multiplicative.history import History
from coevolve_torch.signals.rows import Queries
from coevolve_torch.support.arrays import Array, first_at_least, group_by, group_offsets, search_ranges
from coevolve_torch.support.compiled import compiled, in_threads, lean
from coevolve_torch.trace.kinds import other_end
from coevolve_torch.trace.links import NEVER

_PAIRS_PER_THREAD = 1 << 15
_SEARCH_COST = 8  # of a binary search, in steps along a list


class Neighbours(NamedTuple):
    """The spells of links, grouped by one end, and sorted by the `other` and then by time."""

    offsets: Array
    other: Array
    opened: Array
    closed: Array


def _neighbours(history: History, end: str) -> Neighbours:
    def build() -> Neighbours:
        spells = history.trace.spells
        order, offsets = group_by(getattr(spells, end), len(history.trace.ids))
        return Neighbours(offsets, getattr(spells, other_end(end))[order], spells.opened[order], spells.closed[order])

    return history.once(("neighbours", end), build)


def linked(history: History, user: Array, source: Array, ordinal: Array) -> Array:
    return _linked(_neighbours(history, "user"), user, source, ordinal)


def degrees(history: History, end: str, who: Array, ordinal: Array) -> Array:
    """How many links hold that have `who` at this end: followees for "user", and followers for "source"."""

    def build(ordinals: Array) -> tuple[Array, Array]:
        owner, ordinals = getattr(history.trace.spells, end)[ordinals < NEVER], ordinals[ordinals < NEVER]
        return ordinals[np.lexsort((ordinals, owner))], group_offsets(owner, len(history.trace.ids))

    def earlier(ordinals: Array, offsets: Array, limit: Array) -> Array:
        return search_ranges(ordinals, offsets[who], offsets[who + 1], limit) - offsets[who]

    spells = history.trace.spells
    # A follow at the instant of a leave makes a spell that never holds.
    closed = history.once(("closed", end), lambda: build(np.maximum(spells.closed, spells.opened - 1)))
    return earlier(*history.once(("opened", end), lambda: build(spells.opened)), ordinal + 1) - earlier(
        *closed, ordinal
    )


def paths(history: History, user_as: str, source_as: str, pairs: Queries) -> Array:
    """How many third users are linked to both. Each of the pair is the "user" or the "source" of her link."""
    near, far = _neighbours(history, user_as), _neighbours(history, source_as)

    def count(start: int) -> Array:
        part = slice(start, start + _PAIRS_PER_THREAD)
        return _paths(near, far, pairs.user[part], pairs.source[part], pairs.ordinal[part])

    return np.concatenate([np.empty(0, np.int32), *in_threads(count, range(0, len(pairs.user), _PAIRS_PER_THREAD))])


@lean
def _holds(links: Neighbours, one: int, other: int, ordinal: int) -> bool:
    stop = links.offsets[one + 1]
    place = first_at_least(links.other, links.offsets[one], stop, other)
    while place < stop and links.other[place] == other:
        if links.opened[place] <= ordinal <= links.closed[place]:
            return True
        place += 1
    return False


@compiled
def _linked(links: Neighbours, user: Array, source: Array, ordinal: Array) -> Array:
    flags = np.empty(len(user), np.bool_)
    for pair in range(len(user)):
        flags[pair] = _holds(links, user[pair], source[pair], ordinal[pair])
    return flags


@lean
def _by_search(short: Neighbours, one: int, long: Neighbours, other: int, ordinal: int) -> int:
    count = 0
    for place in range(short.offsets[one], short.offsets[one + 1]):
        if short.opened[place] <= ordinal <= short.closed[place]:
            count += _holds(long, other, short.other[place], ordinal)
    return count


@compiled
def _paths(near: Neighbours, far: Neighbours, user: Array, source: Array, ordinal: Array) -> Array:
    """A user's neighbours are marked once for a run of her pairs. A hub's list is searched, and never walked."""
    counts, marks, marked = np.empty(len(user), np.int32), np.full(len(near.offsets), -1, np.int32), -1
    for pair in range(len(user)):
        u, s, now = user[pair], source[pair], ordinal[pair]
        mine, theirs = near.offsets[u + 1] - near.offsets[u], far.offsets[s + 1] - far.offsets[s]
        is_marked = marked >= 0 and user[marked] == u and ordinal[marked] == now
        if theirs > _SEARCH_COST * mine:
            counts[pair] = _by_search(near, u, far, s, now)
        elif not is_marked and mine > _SEARCH_COST**2 * theirs:
            counts[pair] = _by_search(far, s, near, u, now)
        else:
            if not is_marked:
                marked = pair
                for place in range(near.offsets[u], near.offsets[u + 1]):
                    if near.opened[place] <= now <= near.closed[place]:
                        marks[near.other[place]] = marked
            count = 0
            for place in range(np.uint64(far.offsets[s]), np.uint64(far.offsets[s + 1])):
                shared = marks[np.uint32(far.other[place])] == marked
                count += shared & (far.opened[place] <= now) & (now <= far.closed[place])
            counts[pair] = count
    return counts
