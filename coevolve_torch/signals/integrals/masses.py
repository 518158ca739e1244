"""The integral of a decayed signal over all pairs at risk, for each of a term's weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.data.trace import Trace
from coevolve_torch.signals.decayed_counts import DecayedCounts
from coevolve_torch.signals.integrals.intervals import DIRECT, EXPIRED, TOTAL, HeardIntervals
from coevolve_torch.signals.integrals.observed import Observed
from coevolve_torch.signals.scan import faded, scan
from coevolve_torch.support.arrays import Array, first_at_least
from coevolve_torch.support.compiled import compiled
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.segments import gather, segment_sum

_SMALLEST_MASS = 1e-130


class Taps(NamedTuple):
    """Signed readings of a stream up to `place`, `elapsed` after that event."""

    place: Tensor
    slot: Tensor
    sign: Tensor
    elapsed: Tensor


class Integral:
    """One set of heard intervals, reduced to taps.

    An interval integrates the events that arrive during it (fresh), and what is left of earlier ones (carried). Each
    range of events is a difference of two prefixes of the stream.
    """

    def __init__(self, heard: HeardIntervals, size: int, trace: Trace, device: torch.device) -> None:
        end = trace.bounds[1]
        self.role, self.sign, self.streams, self.size = heard.role, heard.sign, heard.streams, size
        self.by_event, time = heard.by_event, heard.streams.time
        middle, high = split_ranges(time, heard.low, heard.stop, heard.begin, heard.end)
        lasting = heard.end >= end if self.by_event else np.zeros(len(high), bool)
        slot = heard.first if self.by_event else heard.slot
        fresh = _taps(time, heard.first, middle, high, heard.end, heard.end[:0], slot, lasting)
        carried = _taps(time, heard.first, heard.low, middle, heard.begin, heard.end, slot, lasting[:0])
        self.fresh, self.carried = (
            Taps(*(on_device(column, device) for column in taps[:4])) for taps in (fresh, carried)
        )
        self.since_event = Observed(trace, lambda: time[fresh[0]], fresh[3], device)
        self.while_carried = Observed(trace, lambda: time[carried[0]] + carried[3], carried[4], device)
        self.steps = None  # without gaps, all integrals of a stream share theirs
        if len(trace.gap_bounds):
            self.steps = Observed(trace, lambda: time - heard.streams.steps[0], heard.streams.steps[0], device)
        if self.by_event:
            arriving = coverage(middle, high, len(time))
            reached = arriving + coverage(heard.low, middle, len(time)) if len(carried[0]) else arriving
            to_the_end = coverage(middle, np.where(lasting, high, middle), len(time)) if len(fresh[0]) else arriving
            self.slot, self.remaining = on_device(heard.slot, device), Observed(trace, lambda: time, end - time, device)
            self.to_the_end = on_device(to_the_end, device)
            self.passing = None  # the net number of fresh taps beyond each place, in its stream
            if len(fresh[0]):
                self.passing = on_device(coverage(middle, np.where(lasting, middle, high), len(time)), device)
                self.passing = self.passing - segment_sum(self.fresh.sign.int(), self.fresh.place, len(time))
        else:
            arriving, reached = high - middle, high - heard.low
        # How many (event, listener) meetings each slot has: exact, where the floating-point sums may cancel.
        self.meetings = [_sum_by_slot(heard.slot, count, size) for count in (arriving, reached)]

    def __call__(self, counts: DecayedCounts) -> Tensor:
        """Shape (slots, K)."""
        return self._by_event(counts) if self.by_event else self._by_interval(counts)

    def _carry(self, decays: Tensor) -> Tensor:
        return faded(self.carried.elapsed, decays) * self.while_carried(decays) * self.carried.sign[:, None]

    def _by_interval(self, counts: DecayedCounts) -> Tensor:
        fresh, carried, level = self.fresh, self.carried, counts.after(self.streams)
        since = gather(level, fresh.place) * self.since_event(counts.decays)
        spent = counts.spent(self.streams, None if self.steps is None else self.steps(counts.decays))
        prefixes = (gather(spent, fresh.place) + since) * fresh.sign[:, None]
        carry = gather(level, carried.place) * self._carry(counts.decays)
        return segment_sum(prefixes, fresh.slot, self.size) + segment_sum(carry, carried.slot, self.size)

    def _by_event(self, counts: DecayedCounts) -> Tensor:
        """The transpose of `_by_interval`. Intervals that last to the window's end need only be counted."""
        decays, places = counts.decays, len(self.slot)
        mass = self.to_the_end[:, None] * self.remaining(decays)
        if self.passing is not None or len(self.carried.place):
            inflow = segment_sum(self._carry(decays), self.carried.place, places)
            if self.passing is not None:
                tapped = self.since_event(decays) * self.fresh.sign[:, None]
                between = (counts.between(self.streams) if self.steps is None else self.steps(decays)).roll(-1, 0)
                inflow = inflow + segment_sum(tapped, self.fresh.place, places) + self.passing[:, None] * between
            mass = mass + scan(counts.factor(self.streams), inflow, reverse=True)
        if self.streams.age is not None:
            mass = mass * counts.arrivals(self.streams)
        return segment_sum(mass, self.slot, self.size)


class SignalMass:
    """Sums a term's integrals. Where a total less its blocked intervals could cancel, the pairs are summed directly."""

    def __init__(
        self,
        intervals: list[HeardIntervals],
        directly: Callable[[Array], HeardIntervals | None],
        size: int,
        trace: Trace,
        device: torch.device,
    ) -> None:
        """`directly` lists the intervals of the flagged slots, if that is affordable."""
        parts = [Integral(one, size, trace, device) for one in intervals if len(one.low)]
        arriving, heard, taken = np.zeros((3, size), np.int64)
        for part in parts:
            if part.role not in (DIRECT, EXPIRED):
                arriving += part.sign * part.meetings[0]
            if part.role != DIRECT:
                (heard if part.role == TOTAL else taken)[:] += part.meetings[1]
        netted = heard > 0
        doubtful = netted & (arriving <= 0) & (taken > 0)
        if doubtful.any() and (listed := directly(doubtful)) is not None:
            parts.append(Integral(listed, size, trace, device))
            netted &= ~doubtful
        self.parts = [part for part in parts if part.meetings[1].any()]
        self.netted = on_device(netted, device)[:, None]
        for part in parts:
            part.meetings = []

    def __call__(self, counts: DecayedCounts) -> Tensor:
        """Shape (slots, K)."""
        net = direct = counts.decays.new_zeros(len(self.netted), len(counts.decays))
        for part in self.parts:
            if part.role == DIRECT:
                direct = direct + part(counts)
            else:
                net = net.add(part(counts), alpha=part.sign)
        return torch.where(self.netted, net.clamp(min=_SMALLEST_MASS), direct.clamp(min=0))


@compiled
def split_ranges(time: Array, low: Array, stop: Array, begin: Array, end: Array) -> tuple[Array, Array]:
    """For each interval, where its fresh events start and stop. An interval of no length hears nothing."""
    middle, high = np.empty(len(low), np.int32), np.empty(len(low), np.int32)
    for interval in range(len(low)):
        start, finish = np.int64(low[interval]), np.int64(stop[interval])
        if start >= finish or begin[interval] >= end[interval]:
            finish = start
        else:
            if time[finish - 1] >= end[interval]:
                finish = first_at_least(time, start, finish, end[interval])
            if time[start] < begin[interval]:
                start = first_at_least(time, start, finish, begin[interval])
        middle[interval], high[interval] = start, finish
    return middle, high


@compiled
def _taps(
    time: Array, first: Array, low: Array, high: Array, at: Array, until: Array, slot: Array, skipped: Array
) -> tuple[Array, ...]:
    """A tap at the last place of each range, and a negative one before its first."""
    size = 0
    for interval in range(len(low)):
        if low[interval] < high[interval] and not (len(skipped) and skipped[interval]):
            size += 1 + (low[interval] > first[interval])
    place, slots, sign = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size, np.int8)
    elapsed, length = np.empty(size), np.empty(size if len(until) else 0)
    tap = 0
    for interval in range(len(low)):
        if low[interval] < high[interval] and not (len(skipped) and skipped[interval]):
            for negative in range(1 + (low[interval] > first[interval])):
                place[tap] = (low[interval] if negative else high[interval]) - 1
                slots[tap], sign[tap], elapsed[tap] = slot[interval], 1 - 2 * negative, at[interval] - time[place[tap]]
                if len(until):
                    length[tap] = until[interval] - at[interval]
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
    for interval in range(len(low)):
        change[low[interval]] += 1
        change[high[interval]] -= 1
    for place in range(1, places):
        change[place] += change[place - 1]
    return change[:places]
