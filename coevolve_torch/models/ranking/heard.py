"""What a signal that few pairs hear adds to the scores of a question's candidates."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.models.ranking.runs import runs_of_entries
from coevolve_torch.signals.audiences.audience import Audience
from coevolve_torch.signals.candidates import Candidates, Crowds, crowd_members
from coevolve_torch.signals.fading.decayed_counts import DecayedCounts, slice_values
from coevolve_torch.signals.fading.scan import LOWEST_EXPONENT
from coevolve_torch.signals.queries import Asked, given_end
from coevolve_torch.signals.streams import Index
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import kernel
from coevolve_torch.support.indexing import numbers, on_the_cpu, rows_where, take
from coevolve_torch.support.segments import gather
from coevolve_torch.support.threads import in_torchs_threads, thread_count

_FAINTEST_SLICE = 1e-150  # a slice is a difference, which for an ancient one may come out as 0 or less
_SLICE_COST = 30  # the time to find and value a slice, over that to pass it to one hearer
_WORTH_THREADS = 1 << 14  # members, or slices
_MEMBERS_PER_SLICE = 8  # that take as much memory as it does, on a device where they are listed


class Entries(NamedTuple):
    """Values to add to the scores of some candidates."""

    question: Tensor
    candidate: Tensor
    value: Tensor


class Amounts(NamedTuple):
    """The `values` (crowds, K) that some `Crowds` hear at their `ordinal`, each for a `row` of the scores.

    If the `table` (users, K) has any rows, a member's values are yet to be multiplied by hers.
    """

    row: Tensor
    values: Tensor
    start: Tensor
    stop: Tensor
    ordinal: Tensor
    members: Tensor
    closed: Tensor
    table: Tensor

    def take(self, rows: Tensor) -> "Amounts":
        own = ("row", "values", "start", "stop", "ordinal")
        return self._replace(**{name: gather(getattr(self, name), rows) for name in own})

    def listed(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each member: her row, herself, and her values."""
        crowd, member = crowd_members(self.start, self.stop, self.ordinal, self.members, self.closed)
        values = gather(self.values, crowd)
        return take(self.row, crowd), member, values * gather(self.table, member) if len(self.table) else values

    def summed(self) -> "Amounts":
        """With a single column, unless each member weighs the columns in her own way."""
        return self if len(self.table) else self._replace(values=self.values.sum(1, keepdim=True))


class Heard:
    """One signal, with `weights` (slots, K) for its decays."""

    def __init__(
        self,
        index: Index,
        audience: Audience,
        kinds: tuple[int, ...],
        process: str,
        counts: DecayedCounts,
        weights: Tensor,
        slots: WeightIndex,
    ) -> None:
        self.index = index
        self.audience = audience
        self.kinds = kinds
        self.process = process
        self.counts = counts
        self.weights = weights.contiguous()
        self.slots = slots
        self.streams = audience.streams(index, kinds)
        self.search = audience.candidates(index, kinds, given_end(process))
        self.by_candidate = slots.side not in (given_end(process), "shared")

    @property
    def has_plain_weights(self) -> bool:
        """Whether they never change, and no pair has its own."""
        return self.slots.timeline is None and not len(self.slots.keys)

    @property
    def can_be_carried(self) -> bool:
        """From one question about a source to the next. A user's feed is too small to gain by that."""
        return self.has_plain_weights and given_end(self.process) == "source"

    def work(self, asked: Asked) -> Tensor:
        return take(self.search.work, asked.who)

    def cost(self, asked: Asked) -> Tensor:
        """Of each question, in the time that it takes to pass a slice to one hearer."""
        return self.work(asked) + _SLICE_COST * take(self.search.slices, asked.who)

    def add_to(self, scores: Tensor, asked: Asked, rows: Tensor) -> None:
        """Add the questions with these numbers to their rows of `scores` (questions, users)."""
        size = self.work(asked)
        rows = take(rows, rows_where(take(size, rows) > 0))
        if self.has_plain_weights:
            size = take(self.search.slices, asked.who) + size // _MEMBERS_PER_SLICE
        for run in runs_of_entries(take(size, rows)):
            amounts = self.amounts(asked.take(rows[run])).summed()
            add_summed(scores, amounts._replace(row=take(rows[run], amounts.row).long()))

    def entries(self, asked: Asked) -> Entries:
        question, candidate, values = self.amounts(asked).summed().listed()
        return Entries(question, candidate, values.sum(1))

    def amounts(self, asked: Asked, since: Tensor | None = None) -> Amounts:
        """A row for each question. With `since`, of the events from those ordinals on."""
        return self._weighed(asked, self.search.crowds(asked, since))

    def amounts_of(self, asked: Asked, question: Tensor, candidate: Tensor) -> Amounts:
        """Of these candidates alone. It needs plain weights."""
        pairs = asked.pairs(self.process, question, candidate)
        pair, first, low, high, _ = self.audience.join(self.index, self.kinds, pairs.user, pairs.source, pairs.ordinal)
        hearer = take(candidate, pair)
        found = Candidates(take(question, pair), hearer, first, low, high, via=hearer)
        return self._weighed(asked, Crowds.of_one(found))

    def _weighed(self, asked: Asked, crowds: Crowds) -> Amounts:
        question = crowds.question.long()
        ordinal = take(asked.ordinal, question)
        places = crowds.first, crowds.low, crowds.high
        level = self.counts.after(self.streams)
        values = _slice_values(level, self.streams.time, *places, take(asked.time, question), self.counts.decays)
        values.clamp_(min=_FAINTEST_SLICE)
        no_table = self.weights[:0]
        amounts = Amounts(question, values, crowds.start, crowds.stop, ordinal, crowds.members, crowds.closed, no_table)
        if self.by_candidate and self.has_plain_weights:
            return amounts._replace(table=self.weights)
        if self.by_candidate or len(self.slots.keys):
            return self._weighed_singly(asked, amounts, crowds.via)
        slot = self.slots.of_pairs(asked.who, asked.who, asked.time)
        values.mul_(gather(self.weights, take(slot, question)))
        return amounts

    def _weighed_singly(self, asked: Asked, amounts: Amounts, via: Tensor) -> Amounts:
        """Each member becomes a crowd of her own."""
        crowd, member = crowd_members(amounts.start, amounts.stop, amounts.ordinal, amounts.members, amounts.closed)
        amounts = amounts.take(crowd)
        pairs = asked.pairs(self.process, amounts.row, member)
        weights = gather(self.weights, self.slots.of_pairs(pairs.user, pairs.source, pairs.time, take(via, crowd)))
        start = numbers(len(member), member.device)
        return amounts._replace(
            values=amounts.values * weights, start=start, stop=start + 1, members=member, closed=amounts.closed[:0]
        )


def _slice_values_compiled(
    level: Array, time: Array, first: Array, low: Array, high: Array, now: Array, decays: Array
) -> Array:
    values = np.zeros((len(low), len(decays)))

    def fill(start: int) -> None:
        some = slice(start, start + _WORTH_THREADS)
        _fill_values(level, time, first[some], low[some], high[some], now[some], decays, values[some])

    in_torchs_threads(fill, range(0, len(low), _WORTH_THREADS))
    return values


@kernel
def _fill_values(
    level: Array, time: Array, first: Array, low: Array, high: Array, now: Array, decays: Array, values: Array
) -> None:
    faintest = np.exp(LOWEST_EXPONENT)
    for row in range(len(low)):
        for sign, stop in ((1.0, np.int64(high[row])), (-1.0, np.int64(low[row]))):
            if stop > first[row]:
                elapsed = now[row] - time[stop - 1]
                for column in range(len(decays)):
                    exponent = -decays[column] * elapsed
                    fading = np.exp(exponent) if exponent > LOWEST_EXPONENT else faintest
                    values[row, column] += sign * level[stop - 1, column] * fading


_slice_values = on_the_cpu(_slice_values_compiled)(slice_values)  # for slices that are not empty


def _add_summed_compiled(scores: Array, amounts: Amounts) -> None:
    """Each thread takes every so-manyth row, so that no two write to one place."""
    is_much = (amounts.stop - amounts.start).sum() > _WORTH_THREADS
    parts = thread_count() if is_much else 1
    in_torchs_threads(lambda part: _add_summed(scores, amounts, part, parts), range(parts))


@kernel
def _add_summed(scores: Array, amounts: Amounts, part: int, parts: int) -> None:
    row, values, start, stop, ordinal, members, closed, table = amounts
    for crowd in range(len(row)):
        if row[crowd] % parts != part:
            continue
        for place in range(start[crowd], stop[crowd]):
            if len(closed) and closed[place] < ordinal[crowd]:
                continue
            member = np.uint64(members[place])  # unsigned, which spares a check for each
            total = values[crowd, 0]
            if len(table):
                total *= table[member, 0]
                for column in range(1, table.shape[1]):
                    total += values[crowd, column] * table[member, column]
            scores[row[crowd], member] += total


@on_the_cpu(_add_summed_compiled)
def add_summed(scores: Tensor, amounts: Amounts) -> None:
    """Add amounts that are `summed` to `scores` (rows, users)."""
    row, member, values = amounts.listed()
    add_entries(scores, Entries(row, member, values.sum(1)))


@kernel
def _add_apart(sums: Array, amounts: Amounts, first: int, last: int) -> None:
    _, values, start, stop, ordinal, members, closed, table = amounts
    for crowd in range(first, last):
        for place in range(start[crowd], stop[crowd]):
            if len(closed) and closed[place] < ordinal[crowd]:
                continue
            member = np.uint64(members[place])
            for column in range(values.shape[1]):
                sums[column, member] += values[crowd, column] * (table[member, column] if len(table) else 1.0)


@on_the_cpu(_add_apart)
def add_apart(sums: Tensor, amounts: Amounts, first: int, last: int) -> None:
    """Add each column of the crowds [first, last) to its own row of `sums` (K, users)."""
    _, member, values = amounts.take(torch.arange(first, last, device=sums.device)).listed()
    sums.index_add_(1, member.long(), values.T)


def add_entries(scores: Tensor, entries: Entries) -> None:
    places = torch.add(entries.candidate, entries.question.long(), alpha=scores.shape[1])
    scores.view(-1).index_add_(0, places, entries.value)
