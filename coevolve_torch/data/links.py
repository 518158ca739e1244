"""Who is present when, and the spells during which each link holds."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from coevolve_torch.data.kinds import FOLLOW, JOIN, LEAVE, UNFOLLOW
from coevolve_torch.support.arrays import Array, expand_ranges, group_by, group_offsets, order_by_pair
from coevolve_torch.support.compiled import compiled

NEVER = np.iinfo(np.int32).max


class Presence(NamedTuple):
    """For each user: the ranks of her join and leave (-1 and NEVER without one), and their times (∓inf)."""

    joined: Array
    left: Array
    begin: Array
    end: Array


class Spells(NamedTuple):
    """Spells of links, sorted by user, source and time; `offsets` finds a user's.

    A rank is the number of events strictly before a time. A spell holds at the ranks in [opened, closed], and
    hears the events from number `opened` on. `begin` and `end` are its times, infinite where it has none.
    """

    offsets: Array
    user: Array
    source: Array
    opened: Array
    closed: Array
    begin: Array
    end: Array


def find_presence(time: Array, rank: Array, kind: Array, user: Array, users: int) -> Presence:
    presence = Presence(
        np.full(users, -1, np.int32), np.full(users, NEVER, np.int32), np.full(users, -np.inf), np.full(users, np.inf)
    )
    for code, ranks, times in ((JOIN, presence.joined, presence.begin), (LEAVE, presence.left, presence.end)):
        rows = np.flatnonzero(kind == code)
        ranks[user[rows]], times[user[rows]] = rank[rows], time[rows]
    return presence


def link_changes(kind: Array, user: Array, source: Array, edges: Array, users: int) -> tuple[Array, Array, Array]:
    """Initial links (row -1), follows and unfollows, as (user, source, row) sorted in that order."""
    rows = np.flatnonzero((kind == FOLLOW) | (kind == UNFOLLOW)).astype(np.int32)
    follower, followee = np.concatenate([edges[:, 0], user[rows]]), np.concatenate([edges[:, 1], source[rows]])
    order = order_by_pair(follower, followee, users)
    return follower[order], followee[order], np.concatenate([np.full(len(edges), -1, np.int32), rows])[order]


def find_spells(
    time: Array, rank: Array, kind: Array, user: Array, source: Array, edges: Array, presence: Presence
) -> Spells:
    users = len(presence.left)
    columns = _spells(*link_changes(kind, user, source, edges, users), time, rank, kind, presence.left)
    return Spells(group_offsets(columns[0], users), *columns)


@compiled
def _spells(
    follower: Array, followee: Array, row: Array, time: Array, rank: Array, kind: Array, left: Array
) -> tuple[Array, ...]:
    size = len(row)
    user, source = np.empty(size, np.int32), np.empty(size, np.int32)
    opened, closed = np.zeros(size, np.int32), np.empty(size, np.int32)
    begin, end = np.full(size, -np.inf), np.full(size, np.inf)
    count = 0
    for change in range(size):
        event = row[change]
        if event >= 0 and kind[event] == UNFOLLOW:
            closed[count - 1], end[count - 1] = rank[event], time[event]
            continue
        user[count], source[count] = follower[change], followee[change]
        if event >= 0:
            tied = event + 1 < len(rank) and rank[event + 1] == rank[event]
            opened[count] = np.searchsorted(rank, rank[event], side="right") if tied else event + 1
            begin[count] = time[event]
        closed[count] = min(left[follower[change]], left[followee[change]])
        if closed[count] != NEVER:
            end[count] = time[closed[count]]
        count += 1
    return user[:count], source[:count], opened[:count], closed[:count], begin[:count], end[:count]


@compiled
def tie_ranks(values: Array) -> Array:
    """For sorted times, how many are strictly earlier than each."""
    rank = np.zeros(len(values), np.int32)
    for index in range(1, len(values)):
        rank[index] = rank[index - 1] if values[index] == values[index - 1] else index
    return rank


class Links:
    """A trace's spells, from either end."""

    def __init__(self, spells: Spells) -> None:
        self.spells, self.users = spells, len(spells.offsets) - 1

    @cached_property
    def _by_source(self) -> tuple[Array, Array]:
        by_time = np.argsort(self.spells.opened, kind="stable")
        order, offsets = group_by(self.spells.source[by_time], self.users)
        return by_time[order], offsets

    def followees(self, user: Array, rank: Array, ever: bool = False) -> tuple[Array, Array]:
        """Each user's spells that hold at her rank, or have `ever` held by then, as (which user, spell)."""
        which, spell = expand_ranges(self.spells.offsets[user], self.spells.offsets[user + 1])
        return self._holding(which, spell, rank[which], ever)

    def followers(self, source: Array, rank: Array) -> tuple[Array, Array]:
        order, offsets = self._by_source
        which, place = expand_ranges(offsets[source], offsets[source + 1])
        return self._holding(which, order[place], rank[which], False)

    def _holding(self, which: Array, spell: Array, rank: Array, ever: bool) -> tuple[Array, Array]:
        held = (self.spells.opened[spell] <= rank) & (ever or rank <= self.spells.closed[spell])
        return which[held], spell[held]
