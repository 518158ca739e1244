"""Who is present when, and the spells during which each link holds."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from coevolve_torch.support.arrays import (
    Array,
    expand_ranges,
    group_by,
    group_offsets,
    order_by_pair,
    rows_where,
    run_starts,
    search_ranges,
    take,
)
from coevolve_torch.trace.kinds import FOLLOW, JOIN, LEAVE, UNFOLLOW

NEVER = np.iinfo(np.int32).max
_KEY_BITS = 63


class Presence(NamedTuple):
    """For each user: the ordinals of her join and leave (-1 and NEVER without one), and their times (∓inf)."""

    joined: Array
    left: Array
    begin: Array
    end: Array


class Spells(NamedTuple):
    """Spells of links, sorted by user, source and time; `offsets` finds a user's.

    A ordinal is the number of events strictly before a time. A spell holds at the ordinals in [opened, closed], and
    hears the events from number `opened` on. `begin` and `end` are its times, infinite where it has none.
    """

    offsets: Array
    user: Array
    source: Array
    opened: Array
    closed: Array
    begin: Array
    end: Array


def find_presence(time: Array, ordinal: Array, kind: Array, user: Array, users: int) -> Presence:
    never = ((-1, np.int32), (NEVER, np.int32), (-np.inf, float), (np.inf, float))
    presence = Presence(*(np.full(users, value, dtype, like=user) for value, dtype in never))
    for code, ordinals, times in ((JOIN, presence.joined, presence.begin), (LEAVE, presence.left, presence.end)):
        rows = np.flatnonzero(kind == code)
        ordinals[user[rows]], times[user[rows]] = ordinal[rows], time[rows]
    return presence


def link_changes(kind: Array, user: Array, source: Array, edges: Array, users: int) -> tuple[Array, Array, Array]:
    """Initial links (row -1), follows and unfollows, as (user, source, row) sorted in that order."""
    rows = rows_where((kind == FOLLOW) | (kind == UNFOLLOW))
    follower, followee = np.concatenate([edges[:, 0], user[rows]]), np.concatenate([edges[:, 1], source[rows]])
    user_bits, row_bits = users.bit_length(), len(rows).bit_length()
    if 2 * user_bits + row_bits > _KEY_BITS:
        order = order_by_pair(follower, followee, users)
        row = np.concatenate([np.full(len(edges), -1, np.int32, like=rows), rows])
        return take(follower, order), take(followee, order), take(row, order)
    key = follower.astype(np.int64)  # one sort of whole rows, which needs no random access
    key <<= user_bits
    key |= followee
    key <<= row_bits
    key[len(edges) :] |= np.arange(len(rows), like=rows) + 1
    key.sort()
    row = take(np.append(np.int32(-1), rows), key & ((1 << row_bits) - 1))
    key >>= row_bits
    followee = key.astype(np.int32) & ((1 << user_bits) - 1)
    key >>= user_bits
    return key.astype(np.int32), followee, row


def find_spells(
    time: Array, ordinal: Array, kind: Array, user: Array, source: Array, edges: Array, presence: Presence
) -> Spells:
    users, left = len(presence.left), presence.left
    follower, followee, row = link_changes(kind, user, source, edges, users)
    timed = np.flatnonzero(row >= 0)
    event = take(row, timed)
    opened, begin = np.zeros(len(row), np.int32, like=row), np.full(len(row), -np.inf, like=row)
    opened[timed], begin[timed] = _after_ties(ordinal, event), take(time, event)
    closed, end = np.full(len(row), NEVER, np.int32, like=row), np.full(len(row), np.inf, like=row)
    if (left != NEVER).any():
        closed = np.minimum(take(left, follower), take(left, followee))
        leaving = np.flatnonzero(closed != NEVER)
        end[leaving] = time[closed[leaving]]
    columns = [follower, followee, opened, closed, begin, end]
    if len(unfollows := timed[take(kind, event) == UNFOLLOW]):  # each ends the spell before it
        closed[unfollows - 1], end[unfollows - 1] = ordinal[row[unfollows]], time[row[unfollows]]
        kept = np.ones(len(row), bool, like=row)
        kept[unfollows] = False
        kept = np.flatnonzero(kept)
        columns = [take(column, kept) for column in columns]
    return Spells(group_offsets(columns[0], users), *columns)


def _after_ties(ordinal: Array, event: Array) -> Array:
    """The first row that is strictly later than each event."""
    after, own = event + 1, take(ordinal, event)
    tied = np.flatnonzero(take(ordinal, np.minimum(after, len(ordinal) - 1)) == own)
    after[tied] = np.searchsorted(ordinal, own[tied], "right")
    return after


def tie_ordinals(values: Array) -> Array:
    """For sorted times, how many are strictly earlier than each."""
    ordinal = np.arange(len(values), dtype=np.int32, like=values)
    if len(tied := np.flatnonzero(values[1:] == values[:-1]) + 1):
        first = run_starts(tied - np.arange(len(tied), like=tied))  # of each run of rows that repeat a time
        ordinal[tied] = (tied[first] - 1)[np.cumsum(first) - 1]
    return ordinal


class Links:
    """A trace's spells, from either end."""

    def __init__(self, spells: Spells) -> None:
        self.spells, self.users = spells, len(spells.offsets) - 1

    @cached_property
    def _by_source(self) -> tuple[Array, Array, Array]:
        """Each source's spells in the order in which they opened, with those ordinals."""
        by_time = np.argsort(self.spells.opened, kind="stable")
        order, offsets = group_by(take(self.spells.source, by_time), self.users)
        order = take(by_time, order)
        return order, offsets, take(self.spells.opened, order)

    @cached_property
    def _any_close(self) -> bool:
        return bool((self.spells.closed != NEVER).any())

    def followees(self, user: Array, ordinal: Array, ever: bool = False) -> tuple[Array, Array]:
        """Each user's spells that hold at her ordinal, or have `ever` held by then, as (which user, spell)."""
        which, spell = expand_ranges(self.spells.offsets[user], self.spells.offsets[user + 1])
        held = (self.spells.opened[spell] <= ordinal[which]) & (ever or ordinal[which] <= self.spells.closed[spell])
        return which[held], spell[held]

    def followers(self, source: Array, ordinal: Array) -> tuple[Array, Array]:
        order, offsets, opened = self._by_source
        which, place = expand_ranges(
            offsets[source], search_ranges(opened, offsets[source], offsets[source + 1], ordinal + 1)
        )
        spell = take(order, place)
        if not self._any_close:
            return which, spell
        held = take(ordinal, which) <= take(self.spells.closed, spell)
        return which[held], spell[held]
