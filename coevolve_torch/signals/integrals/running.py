"""Integrals up to many times at once, from the steps that an intensity takes."""

import numpy as np
from torch import Tensor

from coevolve_torch.signals.decayed_counts import DecayedCounts, slice_values
from coevolve_torch.signals.integrals.intervals import HeardIntervals
from coevolve_torch.signals.integrals.ranges import split_ranges
from coevolve_torch.signals.scan import faded, integrated, previous, scan
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.segments import gather, segment_sum

Jumps = list[tuple[Array, Tensor]]  # times, and the steps (n, K) that the weighted signal takes there


def jumps_of(heard: HeardIntervals, counts: DecayedCounts, weights: Tensor, until: float) -> Jumps:
    """An interval raises the intensity as it begins and at each event in it, and lowers it as it ends."""
    streams, device = heard.streams, weights.device
    middle, high = split_ranges(streams.time, heard.low, heard.stop, heard.begin, heard.end)
    live = np.flatnonzero(high > heard.low)
    first, low, middle, high, begin, end = (
        x[live] for x in (heard.first, heard.low, middle, high, heard.begin, heard.end)
    )
    arrivals, factor = counts.arrivals(streams), weights.new_full((len(live), weights.shape[1]), heard.sign)
    arrivals = weights.new_ones(()) if arrivals is None else arrivals
    if heard.by_event:
        arrivals = arrivals * gather(weights, on_device(heard.slot, device))
    else:
        factor = factor * gather(weights, on_device(heard.slot[live], device))
    level = counts.carried(streams, arrivals) if heard.by_event else counts.after(streams)
    opens, closes = (segment_sum(factor, on_device(edge, device), len(level) + 1) for edge in (middle, high))
    jumps = [(streams.time, (opens - closes).cumsum(0)[:-1] * arrivals)]
    for sign, at, stop in ((1, begin, middle), (-1, end, high)):
        rows = np.flatnonzero((stop > low) & (at < until))
        value = slice_values(level, streams.time, first[rows], low[rows], stop[rows], at[rows], counts.decays)
        jumps.append((at[rows], sign * value * gather(factor, on_device(rows, device))))
    return jumps


def integrate_jumps(jumps: Jumps, decays: Tensor, times: Array) -> Array:
    """Σ step · ∫ exp(-ω τ) dτ from each jump to each later time."""
    device = decays.device
    level, spent = decays.new_zeros(2, len(times), len(decays))
    for at, steps in jumps:
        following = np.minimum(np.searchsorted(times, at), len(times) - 1)
        wait, slot = on_device(np.maximum(times[following] - at, 0), device), on_device(following, device)
        level = level + segment_sum(steps * faded(wait, decays), slot, len(times))
        spent = spent + segment_sum(steps * integrated(wait, decays), slot, len(times))
    gaps = on_device(np.diff(times, prepend=times[0]), device)
    carried = previous(scan(faded(gaps, decays), level)) * integrated(gaps, decays)
    return (spent + carried).sum(1).cumsum(0).cpu().numpy()


def covering_heights(begin: Array, end: Array, height: Array, grid: Array) -> Array:
    """The sum of the heights of the intervals that cover each cell of a grid that holds their ends."""
    opens, closes = (np.bincount(np.searchsorted(grid, edge), height, len(grid)) for edge in (begin, end))
    return np.cumsum(opens - closes)


def running_area(grid: Array, height: Array, times: Array) -> Array:
    return np.interp(times, grid, np.append(0, np.cumsum(height[:-1] * np.diff(grid))))
