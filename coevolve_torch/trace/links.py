"""The order of events, who is present when, and what a spell of a link is. Reading needs these, without torch.

An instant's *ordinal* is the number of events that are strictly earlier. Ordinals decide order and ties, and floats
only measure distances.
"""

from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from coevolve_torch.support.arrays import Array, order_by_pair, rows_where, run_starts, take
from coevolve_torch.support.compiled import lean
from coevolve_torch.trace.kinds import FOLLOW, JOIN, LEAVE, UNFOLLOW

Column = TypeVar("Column")  # arrays on a Trace, and tensors in its Columns
NEVER = int(np.iinfo(np.int32).max)
_KEY_BITS = 63


class Presence(NamedTuple, Generic[Column]):
    """For each user: the ordinals of her join and leave (-1 and NEVER without one), and their times (∓inf)."""

    joined: Column
    left: Column
    begin: Column
    end: Column


class Spells(NamedTuple, Generic[Column]):
    """Spells of links, sorted by user, source and time; `offsets` finds a user's.

    A spell holds at the ordinals in [opened, closed], and hears the events from number `opened` on. `begin` and `end`
    are its times, infinite where it has none.
    """

    offsets: Column
    user: Column
    source: Column
    opened: Column
    closed: Column
    begin: Column
    end: Column


def spell_holds(opened: Any, closed: Any, ordinal: Any) -> Any:
    """Whether spells hold at these ordinals; for numbers, arrays or tensors."""
    return (opened <= ordinal) & (ordinal <= closed)


holds_at = lean(spell_holds)  # the same, for compiled code


def tie_ordinals(times: Array) -> Array:
    """For sorted times, how many are strictly earlier than each."""
    ordinal = np.arange(len(times), dtype=np.int32)
    repeats = np.flatnonzero(times[1:] == times[:-1]) + 1
    if len(repeats):
        opens_run = run_starts(repeats - np.arange(len(repeats)))
        run_ordinals = repeats[opens_run] - 1
        ordinal[repeats] = run_ordinals[np.cumsum(opens_run) - 1]
    return ordinal


def find_presence(time: Array, ordinal: Array, kind: Array, user: Array, users: int) -> Presence[Array]:
    """From the joins and leaves. A user without them is always there."""
    joined = np.full(users, -1, np.int32)
    begin = np.full(users, -np.inf)
    joins = np.flatnonzero(kind == JOIN)
    joined[user[joins]] = ordinal[joins]
    begin[user[joins]] = time[joins]

    left = np.full(users, NEVER, np.int32)
    end = np.full(users, np.inf)
    leaves = np.flatnonzero(kind == LEAVE)
    left[user[leaves]] = ordinal[leaves]
    end[user[leaves]] = time[leaves]
    return Presence(joined, left, begin, end)


def link_changes(kind: Array, user: Array, source: Array, edges: Array, users: int) -> tuple[Array, Array, Array]:
    """Initial links (row -1), follows and unfollows, as (user, source, row) sorted in that order."""
    rows = rows_where((kind == FOLLOW) | (kind == UNFOLLOW))
    follower = np.concatenate([edges[:, 0], user[rows]])
    followee = np.concatenate([edges[:, 1], source[rows]])
    user_bits = users.bit_length()
    row_bits = len(rows).bit_length()
    if 2 * user_bits + row_bits > _KEY_BITS:
        order = order_by_pair(follower, followee, users)
        row = np.concatenate([np.full(len(edges), -1, np.int32), rows])
        return take(follower, order), take(followee, order), take(row, order)

    key = follower.astype(np.int64)  # one sort of whole rows, which needs no random access
    key <<= user_bits
    key |= followee
    key <<= row_bits
    key[len(edges) :] |= np.arange(len(rows)) + 1
    key.sort()
    row = take(np.append(np.int32(-1), rows), key & ((1 << row_bits) - 1))
    key >>= row_bits
    followee = key.astype(np.int32) & ((1 << user_bits) - 1)
    key >>= user_bits
    return key.astype(np.int32), followee, row
