"""Ranges of places in streams: where they split in time, the taps that read them, and how many cover each place."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.support.arrays import Array, first_at_least
from coevolve_torch.support.compiled import kernel
from coevolve_torch.support.indexing import count_by, on_the_cpu, rows_where, search_ranges, take


def _split_compiled(time: Array, low: Array, stop: Array, begin: Array, end: Array) -> tuple[Array, Array]:
    middle = np.empty(len(low), np.int32)
    high = np.empty(len(low), np.int32)
    _split(time, low, stop, begin, end, middle, high)
    return middle, high


@kernel
def _split(time: Array, low: Array, stop: Array, begin: Array, end: Array, middle: Array, high: Array) -> None:
    for interval in range(len(low)):
        start = np.int64(low[interval])
        finish = np.int64(stop[interval])
        if start >= finish or begin[interval] >= end[interval]:
            finish = start
        else:
            if time[finish - 1] >= end[interval]:
                finish = first_at_least(time, start, finish, end[interval])
            if begin[interval] > 0 and time[start] < begin[interval]:  # no time is negative, and the read may miss
                start = first_at_least(time, start, finish, begin[interval])
        middle[interval] = start
        high[interval] = finish


@on_the_cpu(_split_compiled)
def split_ranges(time: Tensor, low: Tensor, stop: Tensor, begin: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """For each interval, where its fresh events start and stop. An interval of no length hears nothing."""
    stop = torch.where((low < stop) & (begin < end), stop, low)
    high = search_ranges(time, low, stop, end)
    return search_ranges(time, low, high, begin), high


class TapPlaces(NamedTuple):
    interval: Tensor
    place: Tensor
    sign: Tensor


def tap_places(first: Tensor, low: Tensor, high: Tensor, chosen: Tensor) -> TapPlaces:
    """For the chosen ranges, a tap at the last place of each, and a negative one before its first."""
    whole = rows_where(chosen)
    cut = take(whole, rows_where(take(low, whole) > take(first, whole)))
    sign = low.new_ones(len(whole) + len(cut), dtype=torch.int8)
    sign[len(whole) :].fill_(-1)
    place = torch.cat([take(high, whole), take(low, cut)]).sub_(1)
    return TapPlaces(torch.cat([whole, cut]), place, sign)


def _lengths_compiled(slot: Array, low: Array, high: Array, size: int) -> Array:
    sums = np.zeros(size, np.int64)
    _add_lengths(slot, low, high, sums)
    return sums


@kernel
def _add_lengths(slot: Array, low: Array, high: Array, sums: Array) -> None:
    for at in range(len(slot)):
        sums[np.uint64(slot[at])] += high[at] - low[at]


@on_the_cpu(_lengths_compiled)
def lengths_by_slot(slot: Tensor, low: Tensor, high: Tensor, size: int) -> Tensor:
    """The summed lengths of each slot's ranges."""
    return slot.new_zeros(size, dtype=torch.int64).index_add_(0, slot, (high - low).long())


def _coverage_compiled(low: Array, high: Array, places: int) -> Array:
    change = np.zeros(places + 1, np.int32)
    _cover(low, high, change)
    return change[:places]


@kernel
def _cover(low: Array, high: Array, change: Array) -> None:
    for interval in range(len(low)):
        change[np.uint64(low[interval])] += 1
        change[np.uint64(high[interval])] -= 1
    for place in range(1, len(change)):
        change[place] += change[place - 1]


@on_the_cpu(_coverage_compiled)
def coverage(low: Tensor, high: Tensor, places: int) -> Tensor:
    """How many of the ranges hold each place."""
    change = count_by(low, places + 1) - count_by(high, places + 1)
    return change.cumsum(0)[:places].int()
