"""A signal at given pairs and times."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.fading.decayed_counts import DecayedCounts
from coevolve_torch.signals.fading.scan import LOWEST_EXPONENT, exponents, faded, product
from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.streams import Index, Slices, Streams
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import kernel
from coevolve_torch.support.indexing import (
    distinct,
    expand_ranges,
    group_by,
    numbers,
    on_the_cpu,
    rows_where,
    run_starts,
    search,
    take,
)
from coevolve_torch.support.segments import gather, sorted_segment_sum
from coevolve_torch.support.threads import in_torchs_threads

_READINGS_IN_CACHE = 1 << 17  # taps times decays; a run of so many stays in a core's cache
_READINGS_ON_A_DEVICE = 1 << 23  # which wants few and large operations


class Rows(NamedTuple):
    """Entry e gives query `row[e]` the signals mantissa · exp(exponent), both (entries, K).

    They multiply the weights of `slot[e]`, from `column[e]` on. The exponent is kept apart so that a signal too small
    for a float still has a logarithm; a signal that does not decay has none.
    """

    row: Tensor
    slot: Tensor
    column: Tensor | None
    mantissa: Tensor
    exponent: Tensor | None = None

    def values(self, shift: Tensor | None = None) -> Tensor:
        """The signals, each divided by exp(shift) of its query."""
        exponent = self.exponent
        if shift is not None:
            own_shift = shift.index_select(0, self.row)[:, None]
            exponent = -own_shift if exponent is None else exponent - own_shift
        if exponent is None:
            return self.mantissa
        return self.mantissa * exponent.clamp(LOWEST_EXPONENT, -LOWEST_EXPONENT).exp()

    def spent(self) -> Tensor:
        """`values` without a shift, in the exponent's own memory. These rows must not be used again."""
        if self.exponent is None:
            return self.mantissa
        return self.exponent.clamp_(min=LOWEST_EXPONENT).exp_().mul_(self.mantissa)

    def weights(self, table: Tensor) -> Tensor:
        """Each entry's weights from a table (slots, columns); shape (entries, K)."""
        if self.column is None:
            return gather(table, self.slot)
        return gather(table.reshape(-1, 1), self.slot.long() * table.shape[1] + self.column)


class _EntryTaps(NamedTuple):
    """A tap reads its stream at `place`, fades for `elapsed` until its entry's latest event, and adds with its sign."""

    place: Tensor
    entry: Tensor
    sign: Tensor
    elapsed: Tensor


class _Run(NamedTuple):
    """Adjacent taps, which are all those of so many `entries`."""

    taps: slice
    first_entry: int
    entries: int


class SignalRows:
    """The indices behind the `Rows` of a decayed count, which depend on no parameter.

    A query's slices make one entry, or one each if paths have weights of their own. An entry is read at its latest
    event, `wait` before the query.
    """

    def __init__(
        self,
        index: Index,
        streams: Streams,
        slices: Slices,
        slots: WeightIndex,
        queries: Queries,
        device: torch.device,
        shares_counts: bool = True,
    ) -> None:
        """Unless it `shares_counts`, the streams serve these rows alone, and their counts are not kept."""
        self.streams = streams
        self.shares_counts = shares_counts
        self.taps: _EntryTaps | None = None  # if there are none, each entry is one reading, at its `place`
        self.subtracts = False
        self._known_runs: dict[int, list[_Run]] = {}
        via = None
        if slices.spell is None:  # a query hears one stream, from its start
            row = slices.query
            place = slices.high - 1
            latest = take(streams.time, place)
        else:
            opens_entry = torch.ones_like(slices.query, dtype=torch.bool) if slots.by_path else run_starts(slices.query)
            starts = rows_where(opens_entry)
            row = take(slices.query, starts)
            latest, taps = _list_taps(streams.time, starts, slices.low > slices.first, slices.low, slices.high)
            place = taps.place
            self.subtracts = len(place) > len(slices.query)
            if len(place) > len(row):
                self.taps = _EntryTaps(*(column.to(device) for column in taps))
            if slots.by_path:
                via = take(index.columns.network.spells.source, take(slices.spell, starts))

        time = take(queries.time, row)
        slot = slots.at(take(slots.owner(queries.user, queries.source), row), time)
        if len(slots.keys):
            slot = slots.override(slot, take(queries.user, row), take(queries.source, row), via)
        self.row = row.to(device)
        self.slot = slot.to(device)
        self.wait = time.sub_(latest).to(device)
        self.place = place.to(device) if self.taps is None else self.taps.place

    def __call__(self, counts: DecayedCounts | None) -> Rows:
        """One column for each of the decays."""
        assert counts is not None
        return Rows(self.row, self.slot, None, self.mantissa(counts), exponents(self.wait, counts.decays))

    def mantissa(self, counts: DecayedCounts) -> Tensor:
        """Each entry's signals at its latest event."""
        level = counts.after(self.streams) if self.shares_counts else counts.carried(self.streams, None)
        return gather(level, self.place) if self.taps is None else self._tapped(self.taps, level, counts.decays)

    def _tapped(self, taps: _EntryTaps, level: Tensor, decays: Tensor) -> Tensor:
        """Each entry's sum of readings. There can be a hundred taps for each, so they are read in runs."""
        has_gradient = torch.is_grad_enabled() and decays.requires_grad  # which holds on to every run anyway
        at_once = len(taps.place) if has_gradient else _readings_at_once(level.device) // len(decays)
        runs = self._runs(taps, max(at_once, 1))

        def read(run: _Run) -> Tensor:
            some = _EntryTaps(*(column[run.taps] for column in taps))
            with torch.set_grad_enabled(has_gradient):  # a thread starts with it on
                readings = product(gather(level, some.place), faded(some.elapsed, decays))
                if self.subtracts:
                    readings = product(readings, some.sign[:, None])
                return sorted_segment_sum(readings, some.entry - run.first_entry, run.entries)

        parts = in_torchs_threads(read, runs) if level.is_cpu else list(map(read, runs))
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _runs(self, taps: _EntryTaps, at_once: int) -> list[_Run]:
        """Of whole entries, with about so many taps each. Only a plan with several runs waits for the device, once."""
        if len(taps.entry) <= at_once:
            return [_Run(slice(None), 0, len(self.wait))]
        if at_once not in self._known_runs:
            first_entries = distinct(taps.entry[::at_once].contiguous())
            tap_bounds = pairwise([*search(taps.entry, first_entries).tolist(), len(taps.entry)])
            entry_bounds = pairwise([*first_entries.tolist(), len(self.wait)])
            self._known_runs[at_once] = [
                _Run(slice(*own_taps), first, stop - first)
                for own_taps, (first, stop) in zip(tap_bounds, entry_bounds, strict=True)
            ]
        return self._known_runs[at_once]


def _readings_at_once(device: torch.device) -> int:
    return _READINGS_IN_CACHE if device.type == "cpu" else _READINGS_ON_A_DEVICE


class MergedRows:
    """Rows that were indexed in parts, each for some of so many `queries`. Their entries come in order of query."""

    def __init__(self, parts: list[SignalRows], queries: int) -> None:
        self.parts = parts
        row = torch.cat([part.row for part in parts])
        self.order, _ = group_by(row, queries)
        self.row = take(row, self.order)
        self.slot = take(torch.cat([part.slot for part in parts]), self.order)
        self.wait = take(torch.cat([part.wait for part in parts]), self.order)

    def __call__(self, counts: DecayedCounts | None) -> Rows:
        assert counts is not None
        mantissa = gather(torch.cat([part.mantissa(counts) for part in self.parts]), self.order)
        return Rows(self.row, self.slot, None, mantissa, exponents(self.wait, counts.decays))


class FixedRows:
    """The indices of a signal with one entry for every query. It is 1, unless `values` computes it."""

    def __init__(
        self,
        slots: WeightIndex,
        queries: Queries,
        device: torch.device,
        column: Tensor | None = None,
        values: Callable[[DecayedCounts], Tensor] | None = None,
    ) -> None:
        self.row = numbers(len(queries.user), device)
        self.slot = slots.of_pairs(queries.user, queries.source, queries.time).to(device)
        self.column = None if column is None else column.to(device)
        self.values = values

    def __call__(self, counts: DecayedCounts | None) -> Rows:
        if self.values is not None and counts is not None:
            return Rows(self.row, self.slot, self.column, self.values(counts))
        ones = torch.ones(len(self.row), 1, dtype=torch.float64, device=self.row.device)
        return Rows(self.row, self.slot, self.column, ones)


def mixed(rows: Rows, shares: Tensor | None) -> Rows:
    """Collapse a kernel's components into one column."""
    if shares is None or rows.exponent is None:
        return rows
    slowest = rows.exponent.detach().amax(1, keepdim=True)
    relative = rows._replace(exponent=rows.exponent - slowest).values()
    return rows._replace(mantissa=relative @ shares[:, None], exponent=slowest)


def _list_taps_compiled(time: Array, starts: Array, is_cut: Array, low: Array, high: Array) -> tuple[Array, tuple]:
    size = len(low) + np.count_nonzero(is_cut)
    latest = np.empty(len(starts))
    taps = [np.empty(size, dtype) for dtype in (np.int32, np.int32, np.int8, np.float64)]
    _fill_taps(time, starts, is_cut, low, high, latest, *taps)
    return latest, _EntryTaps._make(taps)


@on_the_cpu(_list_taps_compiled)
def _list_taps(time: Tensor, starts: Tensor, is_cut: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, _EntryTaps]:
    """The time of each entry's latest event, and its taps. `starts` are the entries' first slices.

    A slice has a tap at its last place. If it `is_cut` from its stream's start, it has a negative one before its first.
    """
    opens_entry = torch.zeros_like(low).index_fill_(0, starts.long(), 1)
    entry_of_slice = opens_entry.cumsum(0) - 1
    latest = time.new_zeros(len(starts)).scatter_reduce_(0, entry_of_slice, take(time, high - 1), "amax")
    part, is_negative = expand_ranges(torch.zeros_like(low), is_cut + 1)
    place = torch.where(is_negative > 0, take(low, part), take(high, part)) - 1
    entry = take(entry_of_slice, part).int()
    sign = (1 - 2 * is_negative).to(torch.int8)
    return latest, _EntryTaps(place, entry, sign, take(latest, entry) - take(time, place))


@kernel
def _fill_taps(
    time: Array,
    starts: Array,
    is_cut: Array,
    low: Array,
    high: Array,
    latest: Array,
    place: Array,
    entry: Array,
    sign: Array,
    elapsed: Array,
) -> None:
    tap = 0
    for number in range(len(starts)):
        start = starts[number]
        stop = starts[number + 1] if number + 1 < len(starts) else len(low)
        last = 0.0
        for part in range(start, stop):
            last = max(last, time[np.uint64(high[part] - 1)])
        latest[number] = last
        for part in range(start, stop):
            for is_negative in range(1 + is_cut[part]):
                at = (low[part] if is_negative else high[part]) - 1
                place[tap] = at
                entry[tap] = number
                sign[tap] = 1 - 2 * is_negative
                elapsed[tap] = last - time[np.uint64(at)]
                tap += 1
