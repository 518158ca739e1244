"""An event by v with source s is heard by (u, s), for each u who has followed v since before it."""

from collections.abc import Iterator
from functools import cached_property, partial

import torch
from torch import Tensor

from coevolve_torch.signals.audiences.audience import ACTOR, SUBJECT, Audience, Covariate, Offspring, Total
from coevolve_torch.signals.audiences.feeds import find_feeds
from coevolve_torch.signals.candidates import Candidates, Crowds, PairSearch, Search
from coevolve_torch.signals.graph.link_join import hearing_pairs, through_links, through_links_in_parts
from coevolve_torch.signals.integrals.intervals import TOTAL, HeardIntervals
from coevolve_torch.signals.queries import Asked, Queries
from coevolve_torch.signals.risk import Intervals, Risk
from coevolve_torch.signals.rows import MergedRows, SignalRows
from coevolve_torch.signals.streams import Index, Slices, Streams
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.indexing import expand_ranges, numbers, rows_where, search_ranges, take
from coevolve_torch.trace.links import NEVER
from coevolve_torch.trace.network import Network


class Followers(Audience):
    offspring = Offspring(ACTOR, SUBJECT, to_followers=True)

    def audible(self, kinds: set[str], process: str) -> set[str]:
        return kinds - {"tweet"} if process == "follow" else kinds  # whoever hears a tweet follows its source already

    def join(
        self, index: Index, kinds: tuple[int, ...], user: Tensor, source: Tensor, ordinal: Tensor | None
    ) -> Slices:
        return through_links(self.streams(index, kinds), index.columns.network, user, source, ordinal)

    def joins(
        self, index: Index, kinds: tuple[int, ...], user: Tensor, source: Tensor, ordinal: Tensor | None
    ) -> Iterator[Slices]:
        return through_links_in_parts(self.streams(index, kinds), index.columns.network, user, source, ordinal)

    def heard_rows(
        self, index: Index, kinds: tuple[int, ...], slots: WeightIndex, queries: Queries, device: torch.device
    ) -> SignalRows | MergedRows:
        streams = self.streams(index, kinds)
        feeds = None if slots.by_path else find_feeds(index, streams, partial(self.join, index, kinds), queries)
        joined = queries if feeds is None else queries.take(feeds.others)
        parts = []
        for slices in self.joins(index, kinds, joined.user, joined.source, joined.ordinal):
            if feeds is not None:
                slices = slices._replace(query=take(feeds.others, slices.query))
            parts.append(SignalRows(index, streams, slices, slots, queries, device))
        for own, slices in () if feeds is None else feeds.parts:
            parts.append(SignalRows(index, own, slices, slots, queries, device, shares_counts=False))
        return parts[0] if len(parts) == 1 else MergedRows(parts, len(queries.user))

    def pairs(self, index: Index, kinds: tuple[int, ...], users: Tensor, sources: Tensor) -> tuple[Tensor, Tensor]:
        return hearing_pairs(self.streams(index, kinds), index.columns.network, users, sources)

    def total(self, risk: Risk, covariate: Covariate, slots: WeightIndex) -> Total | None:
        if slots.side == "source" and slots.timeline is not None:
            return None
        return Total([_total_through_links(risk, covariate, slots)], self._after_sources_left(risk, covariate))

    def candidates(self, index: Index, kinds: tuple[int, ...], given: str) -> Search:
        search = FeedSearch if given == "user" else HearerSearch
        return search(self.streams(index, kinds), index.columns.network)

    def _after_sources_left(self, risk: Risk, covariate: Covariate) -> list[Intervals]:
        """Posts about a source still reach their hearers when she can no longer be chosen."""
        start, end = risk.index.trace.bounds
        departed = risk.flags["source"] & (risk.end["source"] < end)
        if not departed.any():
            return []
        user, source = self.pairs(risk.index, covariate.kinds, risk.flags["user"], departed)
        since = take(risk.end["source"], source).clamp(min=start)
        return [Intervals(user, source, since, torch.full_like(since, end)).where(user != source)]


class FeedSearch(Search):
    """The sources in a user's feed."""

    def __init__(self, streams: Streams, network: Network) -> None:
        self.of_poster = PairSearch(streams, "user")
        self.network = network

    @cached_property
    def work(self) -> Tensor:
        return over_followees(self.network, self.of_poster.work)

    def crowds(self, asked: Asked, since: Tensor | None = None) -> Crowds:
        return Crowds.of_one(self(asked, since=since))

    def __call__(self, asked: Asked, ever: bool = False, since: Tensor | None = None) -> Candidates:
        """With `ever`, what was heard through links that have since ended counts too."""
        spells = self.network.spells
        question, spell = self.network.followees(asked.who, asked.ordinal, ever)
        until = torch.minimum(take(asked.ordinal, question), take(spells.closed, spell))
        found = self.of_poster(take(spells.source, spell), until, None if since is None else take(since, question))
        opened = take(take(spells.opened, spell), found.question)
        low = search_ranges(self.of_poster.streams.event, found.low, found.high, opened)
        found = found._replace(question=take(question, found.question), low=low)
        heard = rows_where(low < found.high)
        return found if len(heard) == len(low) else found.take(heard)


def over_followees(network: Network, amounts: Tensor) -> Tensor:
    """For each user, the sum of these whole amounts over all whom she ever follows."""
    spells = network.spells
    return torch.zeros_like(amounts).index_add_(0, spells.user, take(amounts, spells.source))


class HearerSearch(Search):
    """The users whose feeds hold a source. A poster's followers stay a crowd, and are never listed."""

    def __init__(self, streams: Streams, network: Network) -> None:
        self.of_source = PairSearch(streams, "source")
        self.event = streams.event
        everyone = numbers(network.users, streams.event.device)
        spell, self.start, self.stop = network.followers_so_far(everyone, torch.full_like(everyone, NEVER - 1))
        self.members = take(network.spells.user, spell)
        self.opened = take(network.spells.opened, spell)
        self.closed = take(network.spells.closed, spell if network.has_endings else spell[:0])

    @cached_property
    def work(self) -> Tensor:
        followers = take(self.stop - self.start, self.of_source.actor).long()
        return self.of_source.work.index_add(0, self.of_source.given, followers)

    @property
    def slices(self) -> Tensor:
        return self.of_source.work

    def crowds(self, asked: Asked, since: Tensor | None = None) -> Crowds:
        posters = self.of_source(asked.who, asked.ordinal, since)
        start = take(self.start, posters.via)
        stop = self._in_time_for(posters.high - 1, start, take(self.stop, posters.via))
        early_stop = self._in_time_for(posters.low, start, stop)

        # Those who began to follow between two of the posts hear the slice from the second on.
        poster, low = expand_ranges(posters.low + 1, torch.where(early_stop < stop, posters.high, posters.low + 1))
        late_start = self._in_time_for(low - 1, take(early_stop, poster), take(stop, poster))
        late_stop = self._in_time_for(low, late_start, take(stop, poster))

        start = torch.cat([start, late_start])
        stop = torch.cat([early_stop, late_stop])
        kept = rows_where(start < stop)
        slices = posters.take(take(torch.cat([numbers(len(early_stop), start.device), poster.int()]), kept))
        return Crowds(
            question=slices.question,
            first=slices.first,
            low=take(torch.cat([posters.low, low.int()]), kept),
            high=slices.high,
            via=slices.via,
            start=take(start, kept),
            stop=take(stop, kept),
            members=self.members,
            closed=self.closed,
        )

    def _in_time_for(self, place: Tensor, start: Tensor, stop: Tensor) -> Tensor:
        """Where, among a poster's followers [start, stop), those end who followed her before her post at `place`."""
        return search_ranges(self.opened, start, stop, take(self.event, place) + 1)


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
