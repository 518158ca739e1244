"""A term's signal at given pairs and times."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.likelihood.hearing import heard, streams_of
from coevolve_torch.likelihood.levels import Levels, on_device
from coevolve_torch.likelihood.scan import LOWEST_EXPONENT, faded
from coevolve_torch.likelihood.segments import gather, sorted_segment_sum
from coevolve_torch.likelihood.streams import Index
from coevolve_torch.model.slots import Slots
from coevolve_torch.model.terms import Term
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import compiled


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


class RowPlan:
    """The indices behind a term's `Rows`, which depend on no parameter."""

    def __init__(self, index: Index, term: Term, slots: Slots, queries: Queries, device: torch.device) -> None:
        self.term, self.device, self.count = term, device, len(queries.user)
        user, source, time, rank = queries
        row, via, self.column = np.arange(self.count, dtype=np.int32), None, None
        if term.heard_by != "constant":
            self.streams = streams_of(index, term)
            query, first, low, high, spell = heard(index, term, user, source, rank)
            poster = index.trace.spells.source[spell] if slots.by_path else query[:0]
            starts, gap, *taps = _entries(self.streams.time, time, query, first, low, high, slots.by_path)
            self.gap, self.place, self.entry, self.sign, self.elapsed = (on_device(x, device) for x in (gap, *taps))
            self.subtracts = len(self.place) > len(query)
            if term.heard_by == "idle":
                self.posted = on_device(query, device)
            else:
                row, via = query.take(starts), poster[starts] if slots.by_path else None
        elif term.schedule is not None:
            self.column = on_device(term.schedule.column_at(index.trace, user, time), device)
        slot = slots.at(slots.owner(user, source), time).take(row)
        if len(slots.keys):
            slot = slots.override(slot, user[row], source[row], via)
        self.row, self.slot = on_device(row, device), on_device(slot, device)

    def __call__(self, levels: Levels | None) -> Rows:
        """One column for each of the decays."""
        if levels is None:
            return Rows(
                self.row, self.slot, self.column, torch.ones(self.count, 1, dtype=torch.float64, device=self.device)
            )
        mantissa = gather(levels.level(self.streams), self.place)
        if len(self.place) > len(self.gap):
            mantissa = mantissa * faded(self.elapsed, levels.decays)
            signed = mantissa * self.sign[:, None] if self.subtracts else mantissa
            mantissa = sorted_segment_sum(signed, self.entry, len(self.gap))
        if self.term.heard_by != "idle":
            return Rows(self.row, self.slot, None, mantissa, self.gap[:, None] * -levels.decays)
        activity = sorted_segment_sum(mantissa * faded(self.gap, levels.decays), self.posted, self.count)
        return Rows(self.row, self.slot, None, (self.term.threshold - activity).clamp(min=0))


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
        for piece in range(start, stop):
            for negative in range(1 + (low[piece] > first[piece])):
                place[tap] = (low[piece] if negative else high[piece]) - 1
                entry[tap], sign[tap], elapsed[tap] = entries, 1 - 2 * negative, latest - time[place[tap]]
                tap += 1
        starts[entries], gap[entries] = start, now[query[start]] - latest
        start, entries = stop, entries + 1
    return starts[:entries], gap[:entries], place, entry, sign, elapsed
