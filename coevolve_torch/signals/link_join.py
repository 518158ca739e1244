"""Joining links with streams of pairs: which of a user's followees have posted about a source, and when.

The host walks the lists in compiled code, and a device expands and searches them in bounded chunks. Both walk the
smaller side, and list the same slices in the same order: by source, then by query, then by spell.
"""

import numpy as np

from coevolve_torch.signals.streams import Slices, Streams
from coevolve_torch.support.arrays import (
    Array,
    bounded_runs,
    distinct,
    expand_ranges,
    first_at_least,
    group_by,
    is_host,
    pair_key,
    position_in,
    rows_where,
    search_ranges,
    split_key,
    take,
)
from coevolve_torch.support.compiled import in_threads, kernel, lean
from coevolve_torch.trace.links import Spells

_CHUNK, _AHEAD, _SHORT = 1 << 15, 32, 32
_EXPANDED_AT_ONCE = 1 << 23


def through_links(streams: Streams, spells: Spells, user: Array, source: Array, ordinal: Array | None) -> Slices:
    """The slices that pairs hear at these ordinals, or ever."""
    user, source = user.astype(np.int32, copy=False), source.astype(np.int32, copy=False)
    ordinal = None if ordinal is None else ordinal.astype(np.int32, copy=False)
    return (_by_walking if is_host(user) else _by_expanding)(streams, spells, user, source, ordinal)


def hearing_pairs(streams: Streams, spells: Spells, users: Array, sources: Array) -> tuple[Array, Array]:
    """The distinct pairs of flagged users and sources in which she ever follows one who ever posts about it."""
    (actor, subject), spell = streams.pairs(), np.flatnonzero(take(users, spells.user))
    follower, followee, followed = take(spells.user, spell), take(spells.source, spell), np.zeros_like(users)
    followed[followee] = True
    stream = np.flatnonzero(take(sources, subject) & take(followed, actor))
    order, offsets = group_by(take(actor, stream), len(users))
    subject, low, high = subject[stream[order]], take(offsets, followee), take(offsets[1:], followee)
    keys = [np.zeros(0, np.int64, like=low)]
    for run in bounded_runs(high - low, _EXPANDED_AT_ONCE):
        which, place = expand_ranges(low[run], high[run])
        keys.append(distinct(pair_key(follower[run][which], subject[place])))
    return split_key(distinct(np.concatenate(keys)))


def _by_expanding(streams: Streams, spells: Spells, user: Array, source: Array, ordinal: Array | None) -> Slices:
    assert streams.of_source is not None and streams.actor is not None
    order = np.argsort(source, kind="stable")
    user, source = user[order], source[order]
    links = spells.offsets[user], spells.offsets[user + 1]
    posters = streams.of_source[source], streams.of_source[source + 1]
    followees, posting = links[1] - links[0], posters[1] - posters[0]
    stream_keys, spell_keys = pair_key(*streams.pairs()[::-1]), pair_key(spells.user, spells.source)
    parts = [[np.zeros(0, np.int32, like=user)] * 5]
    for run in bounded_runs(np.minimum(followees, posting), _EXPANDED_AT_ONCE):
        by_links = followees[run] <= posting[run]
        query, spell = expand_ranges(links[0][run], np.where(by_links, links[1][run], links[0][run]))
        heard = position_in(stream_keys, pair_key(source[run][query], spells.source[spell])) >= 0
        other, stream = expand_ranges(posters[0][run], np.where(by_links, posters[0][run], posters[1][run]))
        wanted = pair_key(user[run][other], streams.actor[stream])
        which, linked = expand_ranges(np.searchsorted(spell_keys, wanted), np.searchsorted(spell_keys, wanted, "right"))
        matches = np.concatenate([pair_key(query, spell)[heard], pair_key(other[which], linked)])
        query, spell = split_key(np.sort(matches))
        stream = np.searchsorted(stream_keys, pair_key(source[run][query], spells.source[spell]))
        query, opened, closed = order[run][query].astype(np.int32), spells.opened[spell], spells.closed[spell]
        first, until = streams.offsets[stream], closed if ordinal is None else ordinal[query]
        high = search_ranges(streams.event, first, streams.offsets[stream + 1], until)
        low = search_ranges(streams.event, first, high, opened)
        kept = np.flatnonzero((low < high) & (until <= closed))
        parts.append([column[kept] for column in (query, first, low, high, spell)])
    return Slices(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _by_walking(streams: Streams, spells: Spells, user: Array, source: Array, ordinal: Array | None) -> Slices:
    users, posters = len(spells.offsets) - 1, (streams.of_source, streams.actor, streams.offsets, streams.event)
    if (source[1:] >= source[:-1]).all():
        order = np.arange(len(source), dtype=np.int32)
    else:
        order = _worth_joining(streams, spells, user, source)
        order = take(order, group_by(take(source, order), users)[0])
    ordinals, size = (
        np.empty(0, np.int32) if ordinal is None else ordinal,
        max(_CHUNK, users // 2),
    )  # each clears its own marks
    widest = int(np.diff(spells.offsets).max(initial=0))

    def join(start: int) -> list[Array]:
        queries, parts = order[start : start + size], list[Array]()
        marks, matches = np.zeros((2, users), np.int32), np.empty(widest + 1, np.int64)
        while len(queries):
            found = np.empty((5, 4 * size + widest if parts else len(queries) + widest), np.int32)
            done, count = _join(queries, user, source, ordinals, posters, spells, marks, matches, found)
            queries, parts = queries[done:], [*parts, found[:, :count]]
        return parts

    parts = [part for chunk in in_threads(join, range(0, len(order) if widest else 0, size)) for part in chunk]
    return Slices(*np.concatenate([np.empty((5, 0), np.int32), *parts], axis=1))


def _worth_joining(streams: Streams, spells: Spells, user: Array, source: Array) -> Array:
    """Queries that come by user, as links do, mostly hear nothing. Finding those out first saves sorting them."""
    if len(user) < _CHUNK:
        return np.arange(len(user), dtype=np.int32)
    flags, size = np.ones(len(user), bool), max(_CHUNK, len(spells.offsets))

    def sift(start: int) -> None:
        part, followed = slice(start, start + size), np.zeros(len(spells.offsets), bool)
        lists = (streams.of_source, streams.actor, spells.offsets, spells.source)
        _sift(user[part], source[part], *lists, followed, flags[part])

    in_threads(sift, range(0, len(user), size))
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
        low, high = offsets[user[start]], offsets[user[start] + 1]
        if high - low <= _SHORT * (stop - start):
            for spell in range(low, high):
                followed[np.uint32(followee[spell])] = True
            for query in range(start, stop):  # reading many lists at once lets their cache misses overlap
                flags[query] = (
                    actor[min(of_source[np.uint32(source[query])], len(actor) - 1)] >= 0 if len(actor) else False
                )
            for query in range(start, stop):
                begin, end = of_source[np.uint32(source[query])], of_source[np.uint32(source[query] + 1)]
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
    posters: tuple[Array, Array, Array, Array],
    spells: Spells,
    marks: Array,
    matches: Array,
    found: Array,
) -> tuple[int, int]:
    """Intersect each user's followees with her source's posters. Returns the queries done and the slices found."""
    of_source, actor, offsets, event = posters
    stream_of, cursor, count, marked = marks[0], marks[1], 0, -1
    for done in range(len(queries)):
        if done % _AHEAD == 0:  # reading many lists at once lets their cache misses overlap
            for ahead in queries[done : done + _AHEAD]:
                matches[0] += spells.source[min(spells.offsets[user[ahead]], len(spells.source) - 1)]
        query = queries[done]
        begin, end = np.int64(of_source[source[query]]), np.int64(of_source[source[query] + 1])
        if begin == end:
            continue
        if source[query] != marked:
            marked = source[query]
            for stream in range(begin, end):
                stream_of[actor[stream]] = stream + 1
        matched = _match(matches, stream_of, actor, begin, end, spells, user[query])
        if count + matched > found.shape[1]:
            return done, count
        now = ordinal[query] if len(ordinal) else -1
        for match in range(matched):
            spell = matches[match]
            opened, closed = spells.opened[spell], spells.closed[spell]
            if now >= 0 and not opened <= now <= closed:
                continue
            stream = stream_of[spells.source[spell]] - 1
            first = np.int64(offsets[stream])
            stop, until = np.int64(offsets[stream + 1]), now if now >= 0 else closed
            high = max(first, np.int64(cursor[actor[stream]]))  # queries mostly come in time order
            if high > stop or (high > first and event[high - 1] >= until):
                high = first
            if high + 4 < stop and event[high + 4] >= until:
                stop = high + 4
            high = cursor[actor[stream]] = first_at_least(event, high, stop, until)
            low = first_at_least(event, first, high, opened) if opened else first
            if low < high:
                found[0, count], found[1, count], found[2, count] = query, first, low
                found[3, count], found[4, count] = high, spell
                count += 1
    return len(queries), count


@lean
def _match(matches: Array, stream_of: Array, actor: Array, begin: int, end: int, spells: Spells, user: int) -> int:
    """List the user's spells of links to the posters [begin, end), walking the smaller side."""
    matched, followee = 0, spells.source
    spell, stop = spells.offsets[user], spells.offsets[user + 1]
    if stop - spell <= 16 * (end - begin):
        for walked in range(spell, stop):
            matches[matched] = walked
            matched += stream_of[followee[walked]] > begin  # marks of earlier sources are all lower
    else:
        for stream in range(begin, end):
            spell = first_at_least(followee, spell, stop, actor[stream])
            while spell < stop and followee[spell] == actor[stream]:
                matches[matched] = spell
                matched, spell = matched + 1, spell + 1
    return matched
