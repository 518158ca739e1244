"""Integer array tools: grouping, searching and expanding ranges."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from coevolve_torch.support.compiled import compiled, lean

Array = NDArray[Any]


@compiled
def group_offsets(key: Array, groups: int) -> Array:
    """Where each group starts once sorted by key, shape (groups + 1,)."""
    offsets = np.zeros(groups + 1, np.int64)
    for value in key:
        offsets[value + 1] += 1
    return np.cumsum(offsets)


@compiled
def group_by(key: Array, groups: int) -> tuple[Array, Array]:
    """A stable counting sort: the order, and the offsets of the groups in it."""
    offsets = group_offsets(key, groups)
    cursor = offsets[:-1].copy()
    order = np.empty(len(key), np.int32)
    for index in range(len(key)):
        order[cursor[key[index]]] = index
        cursor[key[index]] += 1
    return order, offsets


def order_by_pair(major: Array, minor: Array, groups: int) -> Array:
    """The stable order by (major, minor)."""
    by_minor, _ = group_by(minor, groups)
    return by_minor[group_by(major[by_minor], groups)[0]]


@lean
def first_at_least(values: Array, low: int, high: int, wanted: float) -> int:
    """The first index in [low, high) of sorted `values` that holds `wanted` or more; else `high`."""
    size = high - low
    while size > 1:  # with no branch on the values, which would be mispredicted half the time
        half = size >> 1
        low += half * (values[np.uint64(low + half - 1)] < wanted)
        size -= half
    return low + (size > 0 and values[np.uint64(low)] < wanted)


@compiled
def search_ranges(values: Array, low: Array, high: Array, wanted: Array) -> Array:
    """`first_at_least` for many ranges."""
    found = np.empty(len(low), np.int32)
    for index in range(len(low)):
        found[index] = first_at_least(values, np.int64(low[index]), np.int64(high[index]), wanted[index])
    return found


@compiled
def doubled(values: Array) -> Array:
    """A copy with twice the rows, the new ones unset."""
    return np.concatenate((values, np.empty_like(values)))


def expand_ranges(low: Array, high: Array) -> tuple[Array, Array]:
    """For every member of every range [low, high): the range's number, and the member."""
    sizes = (high - low).astype(np.int64)
    which = np.repeat(np.arange(len(sizes)), sizes)
    return which, np.arange(len(which)) + (low - np.cumsum(sizes) + sizes)[which]


def pair_key(major: Array, minor: Array) -> Array:
    """One int64 for each pair of non-negative int32, in the pairs' order."""
    return (np.asarray(major, np.int64) << 32) | minor


def split_key(key: Array) -> tuple[Array, Array]:
    return (key >> 32).astype(np.int32), (key & 0xFFFFFFFF).astype(np.int32)


def position_in(sorted_keys: Array, wanted: Array) -> Array:
    """Where each wanted key is, or -1."""
    if not len(sorted_keys):
        return np.full(len(wanted), -1)
    found = np.minimum(np.searchsorted(sorted_keys, wanted), len(sorted_keys) - 1)
    return np.where(sorted_keys[found] == wanted, found, -1)


def run_starts(*columns: Array) -> Array:
    """Flag each row that differs from the one before it."""
    starts = np.zeros(len(columns[0]), bool)
    starts[:1] = True
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return starts


def distinct(values: Array) -> Array:
    """Sorted distinct values; sorting beats the hashing in np.unique on large integer arrays."""
    ordered = np.sort(values)
    return ordered[run_starts(ordered)]
