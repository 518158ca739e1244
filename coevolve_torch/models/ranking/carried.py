"""The sum of several heard signals, for runs of questions in time order.

A celebrity is asked about thousands of times, and heard by most users. So what each user has heard of her is carried
from one such question to the next, and only the events in between are passed to their hearers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.models.ranking.heard import Amounts, Heard, add_apart
from coevolve_torch.models.ranking.runs import rows_to_carry
from coevolve_torch.signals.queries import Asked
from coevolve_torch.support.arrays import Array, run_starts
from coevolve_torch.support.devices import on_device, on_host
from coevolve_torch.support.indexing import (
    count_by,
    distinct,
    expand_ranges,
    group_by,
    numbers,
    on_all_cores,
    pair_key,
    rows_where,
    search,
    split_key,
    take,
)
from coevolve_torch.trace.links import NEVER
from coevolve_torch.trace.network import Network

# What a question costs, in the time that it takes to pass a slice to one hearer.
_CARRIED_NUMBER_COST = 0.1  # to read one number of the carried sums
_CARRIED_QUESTION_COST = 20_000  # for the calls that each such question makes
_FIRST_QUESTION_COST = 3  # times its cost: the first one fills the sums, a decay at a time

_LONGEST_GROWTH = 50.0  # the exponent by which sums are let grow, before they are faded in place
_SLOWEST_DECAY = 1e-200  # stands in for 0 where a decay divides
_FAINTEST_SUM = 1e-200  # where fading stops, so that whoever has heard anything stays above 0


class _Carried:
    """The weighted signals of one asked user, for the events before `ordinal`.

    Row k of `sums` (decays, users) is their value at the time `reference[k]`, to which later events are traced back.
    That spares fading them for each question.
    """

    def __init__(self, sums: Tensor, reference: Array) -> None:
        self.sums = sums
        self.reference = reference
        self.ordinal = 0

    def move(self, reference: Array, decays: Array) -> None:
        for row in np.flatnonzero(reference != self.reference):
            fading = max(float(np.exp((self.reference[row] - reference[row]) * decays[row])), _FAINTEST_SUM)
            sums = self.sums[row]
            torch.maximum(sums, sums.sign().mul_(_FAINTEST_SUM / fading), out=sums).mul_(fading)
        self.reference = reference


class _ByQuestion(NamedTuple):
    """Amounts for some `rows` of the sums. A question's are those from its entry of `offsets` to the next."""

    amounts: Amounts
    offsets: list[int]
    rows: slice

    def add_to(self, sums: Tensor, question: int) -> None:
        start, stop = self.offsets[question : question + 2]
        if start < stop:
            add_apart(sums[self.rows], self.amounts, start, stop)


class HeardSum:
    """`asked` are all the questions to come. The signals must be of one process and one trace."""

    def __init__(self, signals: Sequence[Heard], asked: Asked, users: int) -> None:
        self.signals = signals
        self.users = users
        self.device = asked.who.device
        self._plain = [signal for signal in signals if signal.can_be_carried]
        self._rows, self._decays = _rows_by_decays(self._plain)
        self._busy = self._worth_carrying(asked)
        self._carried: dict[int, _Carried] = {}
        self._closings: tuple[Tensor, Tensor] | None = None

    @property
    def carries(self) -> bool:
        return len(self._busy) > 0

    def add_directly(self, scores: Tensor, asked: Asked) -> None:
        """For any questions. `scores` has shape (questions, users)."""
        for signal in self.signals:
            signal.add_to(scores, asked, numbers(len(asked.who), self.device))

    def add_to(self, scores: Tensor, asked: Asked) -> None:
        """For the next run of questions. It is `add_directly` but for rounding, and for values that are FAINT."""
        is_busy = np.isin(on_host(asked.who), self._busy) if self.carries else np.zeros(len(asked.who), bool)
        others = on_device(np.flatnonzero(~is_busy), self.device)
        for signal in self.signals:
            signal.add_to(scores, asked, others if signal.can_be_carried else numbers(len(is_busy), self.device))
        if is_busy.any():
            self._add_carried(scores, asked, np.flatnonzero(is_busy))

    def _worth_carrying(self, asked: Asked) -> Array:
        """The asked users who save most time by it, as many as there is room for."""
        if not self._plain or len(asked.who) < 2:
            return np.empty(0, np.int32)
        who, first, questions = np.unique(on_host(asked.who), return_index=True, return_counts=True)
        cost = on_host(torch.stack([signal.cost(asked) for signal in self._plain]).sum(0))[first]
        carried_cost = _CARRIED_NUMBER_COST * len(self._decays) * self.users + _CARRIED_QUESTION_COST
        saved = (questions - _FIRST_QUESTION_COST) * cost - questions * carried_cost
        best = np.argsort(-saved, kind="stable")[: rows_to_carry(self.users, self.device) // len(self._decays)]
        return who[best[saved[best] > 0]]

    def _add_carried(self, scores: Tensor, asked: Asked, rows: Array) -> None:
        rows = rows[np.argsort(on_host(asked.who)[rows], kind="stable")]  # so that one's sums stay in the cache
        asked = asked.take(on_device(rows, self.device))
        time = on_host(asked.time)[:, None]
        span = _LONGEST_GROWTH / np.maximum(self._decays, _SLOWEST_DECAY)
        reference = np.trunc(time / span) * span
        growth = on_device(np.exp((time - reference) * self._decays), self.device)
        fading = growth.reciprocal()
        carried, since = self._take_up(asked, reference)

        fresh = self._by_question([signal.amounts(asked, since) for signal in self._plain], growth)
        question, lapsed = self._lapsed(asked, since)
        lapsed_offsets = [0] * (len(rows) + 1)
        anew: list[_ByQuestion] = []
        if len(lapsed):
            lapsed_offsets = [0, *count_by(question, len(rows)).cumsum(0).tolist()]
            anew = self._by_question([signal.amounts_of(asked, question, lapsed) for signal in self._plain], growth)

        def answer(number: int) -> None:
            kept = carried[number]
            kept.move(reference[number], self._decays)
            for part in fresh:
                part.add_to(kept.sums, number)
            start, stop = lapsed_offsets[number : number + 2]
            if start < stop:  # taking off what they no longer hear would leave rounding errors in place of 0
                kept.sums.index_fill_(1, lapsed[start:stop].long(), 0.0)
                for part in anew:
                    part.add_to(kept.sums, number)
            scores[int(rows[number])].addmv_(kept.sums.T, fading[number])

        @torch.no_grad()  # which a thread does not inherit
        def answer_in_turn(numbers: Array) -> None:
            for number in numbers.tolist():
                answer(number)

        firsts = np.flatnonzero(run_starts(on_host(asked.who)))
        by_user = sorted(np.split(np.arange(len(rows)), firsts[1:]), key=len, reverse=True)
        on_all_cores(self.device, answer_in_turn, by_user)

    def _take_up(self, asked: Asked, reference: Array) -> tuple[list[_Carried], Tensor]:
        """For each question: its user's sums, and the ordinal up to which they will hold the events by its turn."""
        carried = []
        since = []
        for number, (who, ordinal) in enumerate(zip(asked.who.tolist(), asked.ordinal.tolist(), strict=True)):
            if who not in self._carried:
                sums = asked.time.new_zeros(len(self._decays), self.users)
                self._carried[who] = _Carried(sums, reference[number])
            carried.append(self._carried[who])
            since.append(carried[-1].ordinal)
            carried[-1].ordinal = ordinal
        return carried, on_device(np.array(since, np.int32), self.device)

    def _by_question(self, of_signals: list[Amounts], growth: Tensor) -> list[_ByQuestion]:
        """With their values traced back to each question's reference."""
        parts = []
        for amounts, rows in zip(of_signals, self._rows, strict=True):
            order, offsets = group_by(amounts.row, len(growth))
            amounts = amounts.take(order)
            amounts.values.mul_(growth[:, rows].index_select(0, amounts.row))
            parts.append(_ByQuestion(amounts, offsets.tolist(), rows))
        return parts

    def _lapsed(self, asked: Asked, since: Tensor) -> tuple[Tensor, Tensor]:
        """The sorted (question, candidate) who may hear less than at `since`, as a link has ended."""
        if self._closings is None:
            self._closings = _closings(self._plain[0].index.columns.network)
        closed, follower = self._closings
        low = search(closed, torch.where(since > 0, since, asked.ordinal))  # empty sums have nothing to lose
        question, place = expand_ranges(low, search(closed, asked.ordinal))
        return split_key(distinct(pair_key(question, take(follower, place))))


def _rows_by_decays(signals: Sequence[Heard]) -> tuple[list[slice], Array]:
    """Each signal's rows of the sums, and each row's decay. Signals with the same decays share their rows."""
    decays: list[float] = []
    rows: dict[tuple[float, ...], slice] = {}
    keys = [tuple(signal.counts.decays.tolist()) for signal in signals]
    for key in dict.fromkeys(keys):
        rows[key] = slice(len(decays), len(decays) + len(key))
        decays += key
    return [rows[key] for key in keys], np.array(decays)


def _closings(network: Network) -> tuple[Tensor, Tensor]:
    """The sorted ordinals after which links end, and the follower of each."""
    spells = network.spells
    ending = rows_where(spells.closed != NEVER)
    closed, order = take(spells.closed, ending).sort()
    return closed, take(take(spells.user, ending), order)
