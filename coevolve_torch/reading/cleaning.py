"""From a log to valid events: one order, and the rules for what real logs contain."""

from collections.abc import Callable

import numpy as np
import polars as pl

from coevolve_torch.support.arrays import Array, distinct, pair_key, run_starts
from coevolve_torch.support.compiled import kernel
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.kinds import FOLLOW, JOIN, KINDS, RETWEET, TWEET, UNFOLLOW
from coevolve_torch.trace.links import find_presence, link_changes
from coevolve_torch.trace.tally import Tally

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
    ordered = values[order] if unsorted else values
    same = ordered[1:] == ordered[:-1]
    tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
    rows, instant = order[tied], np.cumsum(run_starts(ordered[tied]))
    kinds, users = kind[rows].astype(np.int64), user[rows].astype(np.int64)
    keys = np.where(kinds == JOIN, users, ((kinds + 1) << 60) | (users << 30) | source[rows])  # arrivals lead
    inner = pl.DataFrame({"instant": instant, "key": keys}).select(
        pl.arg_sort_by("instant", "key", maintain_order=True)
    )
    place = inner.to_series().to_numpy()
    order[tied] = rows[place]
    tally.add("identical_rows", int(np.count_nonzero(~run_starts(instant, keys[place]))))
    return order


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
    ordinal: Array, kind: Array, user: Array, source: Array, edges: Array, users: int, place: Place, tally: Tally
) -> Array:
    """Flag the time-sorted events to keep."""
    linking = (kind == FOLLOW) | (kind == UNFOLLOW)
    keep = ~(linking & (user == source))
    tally.flag("self_follows", ~keep, place)
    if (kind >= JOIN).any():
        _check_one_stay(ordinal, kind, user, place)
        joined, left, _, _ = find_presence(ordinal, ordinal, kind, user, users)
        absent = (
            (ordinal < joined[user])
            | (ordinal > left[user])
            | (ordinal < joined[source])
            | linking & (ordinal > left[source])
        )
        tally.flag("absent_users", absent & keep, place)
        keep &= ~absent
    changes = link_changes(np.where(keep, kind, np.int8(TWEET)), user, source, edges, users)
    verdict = np.zeros(len(kind), np.int8)
    _judge_link_changes(*changes, ordinal, kind, verdict)
    for code, what in ((_LIVE, "follows_of_live_links"), (_NO_LINK, "unfollows_of_no_link"), (_CANCELLED, "cancelled")):
        tally.flag(what, verdict == code, place)
    return keep & (verdict == 0)


def _check_one_stay(ordinal: Array, kind: Array, user: Array, place: Place) -> None:
    rows = np.flatnonzero(kind >= JOIN)
    rows = rows[np.lexsort((kind[rows], ordinal[rows], user[rows]))]
    again = (user[rows[1:]] == user[rows[:-1]]) & (kind[rows[1:]] <= kind[rows[:-1]])
    if again.any():
        raise CoevolveError(
            f"{place(int(rows[1:][again].min()))}: a user joins at most once and then leaves at most once. "
            "Remove the row, or give her second stay a new id."
        )


@kernel
def _judge_link_changes(
    follower: Array, followee: Array, row: Array, ordinal: Array, kind: Array, verdict: Array
) -> None:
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
            and ordinal[row[stop]] == ordinal[row[first]]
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
