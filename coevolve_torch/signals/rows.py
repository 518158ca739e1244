"""A signal at given pairs and times."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.decayed_counts import DecayedCounts
from coevolve_torch.signals.scan import LOWEST_EXPONENT, exponents, faded, product
from coevolve_torch.signals.streams import Slices, Streams
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array, expand_ranges, is_host, rows_where, run_starts, take
from coevolve_torch.support.compiled import kernel
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.segments import gather, sorted_segment_sum
from coevolve_torch.trace.trace import Trace


class Queries(NamedTuple):
    """Pairs at times. `ordinal` is how many of the trace's events each one can see."""

    user: Array
    source: Array
    time: Array
    ordinal: Array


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


class SignalRows:
    """The indices behind the `Rows` of a decayed count, which depend on no parameter."""

    def __init__(
        self, trace: Trace, streams: Streams, slices: Slices, slots: WeightIndex, queries: Queries, device: torch.device
    ) -> None:
        (user, source, time, _), query, self.streams = queries, slices.query, streams
        self.taps: list[Tensor] = []
        if slices.spell is None:  # a query hears one stream, from its start
            row, place = query, slices.high - 1
            gap = take(time, row) - take(streams.time, place)
        else:
            starts, gap, place, *taps = _entries(streams.time, time, slices, slots.by_path)
            self.subtracts, row = len(place) > len(query), take(query, starts)
            self.taps = [on_device(column, device) for column in taps if len(place) > len(row)]
        slot = slots.at(take(slots.owner(user, source), row), time if slots.since is None else take(time, row))
        if len(slots.keys):
            via = trace.spells.source[slices.spell][starts] if slots.by_path else None
            slot = slots.override(slot, user[row], source[row], via)
        self.row, self.slot, self.gap, self.place = (on_device(column, device) for column in (row, slot, gap, place))

    def __call__(self, counts: DecayedCounts | None) -> Rows:
        """One column for each of the decays."""
        assert counts is not None
        mantissa = gather(counts.after(self.streams), self.place)
        if self.taps:
            entry, sign, elapsed = self.taps
            mantissa = product(mantissa, faded(elapsed, counts.decays))
            mantissa = sorted_segment_sum(
                mantissa * sign[:, None] if self.subtracts else mantissa, entry, len(self.gap)
            )
        return Rows(self.row, self.slot, None, mantissa, exponents(self.gap, counts.decays))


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
        self.row = on_device(np.arange(len(queries.user), dtype=np.int32, like=queries.user), device)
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


def _entries(time: Array, now: Array, slices: Slices, separate: bool) -> tuple[Array, ...]:
    """Group each query's slices as one entry, whose taps are read at its latest event, `gap` before the query.

    Returns each entry's first slice and gap, then each tap's place, entry, sign, and time to that latest event.
    """
    query, first, low, high, _ = slices
    fresh, cut = np.ones(len(query), bool, like=query) if separate else run_starts(query), low > first
    starts = rows_where(fresh)
    if is_host(time):
        size, latest = len(query) + np.count_nonzero(cut), np.empty(len(starts))
        place, entry, sign, elapsed = (np.empty(size, dtype) for dtype in (np.int32, np.int32, np.int8, float))
        _list_taps(time, starts, cut, low, high, latest, place, entry, sign, elapsed)
    else:
        entry, latest = (np.cumsum(fresh) - 1).astype(np.int32), np.zeros(len(starts), like=time)
        np.maximum.at(latest, entry, take(time, high - 1))
        part, negative = expand_ranges(np.zeros_like(low), cut + 1)
        place, entry, sign = np.where(negative > 0, low[part], high[part]) - 1, entry[part], 1 - 2 * negative
        sign, elapsed = sign.astype(np.int8), latest[entry] - time[place]
    return starts, take(now, take(query, starts)) - latest, place, entry, sign, elapsed


@kernel
def _list_taps(
    time: Array,
    starts: Array,
    cut: Array,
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
        start, stop, last = starts[number], starts[number + 1] if number + 1 < len(starts) else len(low), 0.0
        for part in range(start, stop):
            last = max(last, time[np.uint64(high[part] - 1)])
        latest[number] = last
        for part in range(start, stop):
            for negative in range(1 + cut[part]):
                at = (low[part] if negative else high[part]) - 1
                place[tap], entry[tap], sign[tap] = at, number, 1 - 2 * negative
                elapsed[tap] = last - time[np.uint64(at)]
                tap += 1
