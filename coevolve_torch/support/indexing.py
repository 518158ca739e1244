"""Grouping, searching and expanding ranges in tensors, on any device.

Each function is written in torch. Where the CPU has a much quicker way, `on_the_cpu` names it, and both give the same
integers.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from functools import wraps
from itertools import pairwise
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.support import arrays
from coevolve_torch.support.arrays import HALF_KEY_BITS, HALF_KEY_MASK
from coevolve_torch.support.devices import on_device, on_host, running_sum
from coevolve_torch.support.errors import check_choice
from coevolve_torch.support.threads import Item, Mapped, in_torchs_threads

Function = TypeVar("Function", bound=Callable[..., Any])
CPU = torch.device("cpu")


def is_compiled(device: torch.device) -> bool:
    """Whether indices on this device are built by compiled code. COEVOLVE_PLAN=torch turns that off on the CPU."""
    return device.type == "cpu" and plan_setting() != "torch"


def plan_setting() -> str:
    """The environment variable COEVOLVE_PLAN: "compiled" keeps every plan's indices on the CPU."""
    wanted = os.environ.get("COEVOLVE_PLAN", "auto")
    check_choice("COEVOLVE_PLAN", wanted, ("auto", "compiled", "torch"))
    return wanted


def on_the_cpu(quicker: Callable[..., Any]) -> Callable[[Function], Function]:
    """Let a function of NumPy's arrays stand in for one of tensors, on the same memory. Its first argument decides."""

    def decorate(portable: Function) -> Function:
        @wraps(portable)
        def either(*arguments: Any) -> Any:
            if is_compiled(arguments[0].device):
                return as_tensors(quicker(*map(as_arrays, arguments)), CPU)
            return portable(*arguments)

        return cast(Function, either)

    return decorate


def on_all_cores(device: torch.device, work: Callable[[Item], Mapped], items: Iterable[Item]) -> list[Mapped]:
    """Map in order: on threads where the work is compiled code, and else in turn."""
    return in_torchs_threads(work, items) if is_compiled(device) else list(map(work, items))


def as_arrays(value: Any) -> Any:
    """A tensor, or those in a tuple, as NumPy's arrays."""
    if isinstance(value, Tensor):
        return on_host(value)
    return _rebuilt(value, map(as_arrays, value)) if isinstance(value, tuple) else value


def as_tensors(value: Any, device: torch.device) -> Any:
    """An array, or those in a tuple, as tensors."""
    if isinstance(value, np.ndarray):
        return on_device(value, device)
    if isinstance(value, tuple):
        return _rebuilt(value, (as_tensors(part, device) for part in value))
    return value


def _rebuilt(original: tuple[Any, ...], parts: Iterator[Any]) -> Any:
    is_named = type(original) is not tuple
    return type(original)(*parts) if is_named else tuple(parts)


def numbers(count: int, device: torch.device) -> Tensor:
    """0, 1, … up to the count, as int32."""
    return torch.arange(count, dtype=torch.int32, device=device)


@on_the_cpu(arrays.take)
def take(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]` in one dimension, for indices from 0 up."""
    return values.index_select(0, index)


@on_the_cpu(arrays.rows_where)
def rows_where(flags: Tensor) -> Tensor:
    """The positions of the true flags, as int32."""
    return flags.nonzero()[:, 0].int()


def count_by(key: Tensor, groups: int) -> Tensor:
    """How often each key occurs. Unlike `bincount` it does not wait for the device to find the largest."""
    return key.new_zeros(groups, dtype=torch.int64).index_add_(0, key, torch.ones_like(key, dtype=torch.int64))


def offsets_of(sizes: Tensor) -> Tensor:
    """Where runs of these sizes start, and where the last one stops."""
    return torch.nn.functional.pad(running_sum(sizes), (1, 0))


@on_the_cpu(arrays.group_offsets)
def group_offsets(key: Tensor, groups: int) -> Tensor:
    """Where each group starts once sorted by key, shape (groups + 1,)."""
    return offsets_of(count_by(key, groups))


@on_the_cpu(arrays.group_by)
def group_by(key: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    """A stable sort: the order, and the offsets of the groups in it."""
    return key.argsort(stable=True).int(), group_offsets(key, groups)


@on_the_cpu(lambda offsets: np.repeat(np.arange(len(offsets) - 1, dtype=np.int32), np.diff(offsets)))
def groups_of(offsets: Tensor) -> Tensor:
    """The inverse of `group_offsets`: the group of each sorted row."""
    return torch.repeat_interleave(offsets.diff()).int()


@on_the_cpu(arrays.order_by_pair)
def order_by_pair(major: Tensor, minor: Tensor, groups: int) -> Tensor:
    """The stable order by (major, minor)."""
    return pair_key(major, minor).argsort(stable=True).int()


@on_the_cpu(np.sort)
def sort(values: Tensor) -> Tensor:
    return values.sort().values


def distinct(values: Tensor) -> Tensor:
    """Sorted distinct values."""
    ordered = sort(values)
    return take(ordered, rows_where(run_starts(ordered)))


def run_starts(*columns: Tensor) -> Tensor:
    """Flag each row that differs from the one before it."""
    starts = torch.zeros_like(columns[0], dtype=torch.bool)
    starts[:1].fill_(True)
    for column in columns:
        starts[1:] |= column[1:] != column[:-1]
    return starts


@on_the_cpu(np.searchsorted)
def search(values: Tensor, wanted: Tensor, side: str = "left") -> Tensor:
    """How many of the sorted values are below each wanted one; on the "right" side, not above it."""
    return torch.searchsorted(values.contiguous(), wanted.contiguous(), side=side)


@on_the_cpu(arrays.search_ranges)
def search_ranges(values: Tensor, low: Tensor, high: Tensor, wanted: Tensor) -> Tensor:
    """For each range [low, high) of sorted `values`, its first index that holds `wanted` or more; else `high`."""
    found = low.int()
    high = high.int()
    longest = int((high - found).max()) if len(found) else 0
    for bit in reversed(range(max(longest, 0).bit_length())):
        trial = found + (high - found).clamp(max=1 << bit)
        is_below = take(values, (trial - 1).clamp(min=0)) < wanted
        found = torch.where(is_below, trial, found)
    return found


@on_the_cpu(arrays.expand_ranges)
def expand_ranges(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """For every member of every range [low, high): the range's number, and the member."""
    sizes = (high - low).long()
    which = torch.repeat_interleave(sizes)
    shift = low - (sizes.cumsum(0) - sizes)
    return which, torch.arange(len(which), device=low.device) + take(shift, which)


def bounded_runs(work: Tensor, most: int) -> Iterator[slice]:
    """Cut items into runs, each with about `most` work at the most, but for its last item."""
    done_before = work.cumsum(0) - work
    starts = rows_where(run_starts(done_before // most)).tolist()
    return (slice(start, stop) for start, stop in pairwise([*starts, len(work)]))


def pair_key(major: Tensor, minor: Tensor) -> Tensor:
    """One int64 for each pair of non-negative int32, in the pairs' order."""
    return (major.long() << HALF_KEY_BITS) | minor


def split_key(key: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `pair_key`."""
    return (key >> HALF_KEY_BITS).int(), (key & HALF_KEY_MASK).int()


def position_in(sorted_keys: Tensor, wanted: Tensor) -> Tensor:
    """Where each wanted key is, or -1."""
    if not len(sorted_keys):
        return torch.full_like(wanted, -1, dtype=torch.int64)
    found = search(sorted_keys, wanted).clamp(max=len(sorted_keys) - 1)
    return torch.where(take(sorted_keys, found) == wanted, found, -1)


@on_the_cpu(np.interp)
def interpolate(at: Tensor, grid: Tensor, heights: Tensor) -> Tensor:
    """The straight lines through (grid, heights), level beyond both ends."""
    at = at.clamp(grid[0], grid[-1])
    cell = search(grid, at, "right") - 1
    slopes = torch.nn.functional.pad(heights.diff() / grid.diff(), (0, 1))
    return take(slopes, cell) * (at - take(grid, cell)) + take(heights, cell)
