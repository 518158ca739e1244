"""An event by v with source s is heard by every pair that shares one of its ends: (anyone, s), or (v, anyone)."""

import numpy as np

from coevolve_torch.signals.audiences.audience import ACTOR, ANYONE, SUBJECT, Audience, Covariate, Offspring
from coevolve_torch.signals.integrals.intervals import EXPIRED, TOTAL, HeardIntervals
from coevolve_torch.signals.risk import Intervals, Risk
from coevolve_torch.signals.streams import Index, Slices, Streams, numbered_slices
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array, rows_where, take
from coevolve_torch.trace.kinds import PAIR_KINDS, other_end

_MAX_DIRECT_PAIRS = 20_000_000


class _OneEnd(Audience):
    processes, is_sparse = (*PAIR_KINDS, "tweet", "leave"), False

    def join(self, index: Index, kinds: tuple[int, ...], user: Array, source: Array, ordinal: Array | None) -> Slices:
        return numbered_slices(self.streams(index, kinds), source if self.shared_end == "source" else user, ordinal)

    def pairs(self, index: Index, kinds: tuple[int, ...], users: Array, sources: Array) -> tuple[Array, Array]:
        active = np.diff(self.streams(index, kinds).offsets) > 0
        user = rows_where(users & active if self.shared_end == "user" else users)
        source = rows_where(sources & active if self.shared_end == "source" else sources)
        return np.tile(user, len(source)), np.repeat(source, len(user))

    def can_list(self, streams: Streams, owners: int, slots: WeightIndex) -> bool:
        holders = int(np.count_nonzero(np.diff(streams.offsets)))
        pairs = {"shared": holders * slots.users, self.shared_end: owners * slots.users}
        return bool(pairs.get(slots.side, owners * holders) <= _MAX_DIRECT_PAIRS)

    def total(
        self, index: Index, risk: Risk, covariate: Covariate, slots: WeightIndex
    ) -> tuple[list[HeardIntervals], list[Intervals]] | None:
        return _total_of_everyone(index, risk, covariate, self.streams_by, slots), []


class SameSource(_OneEnd):
    streams_by, shared_end, offspring = "source", "source", Offspring(ANYONE, SUBJECT)


class SameUser(_OneEnd):
    streams_by, shared_end, offspring = "user", "user", Offspring(ACTOR, ANYONE)


def _total_of_everyone(
    index: Index, risk: Risk, covariate: Covariate, held_by: str, slots: WeightIndex
) -> list[HeardIntervals]:
    """The events of all holders form one stream, which each user on the other side hears while she is present."""
    trace, end = index.trace, index.trace.bounds[1]
    other = other_end(held_by)
    everyone = index.streams(covariate.kinds, "everyone")
    event, time, holder = everyone.event, everyone.time, take(getattr(trace, held_by), everyone.event)
    until = take(risk.end[held_by], holder)
    alive = np.flatnonzero(time < until)
    leading = not len(alive) or int(alive[-1]) == len(alive) - 1  # as when only the window's last event goes
    event, holder, time, until = (x[: len(alive)] if leading else take(x, alive) for x in (event, holder, time, until))
    listener = rows_where(risk.begin < risk.end[other])
    begin, stop = risk.begin[listener], risk.end[other][listener]
    by_event, born, entered = slots.side != other, time, time
    if by_event:
        which, slot, entered, until = slots.split(slots.owner(holder, holder), time, until)
        event, born = event[which], time[which]
    else:
        _, slot, begin, stop = slots.split(listener, begin, stop)

    def part(role: str, chosen: Array | slice, at: Array) -> HeardIntervals:
        age = None if at is born else at[chosen] - born[chosen]
        streams = Streams(event[chosen], at[chosen], np.asarray([0, len(at[chosen])], np.int32, like=at), age=age)
        zeros = np.zeros(len(begin), np.int32, like=begin)
        weights = slot[chosen] if by_event else slot
        return HeardIntervals(role, streams, zeros, zeros, zeros + len(streams.event), begin, stop, weights, by_event)

    parts = [part(TOTAL, slice(None) if entered is born else np.argsort(entered, kind="stable"), entered)]
    if len(expiring := np.flatnonzero(until < end)):  # what is left of an event is taken back when its holder goes
        parts.append(part(EXPIRED, expiring[np.argsort(until[expiring], kind="stable")], until))
    return parts
