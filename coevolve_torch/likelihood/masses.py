"""The integral of a decayed signal over all pairs at risk, for each of a term's weights."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.likelihood.hearing import reached_pairs, streams_of
from coevolve_torch.likelihood.levels import Levels, on_device
from coevolve_torch.likelihood.pieces import DIRECT, EXPIRED, TOTAL, Pieces, listed_pieces, term_pieces
from coevolve_torch.likelihood.risk import Risk
from coevolve_torch.likelihood.scan import faded, integrated, scan
from coevolve_torch.likelihood.segments import gather, segment_sum
from coevolve_torch.likelihood.streams import Index, Streams
from coevolve_torch.model.slots import Slots
from coevolve_torch.model.terms import Term
from coevolve_torch.support.arrays import Array, first_at_least
from coevolve_torch.support.compiled import compiled

_MAX_DIRECT_PAIRS = 20_000_000
_SMALLEST_MASS = 1e-130


class Taps(NamedTuple):
    """Signed readings of a stream up to `place`, `elapsed` after that event. A carried tap lasts for `length`."""

    place: Tensor
    slot: Tensor
    sign: Tensor
    elapsed: Tensor
    length: Tensor


class Integral:
    """One set of pieces, reduced to taps.

    A piece integrates the events that arrive during it (fresh), and what is left of earlier ones (carried). Each
    range of events is a difference of two prefixes of the stream.
    """

    def __init__(self, pieces: Pieces, size: int, end: float, device: torch.device) -> None:
        self.role, self.sign, self.streams, self.size = pieces.role, pieces.sign, pieces.streams, size
        self.by_event, time = pieces.by_event, pieces.streams.time
        middle, high = split_ranges(time, pieces.low, pieces.stop, pieces.begin, pieces.end)
        lasting = pieces.end >= end if self.by_event else np.zeros(len(high), bool)
        slot = pieces.first if self.by_event else pieces.slot
        fresh = _taps(time, pieces.first, middle, high, pieces.end, pieces.end[:0], slot, lasting)
        carried = _taps(time, pieces.first, pieces.low, middle, pieces.begin, pieces.end, slot, lasting[:0])
        self.fresh, self.carried = (Taps(*(on_device(column, device) for column in taps)) for taps in (fresh, carried))
        if self.by_event:
            arriving = coverage(middle, high, len(time))
            heard = arriving + coverage(pieces.low, middle, len(time)) if len(carried[0]) else arriving
            to_the_end = coverage(middle, np.where(lasting, high, middle), len(time)) if len(fresh[0]) else arriving
            self.slot, self.remaining = on_device(pieces.slot, device), on_device(end - time, device)
            self.to_the_end = on_device(to_the_end, device)
            self.passing = None  # the net number of fresh taps beyond each place, in its stream
            if len(fresh[0]):
                self.passing = on_device(coverage(middle, np.where(lasting, middle, high), len(time)), device)
                self.passing = self.passing - segment_sum(self.fresh.sign.int(), self.fresh.place, len(time))
        else:
            arriving, heard = high - middle, high - pieces.low
        # How many (event, listener) meetings each slot has: exact, where the floating-point sums may cancel.
        self.counts = [_sum_by_slot(pieces.slot, count, size) for count in (arriving, heard)]

    def __call__(self, levels: Levels) -> Tensor:
        """Shape (slots, K)."""
        return self._by_event(levels) if self.by_event else self._by_piece(levels)

    def _carry(self, decays: Tensor) -> Tensor:
        return (
            faded(self.carried.elapsed, decays) * integrated(self.carried.length, decays) * self.carried.sign[:, None]
        )

    def _by_piece(self, levels: Levels) -> Tensor:
        fresh, carried, level = self.fresh, self.carried, levels.level(self.streams)
        since = gather(level, fresh.place) * integrated(fresh.elapsed, levels.decays)
        prefixes = (gather(levels.spent(self.streams), fresh.place) + since) * fresh.sign[:, None]
        carry = gather(level, carried.place) * self._carry(levels.decays)
        return segment_sum(prefixes, fresh.slot, self.size) + segment_sum(carry, carried.slot, self.size)

    def _by_event(self, levels: Levels) -> Tensor:
        """The transpose of `_by_piece`. Pieces that last to the window's end need only be counted."""
        decays, places = levels.decays, len(self.slot)
        mass = self.to_the_end[:, None] * integrated(self.remaining, decays)
        if self.passing is not None or len(self.carried.place):
            inflow = segment_sum(self._carry(decays), self.carried.place, places)
            if self.passing is not None:
                tapped = integrated(self.fresh.elapsed, decays) * self.fresh.sign[:, None]
                between = levels.between(self.streams).roll(-1, 0)
                inflow = inflow + segment_sum(tapped, self.fresh.place, places) + self.passing[:, None] * between
            mass = mass + scan(levels.factor(self.streams), inflow, reverse=True)
        if self.streams.age is not None:
            mass = mass * levels.arrivals(self.streams)
        return segment_sum(mass, self.slot, self.size)


class SignalMass:
    """Sums a term's integrals. Where a total less its blocked pieces could cancel, the pairs are summed directly."""

    def __init__(self, index: Index, risk: Risk, term: Term, slots: Slots, device: torch.device) -> None:
        size, end = len(slots), index.trace.bounds[1]
        parts = [Integral(one, size, end, device) for one in term_pieces(index, risk, term, slots) if len(one.low)]
        arriving, heard, taken = np.zeros((3, size), np.int64)
        for part in parts:
            if part.role not in (DIRECT, EXPIRED):
                arriving += part.sign * part.counts[0]
            if part.role != DIRECT:
                (heard if part.role == TOTAL else taken)[:] += part.counts[1]
        netted = heard > 0
        doubtful = netted & (arriving <= 0) & (taken > 0)
        if doubtful.any() and _affordable(streams_of(index, term), int(doubtful.sum()), slots, term):
            flags = dict(risk.flags)
            if slots.side != "shared":
                flags[slots.side] = np.bincount(slots.owners[doubtful], minlength=slots.users) > 0
            intervals = risk.of_pairs(*reached_pairs(index, term, flags["user"], flags["source"]))
            pieces = listed_pieces(index, term, slots, intervals)
            parts.append(Integral(pieces.where(doubtful[pieces.slot]), size, end, device))
            netted &= ~doubtful
        self.parts = [part for part in parts if part.counts[1].any()]
        self.netted = on_device(netted, device)[:, None]
        for part in parts:
            part.counts = []

    def __call__(self, levels: Levels) -> Tensor:
        """Shape (slots, K)."""
        net = direct = levels.decays.new_zeros(len(self.netted), len(levels.decays))
        for part in self.parts:
            if part.role == DIRECT:
                direct = direct + part(levels)
            else:
                net = net.add(part(levels), alpha=part.sign)
        return torch.where(self.netted, net.clamp(min=_SMALLEST_MASS), direct.clamp(min=0))


def _affordable(streams: Streams, owners: int, slots: Slots, term: Term) -> bool:
    """Listing the pairs of a signal that everyone hears takes owners × users."""
    if term.heard_by == "followers":
        return True
    holders = int(np.count_nonzero(np.diff(streams.offsets)))
    pairs = {"shared": holders * slots.users, term.heard_by: owners * slots.users}.get(slots.side, owners * holders)
    return bool(pairs <= _MAX_DIRECT_PAIRS)


@compiled
def split_ranges(time: Array, low: Array, stop: Array, begin: Array, end: Array) -> tuple[Array, Array]:
    """For each piece, where its fresh events start and stop. A piece of no length hears nothing."""
    middle, high = np.empty(len(low), np.int32), np.empty(len(low), np.int32)
    for piece in range(len(low)):
        start, finish = np.int64(low[piece]), np.int64(stop[piece])
        if start >= finish or begin[piece] >= end[piece]:
            finish = start
        else:
            if time[finish - 1] >= end[piece]:
                finish = first_at_least(time, start, finish, end[piece])
            if time[start] < begin[piece]:
                start = first_at_least(time, start, finish, begin[piece])
        middle[piece], high[piece] = start, finish
    return middle, high


@compiled
def _taps(
    time: Array, first: Array, low: Array, high: Array, at: Array, until: Array, slot: Array, skipped: Array
) -> tuple[Array, ...]:
    """A tap at the last place of each range, and a negative one before its first."""
    size = 0
    for piece in range(len(low)):
        if low[piece] < high[piece] and not (len(skipped) and skipped[piece]):
            size += 1 + (low[piece] > first[piece])
    place, slots, sign = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size, np.int8)
    elapsed, length = np.empty(size), np.empty(size if len(until) else 0)
    tap = 0
    for piece in range(len(low)):
        if low[piece] < high[piece] and not (len(skipped) and skipped[piece]):
            for negative in range(1 + (low[piece] > first[piece])):
                place[tap] = (low[piece] if negative else high[piece]) - 1
                slots[tap], sign[tap], elapsed[tap] = slot[piece], 1 - 2 * negative, at[piece] - time[place[tap]]
                if len(until):
                    length[tap] = until[piece] - at[piece]
                tap += 1
    return place, slots, sign, elapsed, length


@compiled
def _sum_by_slot(slot: Array, count: Array, size: int) -> Array:
    sums = np.zeros(size, np.int64)
    for at in range(len(slot)):
        sums[slot[at]] += count[at]
    return sums


@compiled
def coverage(low: Array, high: Array, places: int) -> Array:
    """How many of the ranges hold each place."""
    change = np.zeros(places + 1, np.int32)
    for piece in range(len(low)):
        change[low[piece]] += 1
        change[high[piece]] -= 1
    for place in range(1, places):
        change[place] += change[place - 1]
    return change[:places]
