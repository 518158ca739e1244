"""Paths of two links between a pair, as the links stand at an instant. Compiled code counts them, on the CPU."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from coevolve_torch.signals.queries import Queries
from coevolve_torch.support.arrays import Array, first_at_least
from coevolve_torch.support.compiled import compiled, in_threads, lean
from coevolve_torch.support.devices import on_device, on_host
from coevolve_torch.support.indexing import as_arrays, group_by, take
from coevolve_torch.trace.kinds import other_end
from coevolve_torch.trace.links import holds_at
from coevolve_torch.trace.network import Network

_PAIRS_PER_THREAD = 1 << 15
_SEARCH_COST = 8  # of a binary search, in steps along a list


class Neighbours(NamedTuple):
    """The spells of links, grouped by one end, and sorted by the `other` and then by time."""

    offsets: Array
    other: Array
    opened: Array
    closed: Array


def neighbours_of(network: Network, end: str) -> Neighbours:
    spells = network.spells
    order, offsets = group_by(getattr(spells, end), network.users)
    columns = (getattr(spells, other_end(end)), spells.opened, spells.closed)
    return Neighbours(on_host(offsets), *(on_host(take(column, order)) for column in columns))


def count_paths(near: Neighbours, far: Neighbours, pairs: Queries) -> Tensor:
    """How many users are among both the user's `near` neighbours and the source's `far` ones."""
    user, source, _, ordinal = as_arrays(pairs)

    def count(start: int) -> Array:
        part = slice(start, start + _PAIRS_PER_THREAD)
        return _paths(near, far, user[part], source[part], ordinal[part])

    parts = in_threads(count, range(0, len(user), _PAIRS_PER_THREAD))
    return on_device(np.concatenate([np.empty(0, np.int32), *parts]), pairs.user.device)


@lean
def _is_neighbour(links: Neighbours, one: int, other: int, ordinal: int) -> bool:
    stop = links.offsets[one + 1]
    place = first_at_least(links.other, links.offsets[one], stop, other)
    while place < stop and links.other[place] == other:
        if holds_at(links.opened[place], links.closed[place], ordinal):
            return True
        place += 1
    return False


@lean
def _by_search(short: Neighbours, one: int, long: Neighbours, other: int, ordinal: int) -> int:
    count = 0
    for place in range(short.offsets[one], short.offsets[one + 1]):
        if holds_at(short.opened[place], short.closed[place], ordinal):
            count += _is_neighbour(long, other, short.other[place], ordinal)
    return count


@compiled
def _paths(near: Neighbours, far: Neighbours, users: Array, sources: Array, ordinals: Array) -> Array:
    """A user's neighbours are marked once for a run of her pairs. A hub's list is searched, and never walked."""
    counts = np.empty(len(users), np.int32)
    marks = np.full(len(near.offsets), -1, np.int32)
    marked = -1  # the pair whose number marks the neighbours of its user
    for pair in range(len(users)):
        user = users[pair]
        source = sources[pair]
        now = ordinals[pair]
        hers = near.offsets[user + 1] - near.offsets[user]
        theirs = far.offsets[source + 1] - far.offsets[source]
        is_marked = marked >= 0 and users[marked] == user and ordinals[marked] == now
        if theirs > _SEARCH_COST * hers:
            counts[pair] = _by_search(near, user, far, source, now)
        elif not is_marked and hers > _SEARCH_COST**2 * theirs:
            counts[pair] = _by_search(far, source, near, user, now)
        else:
            if not is_marked:
                marked = pair
                for place in range(near.offsets[user], near.offsets[user + 1]):
                    if holds_at(near.opened[place], near.closed[place], now):
                        marks[near.other[place]] = marked
            count = 0
            for place in range(np.uint64(far.offsets[source]), np.uint64(far.offsets[source + 1])):
                is_shared = marks[np.uint32(far.other[place])] == marked
                count += is_shared & holds_at(far.opened[place], far.closed[place], now)
            counts[pair] = count
    return counts
