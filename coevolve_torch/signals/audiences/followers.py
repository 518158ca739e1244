"""An event by v with source s is heard by (u, s), for each u who has followed v since before it."""

from collections.abc import Callable

import numpy as np

from coevolve_torch.signals.audiences.audience import ACTOR, SUBJECT, Audience, Covariate, Offspring
from coevolve_torch.signals.candidates import Asked, Candidates, PairSearch
from coevolve_torch.signals.integrals.intervals import TOTAL, HeardIntervals
from coevolve_torch.signals.link_join import hearing_pairs, through_links
from coevolve_torch.signals.risk import Intervals, Risk
from coevolve_torch.signals.streams import Index, Slices, Streams
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array, rows_where, search_ranges, take
from coevolve_torch.trace.links import Links


class Followers(Audience):
    offspring = Offspring(ACTOR, SUBJECT, to_followers=True)

    def audible(self, kinds: set[str], process: str) -> set[str]:
        return kinds - {"tweet"} if process == "follow" else kinds  # whoever hears a tweet follows its source already

    def join(self, index: Index, kinds: tuple[int, ...], user: Array, source: Array, ordinal: Array | None) -> Slices:
        return through_links(self.streams(index, kinds), index.trace.spells, user, source, ordinal)

    def pairs(self, index: Index, kinds: tuple[int, ...], users: Array, sources: Array) -> tuple[Array, Array]:
        return hearing_pairs(self.streams(index, kinds), index.trace.spells, users, sources)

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
            query, spell = self.links.followees(asked.who, asked.ordinal, ever)
            found = self.search(spells.source[spell], np.minimum(asked.ordinal[query], spells.closed[spell]), "user")
            found, spell = found._replace(query=query[found.query]), spell[found.query]
        else:
            found = self.search(asked.who, asked.ordinal, "source")
            which, spell = self.links.followers(found.via, asked.ordinal[found.query])
            found = found.take(which)._replace(candidate=take(spells.user, spell))
        low = search_ranges(self.search.streams.event, found.first, found.high, take(spells.opened, spell))
        found, heard = found._replace(low=low), low < found.high
        return found if heard.all() else found.take(np.flatnonzero(heard))


def _total_through_links(index: Index, risk: Risk, covariate: Covariate, slots: WeightIndex) -> HeardIntervals:
    """Each spell hears its followee's one stream, whatever the sources in it."""
    trace, streams = index.trace, index.streams(covariate.kinds, "poster")
    heard = take(np.diff(streams.offsets) > 0, trace.spells.source)
    if not risk.flags["user"].all():
        heard &= take(risk.flags["user"], trace.spells.user)
    spell = rows_where(heard)
    first, stop = (take(ends, take(trace.spells.source, spell)) for ends in (streams.offsets, streams.offsets[1:]))
    low, late = first.astype(np.int32), np.flatnonzero(take(trace.spells.opened > 0, spell))
    low[late] = search_ranges(
        streams.event, take(first, late), take(stop, late), take(trace.spells.opened, spell[late])
    )
    begin, end = (np.clip(take(times, spell), *trace.bounds) for times in (trace.spells.begin, trace.spells.end))
    if slots.side != "user":
        slot = slots.owner(streams.event, take(trace.source, streams.event))
        return HeardIntervals(TOTAL, streams, first, low, stop, begin, end, slot, by_event=True)
    which, slot, begin, end = slots.split(take(trace.spells.user, spell), begin, end)
    return HeardIntervals(TOTAL, streams, first[which], low[which], stop[which], begin, end, slot)


def _departed_sources(index: Index, risk: Risk, covariate: Covariate) -> list[Intervals]:
    end = index.trace.bounds[1]
    departed = risk.flags["source"] & (risk.end["source"] < end)
    if not departed.any():
        return []
    user, source = Followers().pairs(index, covariate.kinds, risk.flags["user"], departed)
    since = np.maximum(risk.end["source"][source], index.trace.bounds[0])
    return [Intervals(user, source, since, np.full(len(user), end, like=user)).where(user != source)]
