"""An event by v with source s is heard by (u, s), for each u who has followed v since before it."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from coevolve_torch.data.links import Links, Spells
from coevolve_torch.signals.audiences.audience import ACTOR, SUBJECT, Audience, Covariate, Offspring
from coevolve_torch.signals.candidates import Asked, Candidates, PairSearch
from coevolve_torch.signals.integrals.intervals import TOTAL, HeardIntervals
from coevolve_torch.signals.risk import Intervals, Risk
from coevolve_torch.signals.streams import Index, Slices, Streams
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array, first_at_least, group_by, search_ranges
from coevolve_torch.support.compiled import in_threads, lean

_CHUNK, _AHEAD = 1 << 15, 32


class Followers(Audience):
    offspring = Offspring(ACTOR, SUBJECT, to_followers=True)

    def audible(self, kinds: set[str], process: str) -> set[str]:
        return kinds - {"tweet"} if process == "follow" else kinds  # whoever hears a tweet follows its source already

    def join(self, index: Index, kinds: tuple[int, ...], user: Array, source: Array, rank: Array | None) -> Slices:
        return _through_links(self.streams(index, kinds), index.trace.spells, user, source, rank)

    def pairs(self, index: Index, kinds: tuple[int, ...], users: Array, sources: Array) -> tuple[Array, Array]:
        (actor, subject), spells, size = self.streams(index, kinds).pairs(), index.trace.spells, len(users)
        follows = _incidence(spells.user, spells.source, users[spells.user], size)
        hearing = (follows @ _incidence(actor, subject, sources[subject], size)).tocoo()
        return hearing.row.astype(np.int32), hearing.col.astype(np.int32)

    def total(
        self, index: Index, risk: Risk, covariate: Covariate, slots: WeightIndex
    ) -> tuple[list[HeardIntervals], list[Intervals]] | None:
        if slots.side == "source" and slots.since is not None:
            return None
        return [_total_through_links(index, risk, covariate, slots)], _departed_sources(index, risk, covariate)

    def candidates(self, index: Index, kinds: tuple[int, ...], given: str) -> Callable[[Asked], Candidates]:
        return FeedSearch(self.streams(index, kinds), index.trace.links, given)


class FeedSearch:
    """The sources in a user's feed, or the users whose feeds hold a source."""

    def __init__(self, streams: Streams, links: Links, given: str) -> None:
        self.search, self.links, self.given = PairSearch(streams), links, given

    def __call__(self, asked: Asked, ever: bool = False) -> Candidates:
        """With `ever`, what was heard through links that have since ended counts too."""
        spells = self.links.spells
        if self.given == "user":
            query, spell = self.links.followees(asked.who, asked.rank, ever)
            found = self.search(spells.source[spell], np.minimum(asked.rank[query], spells.closed[spell]), "user")
            found, spell = found._replace(query=query[found.query]), spell[found.query]
        else:
            found = self.search(asked.who, asked.rank, "source")
            which, spell = self.links.followers(found.via, asked.rank[found.query])
            found = found.take(which)._replace(candidate=spells.user[spell])
        low = search_ranges(self.search.streams.event, found.first, found.high, spells.opened[spell])
        return found._replace(low=low).take(np.flatnonzero(low < found.high))


def _total_through_links(index: Index, risk: Risk, covariate: Covariate, slots: WeightIndex) -> HeardIntervals:
    """Each spell hears its followee's one stream, whatever the sources in it."""
    trace, streams = index.trace, index.streams(covariate.kinds, "poster")
    spells, offsets = trace.spells, streams.offsets.astype(np.int32)
    first, stop = offsets.take(spells.source), offsets[1:].take(spells.source)
    if not risk.flags["user"].all():
        stop = np.where(risk.flags["user"][spells.user], stop, first)
    low = search_ranges(streams.event, first, stop, spells.opened)
    begin, end = np.clip(spells.begin, *trace.bounds), np.clip(spells.end, *trace.bounds)
    if slots.side != "user":
        slot = slots.owner(streams.event, trace.source.take(streams.event))
        return HeardIntervals(TOTAL, streams, first, low, stop, begin, end, slot, by_event=True)
    which, slot, begin, end = slots.split(spells.user, begin, end)
    return HeardIntervals(TOTAL, streams, first[which], low[which], stop[which], begin, end, slot)


def _departed_sources(index: Index, risk: Risk, covariate: Covariate) -> list[Intervals]:
    end = index.trace.bounds[1]
    departed = risk.flags["source"] & (risk.end["source"] < end)
    if not departed.any():
        return []
    user, source = Followers().pairs(index, covariate.kinds, risk.flags["user"], departed)
    since = np.maximum(risk.end["source"][source], index.trace.bounds[0])
    return [Intervals(user, source, since, np.full(len(user), end)).where(user != source)]


def _incidence(row: Array, column: Array, chosen: Array, size: int) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(chosen.sum(), bool), (row[chosen], column[chosen])), shape=(size, size))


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
