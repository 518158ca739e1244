"""Paths of two ties between a pair, as the ties stand at an instant. Compiled code counts them, on the CPU."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from coevolve_torch.signals.graph.ties import Ties
from coevolve_torch.signals.queries import Queries
from coevolve_torch.support.arrays import Array, first_at_least
from coevolve_torch.support.arrays import group_by as group_rows
from coevolve_torch.support.compiled import kernel, lean
from coevolve_torch.support.devices import on_device, on_host
from coevolve_torch.support.indexing import group_by, take
from coevolve_torch.support.threads import in_torchs_threads
from coevolve_torch.trace.kinds import other_end
from coevolve_torch.trace.links import NEVER, holds_at

_PAIRS_PER_THREAD = 1 << 17
_SEARCH_COST = 8  # of a binary search, in steps along a list


class Neighbours(NamedTuple):
    """The spells of ties, grouped by one end, and sorted by the `other` and then by time."""

    offsets: Array
    other: Array
    opened: Array
    closed: Array
    only_grow: bool


def neighbours_of(ties: Ties, end: str) -> Neighbours:
    spells = ties.spells
    order, offsets = group_by(getattr(spells, end), ties.users)
    columns = (getattr(spells, other_end(end)), spells.opened, spells.closed)
    other, opened, closed = (on_host(take(column, order)) for column in columns)
    return Neighbours(on_host(offsets), other, opened, closed, ties.only_grow)


def _asked(pairs: Queries, since: Tensor | None) -> tuple[Array, Array, Array, Array]:
    too_old = np.full(len(pairs.user), -1, np.int32) if since is None else on_host(since)
    return on_host(pairs.user), on_host(pairs.source), on_host(pairs.ordinal), too_old


def are_tied(near: Neighbours, pairs: Queries, since: Tensor | None) -> Tensor:
    """Whether the source is among the user's neighbours."""
    found = np.empty(len(pairs.user), bool)
    _find_ties(near, *_asked(pairs, since), found)
    return on_device(found, pairs.user.device)


def count_paths(near: Neighbours, far: Neighbours, pairs: Queries, since: Tensor | None) -> Tensor:
    """How many users are among both the user's `near` neighbours and the source's `far` ones.

    The longer of a pair's two lists is marked, once for all pairs that share it, and the shorter is walked.
    """
    user, source, ordinal, too_old = _asked(pairs, since)
    users = len(near.offsets) - 1
    counts = np.zeros(len(user), np.int32)
    size = max(_PAIRS_PER_THREAD, users)  # each part sets marks for all users

    def count(start: int) -> None:
        part = slice(start, start + size)
        longer = np.empty(len(user[part]), np.int32)
        _find_longer(near.offsets, far.offsets, user[part], source[part], longer)
        order, offsets = group_rows(longer, 2 * users + 1)
        marks = np.full(users, NEVER, np.int32)
        asked = (order, ordinal[part], too_old[part], marks, counts[part])
        _count(near, far, offsets[: users + 1], source[part], *asked)
        _count(far, near, offsets[users:-1], user[part], *asked)

    in_torchs_threads(count, range(0, len(user), size))
    return on_device(counts, pairs.user.device)


@kernel
def _find_longer(near: Array, far: Array, user: Array, source: Array, longer: Array) -> None:
    """The user, or the source after all users; or the number after those, where a list is empty."""
    users = len(near) - 1
    for pair in range(len(user)):
        hers = near[user[pair] + 1] - near[user[pair]]
        theirs = far[source[pair] + 1] - far[source[pair]]
        owner = user[pair] if hers >= theirs else users + source[pair]
        longer[pair] = owner if min(hers, theirs) else 2 * users


@lean
def _holds(ties: Neighbours, place: int, ordinal: int, since: int) -> bool:
    return holds_at(ties.opened[place], ties.closed[place], ordinal) & (since < ties.opened[place])


@lean
def _is_neighbour(ties: Neighbours, one: int, other: int, ordinal: int, since: int) -> bool:
    """Only the pair's last spell that has opened can hold."""
    stop = ties.offsets[one + 1]
    low = first_at_least(ties.other, ties.offsets[one], stop, other)
    if low == stop or ties.other[low] != other:
        return False
    if ties.only_grow:
        return ties.opened[low] <= ordinal
    high = first_at_least(ties.other, low, stop, other + 1)
    place = first_at_least(ties.opened, low, high, ordinal + 1) - 1
    return place >= low and _holds(ties, place, ordinal, since)


@kernel
def _find_ties(near: Neighbours, user: Array, source: Array, ordinal: Array, since: Array, found: Array) -> None:
    for pair in range(len(user)):
        found[pair] = _is_neighbour(near, user[pair], source[pair], ordinal[pair], since[pair])


@kernel
def _count(
    long: Neighbours,
    short: Neighbours,
    offsets: Array,
    partner: Array,
    order: Array,
    ordinal: Array,
    since: Array,
    marks: Array,
    counts: Array,
) -> None:
    """The pairs order[offsets[u]:offsets[u + 1]] have u's `long` list and their `partner`'s `short` one.

    A neighbour's mark is the ordinal at which she first became one. A hub with few pairs is searched, and not marked.
    """
    for owner in range(len(offsets) - 1):
        walked = 0
        for pair in order[offsets[owner] : offsets[owner + 1]]:
            walked += short.offsets[partner[pair] + 1] - short.offsets[partner[pair]]
        if not walked:
            continue
        first = long.offsets[owner]
        stop = long.offsets[owner + 1]
        is_marked = stop - first <= _SEARCH_COST * walked
        if is_marked:
            for place in range(stop - 1, first - 1, -1):
                marks[np.uint32(long.other[place])] = long.opened[place]
        for pair in order[offsets[owner] : offsets[owner + 1]]:
            now = ordinal[pair]
            low = short.offsets[partner[pair]]
            high = short.offsets[partner[pair] + 1]
            count = 0
            if is_marked and long.only_grow:
                for place in range(np.uint64(low), np.uint64(high)):
                    count += max(marks[np.uint32(short.other[place])], short.opened[place]) <= now
            else:
                for place in range(low, high):
                    third = short.other[place]
                    if (not is_marked or marks[third] <= now) and _holds(short, place, now, since[pair]):
                        count += _is_neighbour(long, owner, third, now, since[pair])
            counts[pair] = count
        if is_marked:
            for place in range(first, stop):
                marks[np.uint32(long.other[place])] = NEVER
