"""A signal at given pairs and times."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.data.trace import Trace
from coevolve_torch.signals.decayed_counts import DecayedCounts
from coevolve_torch.signals.scan import LOWEST_EXPONENT, faded
from coevolve_torch.signals.streams import Slices, Streams
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import compiled
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.segments import gather, sorted_segment_sum


class Queries(NamedTuple):
    """Pairs at times. `rank` is how many of the trace's events each one can see."""

    user: Array
    source: Array
    time: Array
    rank: Array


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
            exponent = (0 if exponent is None else exponent) - shift.index_select(0, self.row)[:, None]
        if exponent is None:
            return self.mantissa
        return self.mantissa * exponent.clamp(LOWEST_EXPONENT, -LOWEST_EXPONENT).exp()

    def weights(self, table: Tensor) -> Tensor:
        """Each entry's weights from a table (slots, columns); shape (entries, K)."""
        if self.column is None:
            return gather(table, self.slot)
        return gather(table.reshape(-1, 1), self.slot.long() * table.shape[1] + self.column)


class SignalRows:
    """The indices behind the `Rows` of a decayed count, which depend on no parameter."""

    def __init__(
        self, trace: Trace, streams: Streams, slices: Slices, slots: WeightIndex, queries: Queries, device: torch.device
    ) -> None:
        (user, source, time, _), (query, first, low, high, spell), self.streams = queries, slices, streams
        starts, gap, *taps = _entries(streams.time, time, query, first, low, high, slots.by_path)
        self.gap, self.place, self.entry, self.sign, self.elapsed = (on_device(x, device) for x in (gap, *taps))
        self.subtracts, row = len(self.place) > len(query), query.take(starts)
        slot = slots.at(slots.owner(user, source), time).take(row)
        if len(slots.keys):
            via = trace.spells.source[spell][starts] if slots.by_path else None
            slot = slots.override(slot, user[row], source[row], via)
        self.row, self.slot = on_device(row, device), on_device(slot, device)

    def __call__(self, counts: DecayedCounts | None) -> Rows:
        """One column for each of the decays."""
        assert counts is not None
        mantissa = gather(counts.after(self.streams), self.place)
        if len(self.place) > len(self.gap):
            mantissa = mantissa * faded(self.elapsed, counts.decays)
            signed = mantissa * self.sign[:, None] if self.subtracts else mantissa
            mantissa = sorted_segment_sum(signed, self.entry, len(self.gap))
        return Rows(self.row, self.slot, None, mantissa, self.gap[:, None] * -counts.decays)


class FixedRows:
    """The indices of a signal with one entry for every query. It is 1, unless `values` computes it."""

    def __init__(
        self,
        slots: WeightIndex,
        queries: Queries,
        device: torch.device,
        column: Array | None = None,
        values: Callable[[DecayedCounts], Tensor] | None = None,
    ) -> None:
        self.row = on_device(np.arange(len(queries.user), dtype=np.int32), device)
        self.slot = on_device(slots.of_pairs(queries.user, queries.source, queries.time), device)
        self.column, self.values = None if column is None else on_device(column, device), values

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


@compiled
def _entries(
    time: Array, now: Array, query: Array, first: Array, low: Array, high: Array, separate: bool
) -> tuple[Array, ...]:
    """Group each query's slices as one entry, whose taps are read at its latest event, `gap` before the query."""
    size = len(query) + np.count_nonzero(low > first)
    starts, gap = np.empty(len(query), np.int32), np.empty(len(query))
    place, entry = np.empty(size, np.int32), np.empty(size, np.int32)
    sign, elapsed = np.empty(size, np.int8), np.empty(size)
    start = entries = tap = 0
    while start < len(query):
        stop, latest = start + 1, time[high[start] - 1]
        while not separate and stop < len(query) and query[stop] == query[start]:
            latest, stop = max(latest, time[high[stop] - 1]), stop + 1
        for part in range(start, stop):
            for negative in range(1 + (low[part] > first[part])):
                place[tap] = (low[part] if negative else high[part]) - 1
                entry[tap], sign[tap], elapsed[tap] = entries, 1 - 2 * negative, latest - time[place[tap]]
                tap += 1
        starts[entries], gap[entries] = start, now[query[start]] - latest
        start, entries = stop, entries + 1
    return starts[:entries], gap[:entries], place, entry, sign, elapsed
