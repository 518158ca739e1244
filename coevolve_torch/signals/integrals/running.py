"""Integrals up to many times at once, from the jumps that an intensity makes."""

from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor

from coevolve_torch.signals.fading.decayed_counts import DecayedCounts, slice_values
from coevolve_torch.signals.fading.scan import faded, integrated, previous, product, scan
from coevolve_torch.signals.integrals.intervals import HeardIntervals
from coevolve_torch.signals.integrals.ranges import split_ranges
from coevolve_torch.support.devices import running_sum
from coevolve_torch.support.indexing import interpolate, offsets_of, rows_where, search, take
from coevolve_torch.support.segments import gather, segment_sum


class Jumps(NamedTuple):
    """At each `time` (n,) the weighted signal changes by `size` (n, K), which then fades."""

    time: Tensor
    size: Tensor


def jumps_of(heard: HeardIntervals, counts: DecayedCounts, weights: Tensor, until: Tensor) -> list[Jumps]:
    """An interval raises the intensity as it begins and at each event in it, and lowers it as it ends."""
    streams = heard.streams
    middle, high = split_ranges(streams.time, heard.low, heard.stop, heard.begin, heard.end)
    live = rows_where(high > heard.low)
    first, low, middle, high = (take(column, live) for column in (heard.first, heard.low, middle, high))

    arrivals = counts.arrivals(streams)
    if arrivals is None:
        arrivals = weights.new_ones(())
    factor = weights.new_full((len(live), weights.shape[1]), heard.sign)
    if heard.by_event:
        arrivals = arrivals * gather(weights, heard.slot)
    else:
        factor = factor * gather(weights, take(heard.slot, live))

    places = len(streams.time)
    listeners = segment_sum(factor, middle, places + 1).sub_(segment_sum(factor, high, places + 1))
    jumps = [Jumps(streams.time, running_sum(listeners)[:-1].mul_(arrivals))]
    del listeners
    level = None  # most intervals begin before their events, and last, so it is seldom needed
    for sign, time, stop in ((1, take(heard.begin, live), middle), (-1, take(heard.end, live), high)):
        rows = rows_where((stop > low) & (time < until))
        if not len(rows):
            continue
        if level is None:
            level = counts.carried(streams, arrivals) if heard.by_event else counts.after(streams)
        now = take(time, rows)
        ranges = (take(first, rows), take(low, rows), take(stop, rows))
        value = slice_values(level, streams.time, *ranges, now, counts.decays)
        jumps.append(Jumps(now, sign * value * gather(factor, rows)))
    return jumps


def integrate_jumps(jumps: Iterable[Jumps], decays: Tensor, times: Tensor) -> Tensor:
    """Σ size · ∫ exp(-ω τ) dτ from each jump to each later one of the sorted times."""
    arrived, spent = decays.new_zeros(2, len(times), len(decays))
    for time, size in jumps:
        following = search(times, time).clamp_(max=len(times) - 1)
        wait = take(times, following).sub_(time).clamp_(min=0)
        arrived = arrived + segment_sum(product(faded(wait, decays), size), following, len(times))
        spent = spent + segment_sum(product(integrated(wait, decays), size), following, len(times))
    waits = times.diff(prepend=times[:1])
    carried = previous(scan(faded(waits, decays), arrived)) * integrated(waits, decays)
    return running_sum((spent + carried).sum(1))


def covering_heights(begin: Tensor, end: Tensor, height: Tensor, grid: Tensor) -> Tensor:
    """The sum of the heights of the intervals that cover each cell of a grid that holds their ends."""
    opening = segment_sum(height, search(grid, begin), len(grid))
    closing = segment_sum(height, search(grid, end), len(grid))
    return running_sum(opening - closing)


def running_area(grid: Tensor, height: Tensor, times: Tensor) -> Tensor:
    """The area up to each time under a step function, which has each `height` from its point of the grid on."""
    return interpolate(times, grid, offsets_of(height[:-1] * grid.diff()))
