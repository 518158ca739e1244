"""Ranges of places in streams: where they split in time, the taps that read them, and how many cover each place."""

from typing import NamedTuple

import numpy as np

from coevolve_torch.support.arrays import Array, first_at_least, is_host, search_ranges, take
from coevolve_torch.support.compiled import kernel


def split_ranges(time: Array, low: Array, stop: Array, begin: Array, end: Array) -> tuple[Array, Array]:
    """For each interval, where its fresh events start and stop. An interval of no length hears nothing."""
    if is_host(time):
        middle, high = np.empty(len(low), np.int32), np.empty(len(low), np.int32)
        _split_ranges(time, low, stop, begin, end, middle, high)
        return middle, high
    high = search_ranges(time, low, np.where((low < stop) & (begin < end), stop, low), end)
    return search_ranges(time, low, high, begin), high


@kernel
def _split_ranges(time: Array, low: Array, stop: Array, begin: Array, end: Array, middle: Array, high: Array) -> None:
    for interval in range(len(low)):
        start, finish = np.int64(low[interval]), np.int64(stop[interval])
        if start >= finish or begin[interval] >= end[interval]:
            finish = start
        else:
            if time[finish - 1] >= end[interval]:
                finish = first_at_least(time, start, finish, end[interval])
            if begin[interval] > 0 and time[start] < begin[interval]:  # no time is negative, and the read may miss
                start = first_at_least(time, start, finish, begin[interval])
        middle[interval], high[interval] = start, finish


class TapPlaces(NamedTuple):
    interval: Array
    place: Array
    sign: Array


def tap_places(first: Array, low: Array, high: Array, chosen: Array) -> TapPlaces:
    """For the chosen ranges, a tap at the last place of each, and a negative one before its first."""
    whole = np.flatnonzero(chosen)
    cut = whole[take(low, whole) > take(first, whole)]
    sign = np.ones(len(whole) + len(cut), np.int8, like=low)
    sign[len(whole) :] = -1
    return TapPlaces(np.concatenate([whole, cut]), np.concatenate([take(high, whole), take(low, cut)]) - 1, sign)


def lengths_by_slot(slot: Array, low: Array, high: Array, size: int) -> Array:
    sums = np.zeros(size, np.int64, like=slot)
    if is_host(slot):
        _add_lengths(slot, low, high, sums)
    else:
        np.add.at(sums, slot, high - low)
    return sums


@kernel
def _add_lengths(slot: Array, low: Array, high: Array, sums: Array) -> None:
    for at in range(len(slot)):
        sums[np.uint64(slot[at])] += high[at] - low[at]


def coverage(low: Array, high: Array, places: int) -> Array:
    """How many of the ranges hold each place."""
    if not is_host(low):
        change = np.bincount(low, minlength=places + 1) - np.bincount(high, minlength=places + 1)
        return np.cumsum(change)[:places].astype(np.int32)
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
