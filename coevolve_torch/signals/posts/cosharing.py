"""Who shares with whom: how a user stands to a post's latest sharers, by the other posts and by the links.

For one post and instant, the latest sharers mark their own earlier posts and their followees. Each user then reads the
marks on hers. So the work is bounded for any user, and no table of users × users is made.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from coevolve_torch.signals.posts.history import PostHistory, PostQueries
from coevolve_torch.support.arrays import Array, first_at_least, group_by
from coevolve_torch.support.compiled import compiled, lean
from coevolve_torch.support.devices import on_device, on_host
from coevolve_torch.support.indexing import as_arrays
from coevolve_torch.support.threads import in_torchs_threads
from coevolve_torch.trace.links import Spells, holds_at

SHARERS = 100  # of the post, the latest
_POSTS = 64  # of each user, the latest
_FOLLOWEES = 2000  # past which a user's links say little, and would cost the most
# A sharer who is n from the latest counts exp(-n / reach). Each statistic comes at each reach.
REACHES = (1.0, 8.0, 64.0)
_WEIGHTS = np.exp(-np.arange(SHARERS)[:, None] / np.array(REACHES)).astype(np.float32)
_NEARBY = 4.0  # places in a cascade, within which two shares count as next to each other
_PAIRS_PER_THREAD = 1 << 13

# What each sums over those sharers, in the order of the columns. Saved models depend on it.
COSHARING = {
    "shared_after": "she shared other posts after the post's latest sharers",
    "shared_before": "she shared other posts before the post's latest sharers",
    "shared_nearby": "she shared other posts right beside the post's latest sharers",
    "shared_lately": "she has lately shared the same posts as the post's latest sharers",
    "shared_rare": "she shared little-known posts with the post's latest sharers",
    "follows_sharers": "she follows the post's latest sharers",
    "followed_by_sharers": "the post's latest sharers follow her",
}
_AFTER, _BEFORE, _BESIDE, _LATELY, _RARE, _FOLLOWS, _FOLLOWED = range(len(COSHARING))


class _Shares(NamedTuple):
    """First shares, grouped by post or by user. Group k has the places offsets[k]:offsets[k + 1], in time order.

    `other` is the user or the post, and `earlier` how many had shared that post at strictly earlier instants.
    """

    offsets: Array
    ordinal: Array
    other: Array
    earlier: Array


class _Marks(NamedTuple):
    """A list for each post, from its `head` along `following`, of the sharers who had it: their `rank` from the latest,
    how many shared it `earlier` than they, and how many posts `back` it lies for them. `of_user` has a sharer's rank.
    """

    head: Array
    following: Array
    post: Array
    rank: Array
    earlier: Array
    back: Array
    of_user: Array
    followed: Array


def cosharing(posts: PostHistory, queries: PostQueries) -> Tensor:
    """Shape (pairs, statistics, reaches), in float32. Queries of one post and instant share their work if adjacent."""
    by_post, by_user = posts.history.once("first shares", lambda: _first_shares(posts))
    spells = posts.history.once("spells on the host", lambda: as_arrays(posts.history.network.spells))
    user, post, _, ordinal = as_arrays(posts.as_pairs(queries))
    found = np.zeros((len(user), len(COSHARING), len(REACHES)), np.float32)
    users = len(by_user.offsets) - 1
    step = max(_PAIRS_PER_THREAD, users // 4)  # each part clears marks for all users

    def fill(start: int) -> None:
        part = slice(start, start + step)
        marks = _blank_marks(posts.unseen + 1, users)
        _fill(user[part], post[part], ordinal[part], by_post, by_user, spells, marks, found[part])

    in_torchs_threads(fill, range(0, len(user), step))
    return on_device(found, queries.post.device)


def _blank_marks(posts: int, users: int) -> _Marks:
    following, post, rank, earlier, back = np.empty((5, SHARERS * _POSTS), np.int32)
    head = np.full(posts, -1, np.int32)
    of_user = np.full(users, -1, np.int32)
    return _Marks(head, following, post, rank, earlier, back, of_user, np.zeros((users, len(REACHES)), np.float32))


def _first_shares(posts: PostHistory) -> tuple[_Shares, _Shares]:
    trace = posts.history.trace
    assert trace.post is not None
    event = on_host(posts.first_shares)
    post = trace.post[event]
    user = trace.user[event]
    ordinal = trace.ordinal[event].astype(np.int32)

    order, offsets = group_by(post, posts.unseen + 1)
    key = post[order].astype(np.int64) * (len(trace) + 1) + ordinal[order]
    earlier = np.empty(len(event), np.int32)
    earlier[order] = np.searchsorted(key, key) - offsets[post[order]]
    by_post = _Shares(offsets, ordinal[order], user[order], earlier[order])
    order, offsets = group_by(user, len(trace.ids))
    return by_post, _Shares(offsets, ordinal[order], post[order], earlier[order])


@lean
def _latest(shares: _Shares, group: int, ordinal: int, most: int) -> tuple[int, int]:
    """The places [low, high) of a group's last shares before the ordinal."""
    first = shares.offsets[group]
    high = first_at_least(shares.ordinal, first, shares.offsets[group + 1], ordinal)
    return max(first, high - most), high


@lean
def _links(spells: Spells[Array], user: int) -> tuple[int, int]:
    """Her spells, or none if they are too many."""
    first = spells.offsets[user]
    stop = spells.offsets[user + 1]
    return first, stop if stop - first <= _FOLLOWEES else first


@lean
def _mark(post: int, ordinal: int, by_post: _Shares, by_user: _Shares, spells: Spells[Array], marks: _Marks) -> int:
    """Returns the number of entries in the lists."""
    low, high = _latest(by_post, post, ordinal, SHARERS)
    entries = 0
    for place in range(low, high):
        sharer = by_post.other[place]
        rank = high - 1 - place
        marks.of_user[sharer] = rank
        first, stop = _latest(by_user, sharer, ordinal, _POSTS)
        for own in range(first, stop):
            other = by_user.other[own]
            if other != post:
                marks.following[entries] = marks.head[other]
                marks.head[other] = entries
                marks.post[entries] = other
                marks.rank[entries] = rank
                marks.earlier[entries] = by_user.earlier[own]
                marks.back[entries] = stop - own
                entries += 1
        first, stop = _links(spells, sharer)
        for spell in range(first, stop):
            if holds_at(spells.opened[spell], spells.closed[spell], ordinal):
                for reach in range(len(REACHES)):
                    marks.followed[spells.source[spell], reach] += _WEIGHTS[rank, reach]
    return entries


@lean
def _unmark(post: int, ordinal: int, entries: int, by_post: _Shares, spells: Spells[Array], marks: _Marks) -> None:
    for entry in range(entries):
        marks.head[marks.post[entry]] = -1
    low, high = _latest(by_post, post, ordinal, SHARERS)
    for place in range(low, high):
        marks.of_user[by_post.other[place]] = -1
        first, stop = _links(spells, by_post.other[place])
        for spell in range(first, stop):
            for reach in range(len(REACHES)):
                marks.followed[spells.source[spell], reach] = 0


@lean
def _read(user: int, ordinal: int, by_user: _Shares, spells: Spells[Array], marks: _Marks, row: Array) -> None:
    first, stop = _latest(by_user, user, ordinal, _POSTS)
    for own in range(first, stop):
        entry = marks.head[by_user.other[own]]
        while entry >= 0:
            rank = marks.rank[entry]
            if rank != marks.of_user[user]:  # she is not her own company
                lead = by_user.earlier[own] - marks.earlier[entry]
                after = (np.sign(lead) + 1) / 2  # a tie counts half
                beside = 1 / (1 + (lead / _NEARBY) ** 2)
                lately = 1 / (marks.back[entry] * (stop - own))
                rare = 1 / math.sqrt(1 + max(by_user.earlier[own], marks.earlier[entry]))
                for reach in range(len(REACHES)):
                    weight = _WEIGHTS[rank, reach]
                    row[_AFTER, reach] += weight * after
                    row[_BEFORE, reach] += weight * (1 - after)
                    row[_BESIDE, reach] += weight * beside
                    row[_LATELY, reach] += weight * lately
                    row[_RARE, reach] += weight * rare
            entry = marks.following[entry]

    first, stop = _links(spells, user)
    for spell in range(first, stop):
        rank = marks.of_user[spells.source[spell]]
        if rank >= 0 and holds_at(spells.opened[spell], spells.closed[spell], ordinal):
            for reach in range(len(REACHES)):
                row[_FOLLOWS, reach] += _WEIGHTS[rank, reach]
    for reach in range(len(REACHES)):
        row[_FOLLOWED, reach] = marks.followed[user, reach]


@compiled
def _fill(
    user: Array,
    post: Array,
    ordinal: Array,
    by_post: _Shares,
    by_user: _Shares,
    spells: Spells[Array],
    marks: _Marks,
    found: Array,
) -> None:
    start = 0
    while start < len(user):
        entries = _mark(post[start], ordinal[start], by_post, by_user, spells, marks)
        stop = start
        while stop < len(user) and post[stop] == post[start] and ordinal[stop] == ordinal[start]:
            _read(user[stop], ordinal[stop], by_user, spells, marks, found[stop])
            stop += 1
        _unmark(post[start], ordinal[start], entries, by_post, spells, marks)
        start = stop
