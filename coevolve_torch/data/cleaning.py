"""From a log to valid events: one order, and the rules for what real logs contain."""

from collections.abc import Callable

import numpy as np

from coevolve_torch.data.kinds import FOLLOW, JOIN, KINDS, RETWEET, TWEET, UNFOLLOW
from coevolve_torch.data.links import find_presence, link_changes
from coevolve_torch.data.tally import Tally
from coevolve_torch.support.arrays import Array, distinct, pair_key
from coevolve_torch.support.compiled import compiled
from coevolve_torch.support.errors import CoevolveError

_LIVE, _NO_LINK, _CANCELLED = 1, 2, 3
Place = Callable[[int], str]


def settle_kinds(kind: Array, user: Array, source: Array, place: Place, tally: Tally) -> Array:
    """Make retweets of oneself tweets, and refuse a source where none belongs."""
    own = user == source
    if (misplaced := ~own & ((kind == TWEET) | (kind >= JOIN))).any():
        row = int(np.argmax(misplaced))
        raise CoevolveError(
            f"{place(row)}: the source of a {KINDS[kind[row]]} must be its user, or empty. "
            "If it passes on another's post, make it a retweet."
        )
    echoes = own & (kind == RETWEET)
    tally.flag("self_retweets", echoes, place)
    return np.where(echoes, np.int8(TWEET), kind)


def time_order(values: Array, kind: Array, user: Array, source: Array, tally: Tally) -> Array | None:
    """The order by time, with ties in an order that does not depend on the file's; None if already so."""
    unsorted = bool((values[1:] < values[:-1]).any())
    if not unsorted and not (values[1:] == values[:-1]).any():
        return None
    order = np.argsort(values) if unsorted else np.arange(len(values))
    tally.add("identical_rows", _order_ties(order, values[order] if unsorted else values, kind, user, source))
    return order


@compiled
def _order_ties(order: Array, times: Array, kind: Array, user: Array, source: Array) -> int:
    """Sort each run of equal times in place, and count the rows that repeat another."""
    repeats, first = 0, 0
    keys = np.empty(len(order), np.int64)
    for stop in range(1, len(order) + 1):
        if stop < len(order) and times[stop] == times[first]:
            continue
        if stop - first > 1:
            for at in range(first, stop):
                row = order[at]
                keys[at] = ((np.int64(kind[row]) + 1) << 60) | (np.int64(user[row]) << 30) | source[row]
                if kind[row] == JOIN:
                    keys[at] = user[row]  # arrivals lead their instant
            if stop - first > 32:
                inner = np.argsort(keys[first:stop], kind="mergesort")
                order[first:stop], keys[first:stop] = order[first:stop][inner], keys[first:stop][inner]
            for at in range(first + 1, stop):
                while at > first and keys[at] < keys[at - 1]:
                    keys[at], keys[at - 1], order[at], order[at - 1] = keys[at - 1], keys[at], order[at - 1], order[at]
                    at -= 1
            for at in range(first + 1, stop):
                repeats += keys[at] == keys[at - 1]
        first = stop
    return repeats


def usable_edges(edges: Array, joins_later: Array, place: Place, tally: Tally) -> Array:
    """Flag the initial links to keep."""
    keep = (edges[:, 0] != edges[:, 1]) & ~joins_later[edges].any(axis=1)
    keys = pair_key(edges[:, 0], edges[:, 1])
    if len(distinct(keys)) < len(keys):
        first = np.zeros(len(keys), bool)
        first[np.unique(keys, return_index=True)[1]] = True
        keep &= first
    tally.flag("bad_initial_links", ~keep, place)
    return keep


def usable_events(
    rank: Array, kind: Array, user: Array, source: Array, edges: Array, users: int, place: Place, tally: Tally
) -> Array:
    """Flag the time-sorted events to keep."""
    linking = (kind == FOLLOW) | (kind == UNFOLLOW)
    keep = ~(linking & (user == source))
    tally.flag("self_follows", ~keep, place)
    if (kind >= JOIN).any():
        _check_one_stay(rank, kind, user, place)
        joined, left, _, _ = find_presence(rank, rank, kind, user, users)
        absent = (rank < joined[user]) | (rank > left[user]) | (rank < joined[source]) | linking & (rank > left[source])
        tally.flag("absent_users", absent & keep, place)
        keep &= ~absent
    changes = link_changes(np.where(keep, kind, np.int8(TWEET)), user, source, edges, users)
    verdict = _judge_link_changes(*changes, rank, kind)
    for code, what in ((_LIVE, "follows_of_live_links"), (_NO_LINK, "unfollows_of_no_link"), (_CANCELLED, "cancelled")):
        tally.flag(what, verdict == code, place)
    return keep & (verdict == 0)


def _check_one_stay(rank: Array, kind: Array, user: Array, place: Place) -> None:
    rows = np.flatnonzero(kind >= JOIN)
    rows = rows[np.lexsort((kind[rows], rank[rows], user[rows]))]
    again = (user[rows[1:]] == user[rows[:-1]]) & (kind[rows[1:]] <= kind[rows[:-1]])
    if again.any():
        raise CoevolveError(
            f"{place(int(rows[1:][again].min()))}: a user joins at most once and then leaves at most once. "
            "Remove the row, or give her second stay a new id."
        )


@compiled
def _judge_link_changes(follower: Array, followee: Array, row: Array, rank: Array, kind: Array) -> Array:
    verdict = np.zeros(len(kind), np.int8)
    first, live = 0, False
    while first < len(row):
        if first == 0 or follower[first] != follower[first - 1] or followee[first] != followee[first - 1]:
            live = False
        if row[first] < 0:
            live, first = True, first + 1
            continue
        stop, follows = first, 0
        while (
            stop < len(row)
            and follower[stop] == follower[first]
            and followee[stop] == followee[first]
            and rank[row[stop]] == rank[row[first]]
        ):
            follows += kind[row[stop]] == FOLLOW
            stop += 1
        follows_to_cancel = unfollows_to_cancel = min(follows, stop - first - follows)
        for event in row[first:stop]:
            following = kind[event] == FOLLOW
            if following and follows_to_cancel:
                verdict[event], follows_to_cancel = _CANCELLED, follows_to_cancel - 1
            elif not following and unfollows_to_cancel:
                verdict[event], unfollows_to_cancel = _CANCELLED, unfollows_to_cancel - 1
            elif following == live:
                verdict[event] = _LIVE if live else _NO_LINK
            else:
                live = following
        first = stop
    return verdict
