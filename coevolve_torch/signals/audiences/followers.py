"""An event by v with source s is heard by (u, s), for each u who has followed v since before it."""

from collections.abc import Callable

import torch
from torch import Tensor

from coevolve_torch.signals.audiences.audience import ACTOR, SUBJECT, Audience, Covariate, Offspring, Total
from coevolve_torch.signals.candidates import Candidates, PairSearch
from coevolve_torch.signals.graph.link_join import hearing_pairs, through_links
from coevolve_torch.signals.integrals.intervals import TOTAL, HeardIntervals
from coevolve_torch.signals.queries import Asked
from coevolve_torch.signals.risk import Intervals, Risk
from coevolve_torch.signals.streams import Index, Slices, Streams
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.indexing import rows_where, search_ranges, take
from coevolve_torch.trace.network import Network


class Followers(Audience):
    offspring = Offspring(ACTOR, SUBJECT, to_followers=True)

    def audible(self, kinds: set[str], process: str) -> set[str]:
        return kinds - {"tweet"} if process == "follow" else kinds  # whoever hears a tweet follows its source already

    def join(
        self, index: Index, kinds: tuple[int, ...], user: Tensor, source: Tensor, ordinal: Tensor | None
    ) -> Slices:
        return through_links(self.streams(index, kinds), index.columns.network, user, source, ordinal)

    def pairs(self, index: Index, kinds: tuple[int, ...], users: Tensor, sources: Tensor) -> tuple[Tensor, Tensor]:
        return hearing_pairs(self.streams(index, kinds), index.columns.network, users, sources)

    def total(self, risk: Risk, covariate: Covariate, slots: WeightIndex) -> Total | None:
        if slots.side == "source" and slots.timeline is not None:
            return None
        return Total([_total_through_links(risk, covariate, slots)], self._after_sources_left(risk, covariate))

    def candidates(self, index: Index, kinds: tuple[int, ...], given: str) -> Callable[[Asked], Candidates]:
        return FeedSearch(self.streams(index, kinds), index.columns.network, given)

    def _after_sources_left(self, risk: Risk, covariate: Covariate) -> list[Intervals]:
        """Posts about a source still reach their hearers when she can no longer be chosen."""
        start, end = risk.index.trace.bounds
        departed = risk.flags["source"] & (risk.end["source"] < end)
        if not departed.any():
            return []
        user, source = self.pairs(risk.index, covariate.kinds, risk.flags["user"], departed)
        since = take(risk.end["source"], source).clamp(min=start)
        return [Intervals(user, source, since, torch.full_like(since, end)).where(user != source)]


class FeedSearch:
    """The sources in a user's feed, or the users whose feeds hold a source."""

    def __init__(self, streams: Streams, network: Network, given: str) -> None:
        self.search = PairSearch(streams)
        self.network = network
        self.given = given

    def __call__(self, asked: Asked, ever: bool = False) -> Candidates:
        """With `ever`, what was heard through links that have since ended counts too."""
        found, spell = self._in_her_feed(asked, ever) if self.given == "user" else self._hearers(asked)
        opened = take(self.network.spells.opened, spell)
        found = found._replace(low=search_ranges(self.search.streams.event, found.first, found.high, opened))
        heard = rows_where(found.low < found.high)
        return found if len(heard) == len(spell) else found.take(heard)

    def _in_her_feed(self, asked: Asked, ever: bool) -> tuple[Candidates, Tensor]:
        spells = self.network.spells
        question, spell = self.network.followees(asked.who, asked.ordinal, ever)
        until = torch.minimum(take(asked.ordinal, question), take(spells.closed, spell))
        found = self.search(take(spells.source, spell), until, "user")
        return found._replace(question=take(question, found.question)), take(spell, found.question)

    def _hearers(self, asked: Asked) -> tuple[Candidates, Tensor]:
        posters = self.search(asked.who, asked.ordinal, "source")
        which, spell = self.network.followers(posters.via, take(asked.ordinal, posters.question))
        return posters.take(which)._replace(candidate=take(self.network.spells.user, spell)), spell


def _total_through_links(risk: Risk, covariate: Covariate, slots: WeightIndex) -> HeardIntervals:
    """Each spell hears its followee's one stream, whatever the sources in it."""
    index = risk.index
    spells = index.columns.network.spells
    streams = index.streams(covariate.kinds, "poster")
    hears = take(streams.offsets.diff() > 0, spells.source)
    if not risk.flags["user"].all():
        hears &= take(risk.flags["user"], spells.user)
    spell = rows_where(hears)
    first, stop = streams.ranges(take(spells.source, spell))

    late = rows_where(take(spells.opened > 0, spell))  # an initial link hears all of its stream
    opened = take(spells.opened, take(spell, late))
    heard_from = search_ranges(streams.event, take(first, late), take(stop, late), opened)
    low = first.index_copy(0, late.long(), heard_from)

    begin = take(spells.begin, spell).clamp_(*index.trace.bounds)
    end = take(spells.end, spell).clamp_(*index.trace.bounds)
    if slots.side != "user":
        slot = slots.owner(streams.event, take(index.columns.source, streams.event))
        return HeardIntervals(TOTAL, streams, first, low, stop, begin, end, slot, by_event=True)
    pieces = slots.split(take(spells.user, spell), begin, end)
    places = (pieces.of(first), pieces.of(low), pieces.of(stop))
    return HeardIntervals(TOTAL, streams, *places, pieces.begin, pieces.end, pieces.slot)
