"""Which earlier events reach a pair. This is the one place where the likelihood tells audiences apart."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from coevolve_torch.data.links import Spells
from coevolve_torch.likelihood.streams import Index, Streams
from coevolve_torch.model.terms import Term
from coevolve_torch.support.arrays import Array, doubled, first_at_least, group_by, search_ranges
from coevolve_torch.support.compiled import compiled, in_threads, inlined

_CHUNK = 1 << 17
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
    order, _ = group_by(source, len(spells.offsets) - 1)
    ranks = np.empty(0, np.int32) if rank is None else rank
    parts = in_threads(
        lambda start: _join(
            *(order[start : start + _CHUNK], user, source, ranks),
            *(streams.of_source, streams.actor, streams.offsets, streams.event),
            *(spells.offsets, spells.source, spells.opened, spells.closed),
        ),
        range(0, max(len(order), 1), _CHUNK),
    )
    return Slices(*(np.concatenate([part[:, column] for part in parts]) for column in range(5)))


@compiled
def _join(
    queries: Array,
    user: Array,
    source: Array,
    rank: Array,
    of_source: Array,
    actor: Array,
    offsets: Array,
    event: Array,
    of_user: Array,
    followee: Array,
    opened: Array,
    closed: Array,
) -> Array:
    """Intersect each user's followees with her source's posters, walking the smaller side."""
    found, count = np.empty((2 * len(queries) + 16, 5), np.int32), 0
    stream_of = np.full(len(of_user), -1, np.int32)
    matches, marked = np.empty(64, np.int64), -1
    for query in queries:
        begin, end = of_source[source[query]], of_source[source[query] + 1]
        if begin == end:
            continue
        if source[query] != marked:
            marked = source[query]
            for stream in range(begin, end):
                stream_of[actor[stream]] = stream
        spell, stop = of_user[user[query]], of_user[user[query] + 1]
        while len(matches) <= stop - spell:
            matches = doubled(matches)
        matched = _match(matches, stream_of, actor, begin, end, followee, spell, stop)
        while count + matched > len(found):
            found = doubled(found)
        now = rank[query] if len(rank) else -1
        count = _emit(found, count, query, now, matches, matched, stream_of, offsets, event, followee, opened, closed)
    return found[:count]


@inlined
def _match(
    matches: Array, stream_of: Array, actor: Array, begin: int, end: int, followee: Array, spell: int, stop: int
) -> int:
    matched = 0
    if stop - spell <= 16 * (end - begin):
        for walked in range(spell, stop):
            matches[matched] = walked
            matched += stream_of[followee[walked]] >= begin  # marks of earlier sources are all lower
    else:
        for stream in range(begin, end):
            spell = first_at_least(followee, spell, stop, actor[stream])
            while spell < stop and followee[spell] == actor[stream]:
                matches[matched] = spell
                matched, spell = matched + 1, spell + 1
    return matched


@inlined
def _emit(
    found: Array,
    count: int,
    query: int,
    now: int,
    matches: Array,
    matched: int,
    stream_of: Array,
    offsets: Array,
    event: Array,
    followee: Array,
    opened: Array,
    closed: Array,
) -> int:
    for match in range(matched):
        spell = matches[match]
        if now >= 0 and not opened[spell] <= now <= closed[spell]:
            continue
        stream = stream_of[followee[spell]]
        first = offsets[stream]
        high = first_at_least(event, first, offsets[stream + 1], now if now >= 0 else closed[spell])
        low = first_at_least(event, first, high, opened[spell]) if opened[spell] else first
        if low < high:
            found[count, 0], found[count, 1], found[count, 2] = query, first, low
            found[count, 3], found[count, 4] = high, spell
            count += 1
    return count
