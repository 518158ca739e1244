"""The integral of a decayed signal over all pairs at risk, for each of a term's weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.decayed_counts import DecayedCounts
from coevolve_torch.signals.integrals.intervals import DIRECT, EXPIRED, TOTAL, HeardIntervals
from coevolve_torch.signals.integrals.observed import Observed
from coevolve_torch.signals.integrals.ranges import TapPlaces, coverage, lengths_by_slot, split_ranges, tap_places
from coevolve_torch.signals.scan import faded, product
from coevolve_torch.support.arrays import Array, take
from coevolve_torch.support.devices import empty, on_device
from coevolve_torch.support.segments import gather, gathered_sum, segment_sum
from coevolve_torch.trace.trace import Trace

_SMALLEST_MASS = 1e-130


class Taps(NamedTuple):
    """Signed readings of a stream up to `place`, `elapsed` after that event, and their integrals over `observed`."""

    place: Tensor
    slot: Tensor
    sign: Tensor
    elapsed: Tensor
    observed: Observed


class Integral:
    """One set of heard intervals, reduced to taps.

    An interval integrates the events that arrive during it (fresh), and what is left of earlier ones (carried). Each
    range of events is a difference of two prefixes of the stream. Most intervals last to the window's end, and their
    fresh events are simply the rest of the stream.
    """

    def __init__(self, heard: HeardIntervals, size: int, trace: Trace, device: torch.device) -> None:
        self.role, self.sign, self.streams, self.size = heard.role, heard.sign, heard.streams, size
        self.by_event, self.trace, self.device, time = heard.by_event, trace, device, heard.streams.time
        middle, high = split_ranges(time, heard.low, heard.stop, heard.begin, heard.end)
        lasting, arrives = heard.end >= trace.bounds[1], middle < high
        self.fresh = self._taps(heard, tap_places(heard.first, middle, high, arrives & ~lasting), True)
        self.carried = self._taps(heard, tap_places(heard.first, heard.low, middle, heard.low < middle), False)
        self.remaining = Observed(trace, lambda: time, lambda: trace.bounds[1] - time, device)
        self.steps = None  # without gaps, all integrals of a stream share theirs
        if len(trace.gap_bounds) and self.fresh:
            steps = heard.streams.steps()
            self.steps = Observed(trace, lambda: time - steps, steps, device)
        if self.by_event:
            arriving = coverage(middle, high, len(time))
            reached = arriving + coverage(heard.low, middle, len(time)) if self.carried else arriving
            to_the_end = coverage(middle, np.where(lasting, high, middle), len(time)) if self.fresh else arriving
            self.slot, self.to_the_end = on_device(heard.slot, device), on_device(to_the_end, device)
            if self.fresh:  # the net number of fresh taps beyond each place, in its stream
                tapped = segment_sum(self.fresh.sign.int(), self.fresh.place, len(time))
                self.passing = on_device(arriving - to_the_end, device) - tapped
            nothing = np.zeros_like(arriving)
            ranges = [(nothing, arriving), (nothing, reached)]
        else:
            chosen = np.flatnonzero(arrives & lasting)
            self.place, self.slot = (on_device(take(column, chosen), device) for column in (middle, heard.slot))
            ranges = [(middle, high), (heard.low, high)]
        # How many (event, listener) meetings each slot has: exact, where the floating-point sums may cancel.
        self.meetings = [lengths_by_slot(heard.slot, *ends, size) for ends in ranges[: 1 + bool(self.carried)]]

    def _taps(self, heard: HeardIntervals, found: TapPlaces, fresh: bool) -> Taps | None:
        if not len(found.place):
            return None
        time, end = take(self.streams.time, found.place), take(heard.end, found.interval)
        begin = time if fresh else take(heard.begin, found.interval)
        slot = found.place if self.by_event else take(heard.slot, found.interval)
        place, slots, sign, elapsed = (on_device(x, self.device) for x in (found.place, slot, found.sign, begin - time))
        return Taps(place, slots, sign, elapsed, Observed(self.trace, lambda: begin, end - begin, self.device))

    def __call__(self, counts: DecayedCounts) -> Tensor:
        """Shape (slots, K)."""
        return self._by_event(counts) if self.by_event else self._by_interval(counts)

    def _by_interval(self, counts: DecayedCounts) -> Tensor:
        decays, parts = counts.decays, list[Tensor]()
        if len(self.place):
            parts.append(gathered_sum(counts.onward(self.streams, self.remaining), self.place, self.slot, self.size))
        if fresh := self.fresh:
            since = gather(counts.after(self.streams), fresh.place) * fresh.observed(decays)
            prefixes = gather(counts.spent(self.streams, self.steps), fresh.place) + since
            parts.append(segment_sum(prefixes * fresh.sign[:, None], fresh.slot, self.size))
        if carried := self.carried:
            left = product(_carry(carried, decays), gather(counts.after(self.streams), carried.place))
            parts.append(segment_sum(left, carried.slot, self.size))
        return sum(parts[1:], parts[0])

    def _by_event(self, counts: DecayedCounts) -> Tensor:
        """The transpose of `_by_interval`. Intervals that last to the window's end need only be counted."""
        decays, places, inflows = counts.decays, len(self.slot), list[Tensor]()
        mass = product(self.remaining(decays), self.to_the_end[:, None])
        if carried := self.carried:
            inflows.append(segment_sum(_carry(carried, decays), carried.place, places))
        if fresh := self.fresh:
            between = (counts.between(self.streams) if self.steps is None else self.steps(decays)).roll(-1, 0)
            tapped = segment_sum(fresh.observed(decays) * fresh.sign[:, None], fresh.place, places)
            inflows.append(tapped + self.passing[:, None] * between)
        if inflows:
            mass = mass + counts.carried(self.streams, sum(inflows[1:], inflows[0]), reverse=True)
        if (arrivals := counts.arrivals(self.streams)) is not None:
            mass = mass * arrivals
        return segment_sum(mass, self.slot, self.size)


def _carry(taps: Taps, decays: Tensor) -> Tensor:
    return product(product(faded(taps.elapsed, decays), taps.observed(decays)), taps.sign[:, None])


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
        arriving, heard, taken = (np.zeros(size, np.int64, like=trace.kind) for _ in range(3))
        for part in parts:
            if part.role not in (DIRECT, EXPIRED):
                arriving += part.sign * part.meetings[0]
            if part.role != DIRECT:
                (heard if part.role == TOTAL else taken)[:] += part.meetings[-1]
        netted = heard > 0
        doubtful = netted & (arriving <= 0) & (taken > 0)
        if doubtful.any() and (listed := directly(doubtful)) is not None:
            parts.append(Integral(listed, size, trace, device))
            netted &= ~doubtful
        self.parts = [part for part in parts if part.meetings[-1].any()]
        self.netted = on_device(netted, device)[:, None]
        for part in parts:
            part.meetings = []

    def __call__(self, counts: DecayedCounts) -> Tensor:
        """Shape (slots, K)."""
        mass = empty(len(self.netted), len(counts.decays), device=counts.decays.device).zero_()
        if netted := [part for part in self.parts if part.role != DIRECT]:
            for part in netted:
                mass.add_(part(counts), alpha=part.sign)
            mass = mass.clamp_(min=_SMALLEST_MASS).mul_(self.netted)
        for part in self.parts:
            if part.role == DIRECT:
                mass = mass.add_(part(counts).clamp(min=0).masked_fill_(self.netted, 0.0))
        return mass
