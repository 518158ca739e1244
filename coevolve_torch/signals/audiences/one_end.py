"""An event by v with source s is heard by every pair that shares one of its ends: (anyone, s), or (v, anyone)."""

from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.signals.audiences.audience import ACTOR, ANYONE, SUBJECT, Audience, Covariate, Offspring, Total
from coevolve_torch.signals.integrals.intervals import EXPIRED, TOTAL, HeardIntervals
from coevolve_torch.signals.risk import Risk
from coevolve_torch.signals.streams import Index, Slices, Streams, numbered_slices
from coevolve_torch.signals.weight_index import Pieces, WeightIndex
from coevolve_torch.support.indexing import rows_where, take
from coevolve_torch.trace.kinds import PAIR_KINDS, other_end

_MAX_DIRECT_PAIRS = 20_000_000  # beyond which listing them costs more memory than the rest of a plan


class _OneEnd(Audience):
    """An event's *holder* is its user or source, whichever is the shared end."""

    processes = (*PAIR_KINDS, "tweet", "leave")
    is_sparse = False

    def join(
        self, index: Index, kinds: tuple[int, ...], user: Tensor, source: Tensor, ordinal: Tensor | None
    ) -> Slices:
        return numbered_slices(self.streams(index, kinds), source if self.shared_end == "source" else user, ordinal)

    def pairs(self, index: Index, kinds: tuple[int, ...], users: Tensor, sources: Tensor) -> tuple[Tensor, Tensor]:
        is_holder = self.streams(index, kinds).offsets.diff() > 0
        user = rows_where(users & is_holder if self.shared_end == "user" else users)
        source = rows_where(sources & is_holder if self.shared_end == "source" else sources)
        return user.repeat(len(source)), source.repeat_interleave(len(user))

    def can_list(self, streams: Streams, owners: int, slots: WeightIndex) -> bool:
        holders = int(streams.offsets.diff().count_nonzero())
        if slots.side == "shared":
            pairs = holders * slots.users
        elif slots.side == self.shared_end:
            pairs = owners * slots.users
        else:
            pairs = owners * holders
        return pairs <= _MAX_DIRECT_PAIRS

    def total(self, risk: Risk, covariate: Covariate, slots: WeightIndex) -> Total | None:
        return Total(_total_of_everyone(risk, covariate, self.streams_by, slots), [])


class SameSource(_OneEnd):
    streams_by = "source"
    shared_end = "source"
    offspring = Offspring(ANYONE, SUBJECT)


class SameUser(_OneEnd):
    streams_by = "user"
    shared_end = "user"
    offspring = Offspring(ACTOR, ANYONE)


class _Held(NamedTuple):
    """Events in time order, each with its holder, who is at risk `until` some later time."""

    event: Tensor
    time: Tensor
    holder: Tensor
    until: Tensor


def _held_events(risk: Risk, covariate: Covariate, held_by: str) -> _Held:
    everyone = risk.index.streams(covariate.kinds, "everyone")
    holder = take(risk.index.columns.end(held_by), everyone.event)
    held = _Held(everyone.event, everyone.time, holder, take(risk.end[held_by], holder))
    alive = rows_where(held.time < held.until)
    if not len(alive) or int(alive[-1]) == len(alive) - 1:  # often only the window's last event goes, and views do
        return _Held(*(column[: len(alive)] for column in held))
    return _Held(*(take(column, alive) for column in held))


def _total_of_everyone(risk: Risk, covariate: Covariate, held_by: str, slots: WeightIndex) -> list[HeardIntervals]:
    """The events of all holders form one stream, which each user on the other side hears while she is present."""
    held = _held_events(risk, covariate, held_by)
    other = other_end(held_by)
    listener = risk.ever(other)
    stays = Pieces(None, listener, take(risk.begin, listener), take(risk.end[other], listener))
    lives = Pieces(None, slots.owner(held.holder, held.holder), held.time, held.until)
    by_event = slots.side != other
    if by_event:
        lives = slots.split(lives.slot, lives.begin, lives.end)
    else:
        stays = slots.split(stays.slot, stays.begin, stays.end)
    event = lives.of(held.event)
    born = lives.of(held.time)

    def heard(role: str, streams: Streams, event_slots: Tensor) -> HeardIntervals:
        first = torch.zeros_like(stays.slot)
        stop = torch.full_like(first, len(streams.event))
        slot = event_slots if by_event else stays.slot
        return HeardIntervals(role, streams, first, first, stop, stays.begin, stays.end, slot, by_event)

    def entering_late(role: str, rows: Tensor, times: Tensor) -> HeardIntervals:
        time = take(times, rows)
        streams = Streams.single(take(event, rows), time, age=time - take(born, rows))
        return heard(role, streams, take(lives.slot, rows))

    if lives.interval is None:
        parts = [heard(TOTAL, Streams.single(event, born), lives.slot)]
    else:  # an event enters again whenever its holder's weight changes
        parts = [entering_late(TOTAL, lives.begin.argsort(stable=True), lives.begin)]
    expiring = rows_where(lives.end < risk.index.trace.bounds[1])
    if len(expiring):  # what is left of an event is taken back when its holder goes
        in_time_order = take(expiring, take(lives.end, expiring).argsort(stable=True))
        parts.append(entering_late(EXPIRED, in_time_order, lives.end))
    return parts
