"""The integral of a decayed signal over all pairs at risk, for each of a term's weights."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.signals.fading.decayed_counts import DecayedCounts
from coevolve_torch.signals.fading.scan import faded, product
from coevolve_torch.signals.integrals.intervals import DIRECT, EXPIRED, TOTAL, HeardIntervals
from coevolve_torch.signals.integrals.observed import Observed
from coevolve_torch.signals.integrals.ranges import TapPlaces, coverage, lengths_by_slot, split_ranges, tap_places
from coevolve_torch.signals.streams import Index
from coevolve_torch.support.devices import empty
from coevolve_torch.support.indexing import rows_where, take
from coevolve_torch.support.segments import gather, gathered_sum, segment_sum
from coevolve_torch.trace.trace import Trace

_SMALLEST_MASS = 1e-130  # of a weight whose signal does occur, however its sums round


class Taps(NamedTuple):
    """Signed readings of a stream up to `place`, `elapsed` after that event, and their integrals over `observed`."""

    place: Tensor
    slot: Tensor
    sign: Tensor
    elapsed: Tensor
    observed: Observed

    def carry(self, decays: Tensor) -> Tensor:
        """What each tap adds for a level of 1 at its place."""
        integral = product(faded(self.elapsed, decays), self.observed(decays))
        return product(integral, self.sign[:, None])


class Meetings(NamedTuple):
    """How many (event, listener) meetings each slot has: exact, where the floating-point sums may cancel."""

    fresh: Tensor
    all: Tensor


class Integral:
    """One set of heard intervals, reduced to taps.

    An interval integrates the events that arrive during it (fresh), and what is left of earlier ones (carried). Each
    range of events is a difference of two prefixes of the stream. Most intervals last to the window's end, and their
    fresh events are simply the rest of the stream.
    """

    def __init__(self, heard: HeardIntervals, size: int, trace: Trace, device: torch.device) -> None:
        self.role = heard.role
        self.sign = heard.sign
        self.streams = heard.streams
        self.by_event = heard.by_event
        self.size = size
        time = heard.streams.time
        window_end = trace.bounds[1]

        middle, high = split_ranges(time, heard.low, heard.stop, heard.begin, heard.end)
        lasts = heard.end >= window_end
        has_fresh = middle < high
        fresh = tap_places(heard.first, middle, high, has_fresh & ~lasts)
        carried = tap_places(heard.first, heard.low, middle, heard.low < middle)
        self.fresh = _taps(heard, fresh, trace, device, from_the_event=True)
        self.carried = _taps(heard, carried, trace, device, from_the_event=False)
        self.remaining = Observed(trace, lambda: time, lambda: window_end - time, device)
        self.between = None  # without gaps, all integrals of a stream share theirs
        if len(trace.gap_bounds) and self.fresh:
            waits = heard.streams.waits()
            self.between = Observed(trace, lambda: time - waits, waits, device)

        if self.by_event:
            meetings = self._index_events(heard, middle, high, lasts, device)
        else:
            meetings = self._index_intervals(heard, middle, high, has_fresh & lasts, device)
        self.meetings: Meetings | None = meetings

    def _index_intervals(
        self, heard: HeardIntervals, middle: Tensor, high: Tensor, hears_the_rest: Tensor, device: torch.device
    ) -> Meetings:
        chosen = rows_where(hears_the_rest)
        self.place = take(middle, chosen).to(device)
        self.slot = take(heard.slot, chosen).to(device)
        fresh = lengths_by_slot(heard.slot, middle, high, self.size)
        return Meetings(fresh, lengths_by_slot(heard.slot, heard.low, high, self.size) if self.carried else fresh)

    def _index_events(
        self, heard: HeardIntervals, middle: Tensor, high: Tensor, lasts: Tensor, device: torch.device
    ) -> Meetings:
        places = len(self.streams.time)
        arriving = coverage(middle, high, places)
        to_the_end = coverage(middle, torch.where(lasts, high, middle), places) if self.fresh else arriving
        self.slot = heard.slot.to(device)
        self.to_the_end = to_the_end.to(device)
        if self.fresh:  # the net number of fresh taps beyond each place, in its stream
            tapped = segment_sum(self.fresh.sign.int(), self.fresh.place, places)
            self.passing = (arriving - to_the_end).to(device) - tapped
        none = torch.zeros_like(arriving)
        fresh = lengths_by_slot(heard.slot, none, arriving, self.size)
        if not self.carried:
            return Meetings(fresh, fresh)
        reached = arriving + coverage(heard.low, middle, places)
        return Meetings(fresh, lengths_by_slot(heard.slot, none, reached, self.size))

    def __call__(self, counts: DecayedCounts) -> Tensor:
        """Shape (slots, K)."""
        return self._by_event(counts) if self.by_event else self._by_interval(counts)

    def _by_interval(self, counts: DecayedCounts) -> Tensor:
        parts = []
        if len(self.place):
            onward = counts.onward(self.streams, self.remaining)
            parts.append(gathered_sum(onward, self.place, self.slot, self.size))
        if self.fresh:
            since_last = gather(counts.after(self.streams), self.fresh.place) * self.fresh.observed(counts.decays)
            prefixes = gather(counts.spent(self.streams, self.between), self.fresh.place) + since_last
            parts.append(segment_sum(prefixes * self.fresh.sign[:, None], self.fresh.slot, self.size))
        if self.carried:
            left = product(self.carried.carry(counts.decays), gather(counts.after(self.streams), self.carried.place))
            parts.append(segment_sum(left, self.carried.slot, self.size))
        return sum(parts[1:], parts[0])

    def _by_event(self, counts: DecayedCounts) -> Tensor:
        """The transpose of `_by_interval`. Intervals that last to the window's end need only be counted."""
        decays = counts.decays
        places = len(self.slot)
        mass = product(self.remaining(decays), self.to_the_end[:, None])
        inflows = []
        if self.carried:
            inflows.append(segment_sum(self.carried.carry(decays), self.carried.place, places))
        if self.fresh:
            between = counts.between(self.streams) if self.between is None else self.between(decays)
            tapped = segment_sum(self.fresh.observed(decays) * self.fresh.sign[:, None], self.fresh.place, places)
            inflows.append(tapped + self.passing[:, None] * between.roll(-1, 0))
        if inflows:
            mass = mass + counts.carried(self.streams, sum(inflows[1:], inflows[0]), reverse=True)
        arrivals = counts.arrivals(self.streams)
        if arrivals is not None:
            mass = mass * arrivals
        return segment_sum(mass, self.slot, self.size)


def _taps(
    heard: HeardIntervals, found: TapPlaces, trace: Trace, device: torch.device, from_the_event: bool
) -> Taps | None:
    """A fresh tap is integrated from its event, and a carried one from its interval's begin."""
    if not len(found.place):
        return None
    time = take(heard.streams.time, found.place)
    begin = time if from_the_event else take(heard.begin, found.interval)
    end = take(heard.end, found.interval)
    slot = found.place if heard.by_event else take(heard.slot, found.interval)
    return Taps(
        place=found.place.to(device),
        slot=slot.to(device),
        sign=found.sign.to(device),
        elapsed=(begin - time).to(device),
        observed=Observed(trace, lambda: begin, end - begin, device),
    )


class SignalMass:
    """Sums a term's integrals. Where a total less its blocked intervals could cancel, the pairs are summed directly."""

    def __init__(
        self,
        intervals: Iterable[HeardIntervals],
        directly: Callable[[Tensor], Iterable[HeardIntervals] | None],
        size: int,
        index: Index,
        device: torch.device,
    ) -> None:
        """`directly` lists the intervals of the flagged slots, if that is affordable."""
        parts = [Integral(heard, size, index.trace, device) for heard in intervals if len(heard.low)]
        netted, doubtful = _netted_slots(parts, size, index.device)
        listed = directly(doubtful) if doubtful.any() else None
        if listed is not None:
            parts += [Integral(heard, size, index.trace, device) for heard in listed]
            netted &= ~doubtful
        self.netted = netted.to(device)[:, None]
        self.parts = [part for part in parts if part.meetings and part.meetings.all.any()]
        for part in parts:
            part.meetings = None

    def __call__(self, counts: DecayedCounts) -> Tensor:
        """Shape (slots, K)."""
        mass = empty(len(self.netted), len(counts.decays), device=counts.decays.device).zero_()
        signed = [part for part in self.parts if part.role != DIRECT]
        if signed:
            for part in signed:
                mass.add_(part(counts), alpha=part.sign)
            mass = mass.clamp_(min=_SMALLEST_MASS).mul_(self.netted)
        for part in self.parts:
            if part.role == DIRECT:
                mass = mass.add_(part(counts).clamp(min=0).masked_fill_(self.netted, 0.0))
        return mass


def _netted_slots(parts: list[Integral], size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Flag the slots that have a total; and those of them whose fresh meetings are all taken off it again."""
    net_fresh, in_total, taken_off = torch.zeros(3, size, dtype=torch.int64, device=device)
    for part in parts:
        if part.role == DIRECT or part.meetings is None:
            continue
        if part.role != EXPIRED:
            net_fresh.add_(part.meetings.fresh, alpha=part.sign)
        (in_total if part.role == TOTAL else taken_off).add_(part.meetings.all)
    netted = in_total > 0
    return netted, netted & (net_fresh <= 0) & (taken_off > 0)
