"""The join of `link_join` in compiled code: mark a source's posters, then walk each user's followees past the marks."""

from typing import Any, NamedTuple

import numpy as np

from coevolve_torch.support.arrays import Array, first_at_least, group_by, rows_where, take
from coevolve_torch.support.compiled import kernel, lean
from coevolve_torch.support.threads import in_torchs_threads
from coevolve_torch.trace.links import Spells, holds_at

_CHUNK = 1 << 15  # the fewest queries that are worth a thread
_AHEAD = 32  # lists that are touched together, so that their cache misses overlap
_SHORT = 32  # entries, up to which a list is walked just to see whether it matters
_SEARCH_COST = 16  # of a binary search, in steps along a list
_NEARBY = 4  # places past a stream's cursor, among which the next query mostly ends
_SLICES_PER_QUERY = 4  # the room to make, once one for each query has proved too little


class Posters(NamedTuple):
    """The columns of `Streams` of pairs that the join needs, as arrays or tensors."""

    of_source: Any
    actor: Any
    offsets: Any
    event: Any


def walk_feeds(user: Array, source: Array, ordinal: Array | None, posters: Posters, spells: Spells[Array]) -> Array:
    """The five columns of `Slices`, shape (5, slices)."""
    users = len(spells.offsets) - 1
    if (source[1:] >= source[:-1]).all():
        order = np.arange(len(source), dtype=np.int32)
    else:
        order = _worth_joining(user, source, posters, spells)
        by_source, _ = group_by(take(source, order), users)
        order = take(order, by_source)
    ordinals = np.empty(0, np.int32) if ordinal is None else ordinal
    size = max(_CHUNK, users // 2)  # each chunk clears marks for all users
    widest = int(np.diff(spells.offsets).max(initial=0))

    def join(start: int) -> list[Array]:
        queries = order[start : start + size]
        marks = np.zeros((2, users), np.int32)
        matches = np.empty(widest + 1, np.int64)
        parts: list[Array] = []
        while len(queries):
            room = _SLICES_PER_QUERY * size if parts else len(queries)
            found = np.empty((5, room + widest), np.int32)
            done, count = _join(queries, user, source, ordinals, posters, spells, marks, matches, found)
            parts.append(found[:, :count])
            queries = queries[done:]
        return parts

    chunks = in_torchs_threads(join, range(0, len(order) if widest else 0, size))
    return np.concatenate([np.empty((5, 0), np.int32), *(part for chunk in chunks for part in chunk)], axis=1)


def _worth_joining(user: Array, source: Array, posters: Posters, spells: Spells[Array]) -> Array:
    """Queries that come by user, as links do, mostly hear nothing. Finding those out first saves sorting them."""
    if len(user) < _CHUNK:
        return np.arange(len(user), dtype=np.int32)
    flags = np.ones(len(user), bool)
    size = max(_CHUNK, len(spells.offsets))

    def sift(start: int) -> None:
        part = slice(start, start + size)
        followed = np.zeros(len(spells.offsets), bool)
        lists = (posters.of_source, posters.actor, spells.offsets, spells.source)
        _sift(user[part], source[part], *lists, followed, flags[part])

    in_torchs_threads(sift, range(0, len(user), size))
    return rows_where(flags)


@kernel
def _sift(
    user: Array,
    source: Array,
    of_source: Array,
    actor: Array,
    offsets: Array,
    followee: Array,
    followed: Array,
    flags: Array,
) -> None:
    """Clear the flag of each query whose two lists are short, and share nobody."""
    start = 0
    while start < len(user):
        stop = start + 1
        while stop < len(user) and user[stop] == user[start]:
            stop += 1
        low = offsets[user[start]]
        high = offsets[user[start] + 1]
        if high - low <= _SHORT * (stop - start):
            for spell in range(low, high):
                followed[np.uint32(followee[spell])] = True
            for query in range(start, stop):  # reading many lists at once lets their cache misses overlap
                first_poster = min(of_source[np.uint32(source[query])], len(actor) - 1)
                flags[query] = len(actor) > 0 and actor[first_poster] >= 0
            for query in range(start, stop):
                begin = of_source[np.uint32(source[query])]
                end = of_source[np.uint32(source[query] + 1)]
                if end - begin <= _SHORT:
                    shared = False
                    for stream in range(begin, end):
                        shared |= followed[np.uint32(actor[np.uint32(stream)])]
                    flags[query] = shared
            for spell in range(low, high):
                followed[np.uint32(followee[spell])] = False
        start = stop


@kernel
def _join(
    queries: Array,
    user: Array,
    source: Array,
    ordinal: Array,
    posters: Posters,
    spells: Spells[Array],
    marks: Array,
    matches: Array,
    found: Array,
) -> tuple[int, int]:
    """Intersect each user's followees with her source's posters. Returns the queries done and the slices found."""
    of_source, actor, offsets, event = posters
    stream_of = marks[0]  # one more than the number of each poster's stream
    cursor = marks[1]  # where her stream was last cut
    count = 0
    marked_source = -1
    for done in range(len(queries)):
        if done % _AHEAD == 0:
            for ahead in queries[done : done + _AHEAD]:
                matches[0] += spells.source[min(spells.offsets[user[ahead]], len(spells.source) - 1)]
        query = queries[done]
        begin = np.int64(of_source[source[query]])
        end = np.int64(of_source[source[query] + 1])
        if begin == end:
            continue
        if source[query] != marked_source:
            marked_source = source[query]
            for stream in range(begin, end):
                stream_of[actor[stream]] = stream + 1
        matched = _match(matches, stream_of, actor, begin, end, spells, user[query])
        if count + matched > found.shape[1]:
            return done, count
        now = ordinal[query] if len(ordinal) else -1
        for match in range(matched):
            spell = matches[match]
            opened = spells.opened[spell]
            closed = spells.closed[spell]
            if now >= 0 and not holds_at(opened, closed, now):
                continue
            stream = stream_of[spells.source[spell]] - 1
            first = np.int64(offsets[stream])
            stop = np.int64(offsets[stream + 1])
            until = now if now >= 0 else closed
            high = max(first, np.int64(cursor[actor[stream]]))  # queries mostly come in time order
            if high > stop or (high > first and event[high - 1] >= until):
                high = first
            if high + _NEARBY < stop and event[high + _NEARBY] >= until:
                stop = high + _NEARBY
            high = first_at_least(event, high, stop, until)
            cursor[actor[stream]] = high
            low = first_at_least(event, first, high, opened) if opened else first
            if low < high:
                found[0, count] = query
                found[1, count] = first
                found[2, count] = low
                found[3, count] = high
                found[4, count] = spell
                count += 1
    return len(queries), count


@lean
def _match(
    matches: Array, stream_of: Array, actor: Array, begin: int, end: int, spells: Spells[Array], user: int
) -> int:
    """List the user's spells of links to the posters [begin, end), walking the smaller side."""
    followee = spells.source
    spell = spells.offsets[user]
    stop = spells.offsets[user + 1]
    matched = 0
    if stop - spell <= _SEARCH_COST * (end - begin):
        for walked in range(spell, stop):
            matches[matched] = walked
            matched += stream_of[followee[walked]] > begin  # marks of earlier sources are all lower
    else:
        for stream in range(begin, end):
            spell = first_at_least(followee, spell, stop, actor[stream])
            while spell < stop and followee[spell] == actor[stream]:
                matches[matched] = spell
                matched += 1
                spell += 1
    return matched
