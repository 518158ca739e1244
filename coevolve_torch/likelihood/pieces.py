"""A term's integral as signed pieces: intervals during which a slice of a stream is heard by a pair at risk.

Retweets and follows have too many pairs to list, so their integral is a total that ignores who is at risk, less the
pieces of the pairs that are not.
"""

from dataclasses import dataclass, replace

import numpy as np

from coevolve_torch.likelihood.hearing import heard, reached_pairs, streams_of
from coevolve_torch.likelihood.risk import Intervals, Risk
from coevolve_torch.likelihood.streams import Index, Streams
from coevolve_torch.model.slots import Slots
from coevolve_torch.model.terms import Term
from coevolve_torch.support.arrays import Array, distinct, pair_key, search_ranges, split_key

TOTAL, BLOCKED, EXPIRED, DIRECT = "total", "blocked", "expired", "direct"


@dataclass(frozen=True)
class Pieces:
    """Over [begin, end], piece k hears the places [low, stop) of the stream that starts at `first`.

    `slot` names the weight of each piece or, if `by_event`, of each place of the streams.
    """

    role: str
    streams: Streams
    first: Array
    low: Array
    stop: Array
    begin: Array
    end: Array
    slot: Array
    by_event: bool = False

    @property
    def sign(self) -> int:
        return 1 if self.role in (TOTAL, DIRECT) else -1

    def where(self, chosen: Array) -> "Pieces":
        return replace(self, **{n: getattr(self, n)[chosen] for n in ("first", "low", "stop", "begin", "end", "slot")})


def term_pieces(index: Index, risk: Risk, term: Term, slots: Slots) -> list[Pieces]:
    if not risk.is_dense:
        return [listed_pieces(index, term, slots, risk.listed())]
    changing_source = term.heard_by == "followers" and slots.side == "source" and slots.since is not None
    if term.heard_by in ("pair", "reverse") or changing_source:
        pairs = reached_pairs(index, term, risk.flags["user"], risk.flags["source"])
        return [listed_pieces(index, term, slots, risk.of_pairs(*pairs))]
    blocked = risk.blocked()
    if term.heard_by == "followers":
        parts = [_total_through_links(index, risk, term, slots)]
        blocked += _departed_sources(index, risk, term)
    else:
        parts = _total_of_everyone(index, risk, term, slots)
    owners = replace(slots, keys=slots.keys[:0])
    parts += [listed_pieces(index, term, owners, intervals, BLOCKED) for intervals in blocked]
    if len(slots.keys):  # what a pair's own weight covers is taken from its owner's
        intervals = risk.of_pairs(*split_key(distinct(pair_key(*slots.pairs))))
        own = listed_pieces(index, term, slots, intervals)
        chosen = own.slot >= slots.owned
        parts += [own.where(chosen), listed_pieces(index, term, owners, intervals, BLOCKED).where(chosen)]
    return parts


def listed_pieces(index: Index, term: Term, slots: Slots, intervals: Intervals, role: str = DIRECT) -> Pieces:
    query, first, low, stop, spell = heard(index, term, intervals.user, intervals.source, None)
    user, source, begin, end = (column.take(query) for column in intervals)
    via, spells = None, index.trace.spells
    if spell is not None:
        begin, end = np.maximum(begin, spells.begin.take(spell)), np.minimum(end, spells.end.take(spell))
        end, via = np.maximum(begin, end), spells.source.take(spell) if slots.by_path else None
    which, slot, begin, end = slots.split(slots.owner(user, source), begin, end)
    slot = slots.override(slot, user[which], source[which], None if via is None else via[which])
    return Pieces(role, streams_of(index, term), first[which], low[which], stop[which], begin, end, slot)


def _total_through_links(index: Index, risk: Risk, term: Term, slots: Slots) -> Pieces:
    """Each spell hears its followee's one stream, whatever the sources in it."""
    trace, streams = index.trace, index.streams(term.kinds, "poster")
    spells, offsets = trace.spells, streams.offsets.astype(np.int32)
    first, stop = offsets.take(spells.source), offsets[1:].take(spells.source)
    if not risk.flags["user"].all():
        stop = np.where(risk.flags["user"][spells.user], stop, first)
    low = search_ranges(streams.event, first, stop, spells.opened)
    begin, end = np.clip(spells.begin, *trace.bounds), np.clip(spells.end, *trace.bounds)
    if slots.side != "user":
        slot = slots.owner(streams.event, trace.source.take(streams.event))
        return Pieces(TOTAL, streams, first, low, stop, begin, end, slot, by_event=True)
    which, slot, begin, end = slots.split(spells.user, begin, end)
    return Pieces(TOTAL, streams, first[which], low[which], stop[which], begin, end, slot)


def _departed_sources(index: Index, risk: Risk, term: Term) -> list[Intervals]:
    end = index.trace.bounds[1]
    departed = risk.flags["source"] & (risk.end["source"] < end)
    if not departed.any():
        return []
    user, source = reached_pairs(index, term, risk.flags["user"], departed)
    since = np.maximum(risk.end["source"][source], index.trace.bounds[0])
    return [Intervals(user, source, since, np.full(len(user), end)).where(user != source)]


def _total_of_everyone(index: Index, risk: Risk, term: Term, slots: Slots) -> list[Pieces]:
    """The events of all holders form one stream, which each user on the other side hears while she is present."""
    trace, end = index.trace, index.trace.bounds[1]
    other = "user" if term.heard_by == "source" else "source"
    event = index.streams(term.kinds, "everyone").event
    holder = getattr(trace, term.heard_by).take(event)
    time, until = trace.time.take(event), risk.end[term.heard_by].take(holder)
    if not (alive := time < until).all():
        event, holder, time, until = event[alive], holder[alive], time[alive], until[alive]
    listener = np.flatnonzero(risk.begin < risk.end[other]).astype(np.int32)
    begin, stop = risk.begin[listener], risk.end[other][listener]
    by_event, born, entered = slots.side != other, time, time
    if by_event:
        which, slot, entered, until = slots.split(slots.owner(holder, holder), time, until)
        event, born = event[which], time[which]
    else:
        _, slot, begin, stop = slots.split(listener, begin, stop)

    def part(role: str, chosen: Array | slice, at: Array) -> Pieces:
        age = None if at is born else at[chosen] - born[chosen]
        streams = Streams(event[chosen], at[chosen], np.array([0, len(at[chosen])]), age=age)
        zeros = np.zeros(len(begin), np.int32)
        weights = slot[chosen] if by_event else slot
        return Pieces(role, streams, zeros, zeros, zeros + len(streams.event), begin, stop, weights, by_event)

    parts = [part(TOTAL, slice(None) if entered is born else np.argsort(entered, kind="stable"), entered)]
    if len(expiring := np.flatnonzero(until < end)):  # what is left of an event is taken back when its holder goes
        parts.append(part(EXPIRED, expiring[np.argsort(until[expiring], kind="stable")], until))
    return parts
