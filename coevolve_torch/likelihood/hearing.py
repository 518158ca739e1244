"""Which earlier events reach a pair. This is the one place where the likelihood tells audiences apart."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from coevolve_torch.data.links import Spells
from coevolve_torch.likelihood.streams import Index, Streams
from coevolve_torch.model.terms import Term
from coevolve_torch.support.arrays import Array, first_at_least, group_by, search_ranges
from coevolve_torch.support.compiled import compiled, in_threads, lean

_CHUNK, _AHEAD = 1 << 15, 32
_STREAMS_BY = {"followers": "pair", "idle": "user"}


class Slices(NamedTuple):
    """Query number `query` hears the places [low, high) of the stream that starts at `first`.

    A query's slices are adjacent. `spell` is the link that each came by, for a signal heard by followers.
    """

    query: Array
    first: Array
    low: Array
    high: Array
    spell: Array | None


def streams_of(index: Index, term: Term) -> Streams:
    return index.streams(term.kinds, _STREAMS_BY.get(term.heard_by, term.heard_by))


def heard(index: Index, term: Term, user: Array, source: Array, rank: Array | None) -> Slices:
    """The non-empty slices that pairs hear at these ranks; without ranks, all that they ever hear."""
    streams = streams_of(index, term)
    if term.heard_by == "followers":
        return _through_links(streams, index.trace.spells, user, source, rank)
    if term.heard_by in ("pair", "reverse"):
        actor, subject = (user, source) if term.heard_by == "pair" else (source, user)
        first, high = _pair_streams(streams.of_source, streams.actor, streams.offsets, actor, subject)
    else:
        stream = {"source": source, "everyone": np.zeros_like(user)}.get(term.heard_by, user)
        first, high = streams.offsets[stream].astype(np.int32), streams.offsets[stream + 1].astype(np.int32)
    if rank is not None:
        high = search_ranges(streams.event, first, high, rank)
    query = np.flatnonzero(high > first).astype(np.int32)
    first = first[query]
    return Slices(query, first, first, high[query], None)


def reached_pairs(index: Index, term: Term, users: Array, sources: Array) -> tuple[Array, Array]:
    """Distinct pairs of the flagged users and sources, among them all that ever hear the signal."""
    streams, size = streams_of(index, term), len(users)
    if streams.actor is None or streams.of_source is None:
        active = np.diff(streams.offsets) > 0
        user = np.flatnonzero(users & active if term.heard_by == "user" else users).astype(np.int32)
        source = np.flatnonzero(sources & active if term.heard_by == "source" else sources).astype(np.int32)
        return np.tile(user, len(source)), np.repeat(source, len(user))
    actor, subject = streams.actor, np.repeat(np.arange(size, dtype=np.int32), np.diff(streams.of_source))
    if term.heard_by == "followers":
        spells = index.trace.spells
        follows = _incidence(spells.user, spells.source, users[spells.user], size)
        reach = (follows @ _incidence(actor, subject, sources[subject], size)).tocoo()
        return reach.row.astype(np.int32), reach.col.astype(np.int32)
    user, source = (actor, subject) if term.heard_by == "pair" else (subject, actor)
    chosen = users[user] & sources[source]
    return user[chosen], source[chosen]


def _incidence(row: Array, column: Array, chosen: Array, size: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(chosen.sum(), bool), (row[chosen], column[chosen])), shape=(size, size))


@compiled
def _pair_streams(of_source: Array, actors: Array, offsets: Array, actor: Array, source: Array) -> tuple[Array, Array]:
    first, stop = np.zeros(len(actor), np.int32), np.zeros(len(actor), np.int32)
    for query in range(len(actor)):
        last = of_source[source[query] + 1]
        stream = first_at_least(actors, of_source[source[query]], last, actor[query])
        if stream < last and actors[stream] == actor[query]:
            first[query], stop[query] = offsets[stream], offsets[stream + 1]
    return first, stop


def _through_links(streams: Streams, spells: Spells, user: Array, source: Array, rank: Array | None) -> Slices:
    users = len(spells.offsets) - 1
    order = np.arange(len(source), dtype=np.int32) if (source[1:] >= source[:-1]).all() else group_by(source, users)[0]
    asked = user.astype(np.int32, copy=False), source.astype(np.int32, copy=False)
    ranks = np.empty(0, np.int32) if rank is None else rank.astype(np.int32, copy=False)
    posters = streams.of_source, streams.actor, streams.offsets, streams.event
    widest = int(np.diff(spells.offsets).max(initial=0))

    def join(start: int) -> list[Array]:
        queries, parts = order[start : start + _CHUNK], list[Array]()
        marks, matches = np.zeros((2, users), np.int32), np.empty(widest + 1, np.int64)
        while len(queries):
            found = np.empty((5, 4 * _CHUNK + widest if parts else len(queries) + widest), np.int32)
            done, count = _join(queries, *asked, ranks, posters, spells, marks, matches, found)
            queries, parts = queries[done:], [*parts, found[:, :count]]
        return parts

    parts = [part for chunk in in_threads(join, range(0, len(order) if widest else 0, _CHUNK)) for part in chunk]
    return Slices(*np.concatenate([np.empty((5, 0), np.int32), *parts], axis=1))


@lean
def _join(
    queries: Array,
    user: Array,
    source: Array,
    rank: Array,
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
        begin, end = of_source[source[query]], of_source[source[query] + 1]
        if begin == end:
            continue
        if source[query] != marked:
            marked = source[query]
            for stream in range(begin, end):
                stream_of[actor[stream]] = stream + 1
        matched = _match(matches, stream_of, actor, begin, end, spells, user[query])
        if count + matched > found.shape[1]:
            return done, count
        now = rank[query] if len(rank) else -1
        for match in range(matched):
            spell = matches[match]
            opened, closed = spells.opened[spell], spells.closed[spell]
            if now >= 0 and not opened <= now <= closed:
                continue
            stream = stream_of[spells.source[spell]] - 1
            first = offsets[stream]
            stop, until = offsets[stream + 1], now if now >= 0 else closed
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
