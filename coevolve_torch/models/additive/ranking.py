"""Intensities of every candidate for a chunk of questions: one matrix product, plus sparse entries."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.models.interface import WeightedSignal
from coevolve_torch.signals.candidates import (
    Asked,
    SparseScores,
    candidate_ordinals,
    candidate_values,
    chunks,
    excluded,
    given_end,
)
from coevolve_torch.signals.decayed_counts import DecayedCounts
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.rows import Queries
from coevolve_torch.signals.scan import faded
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array, expand_ranges, group_by, run_starts
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.segments import gather, segment_sum
from coevolve_torch.trace.kinds import JOIN, other_end


class Entries(NamedTuple):
    query: Array
    candidate: Array
    value: Tensor


class TermScorer:
    """Questions must come in time order. Follows are asked by user, and retweets by source."""

    def __init__(self, signal: WeightedSignal, plan: Plan) -> None:
        term, self.slots, self.weights = signal.covariate, signal.slots, signal.heights.detach()
        self.plan, self.term, self.users, self.given = plan, term, len(plan.trace.ids), given_end(term.process)
        self.counts = None if signal.decays is None else DecayedCounts(signal.decays.detach())
        self.by_candidate = self.slots.side not in (self.given, "shared")
        self.sparse, self.stateful = term.audience.is_sparse, term.audience.shared_end == other_end(self.given)
        self.width = 0 if self.sparse else self.weights.shape[1] if self.stateful or self.by_candidate else 1
        self._slots_now: Array | None = None
        if self.sparse:
            self.streams = term.audience.streams(plan.index, term.kinds)
            self.search = term.audience.candidates(plan.index, term.kinds, self.given)
        elif len(self.slots.keys):
            self.keys_order, self.keys_of = group_by(self.slots.pairs[self.given == "source"], self.users)
        if self.stateful:
            self.events = plan.index.streams(term.kinds, "everyone")
            self.holder = getattr(plan.trace, other_end(self.given))[self.events.event]
            self.state, self.seen, self.state_time = self.weights.new_zeros(self.width, self.users), 0, -np.inf

    def _to(self, values: Array) -> Tensor:
        return on_device(values, self.plan.device)

    def _pairs(self, asked: Asked, query: Array, candidate: Array) -> Queries:
        return asked.pairs(self.term.process, query, candidate)

    def _weights_of(self, pairs: Queries, slots: WeightIndex, via: Array | None = None) -> Tensor:
        return gather(self.weights, self._to(slots.of_pairs(pairs.user, pairs.source, pairs.time, via)))

    def _signal(self, pairs: Queries) -> Tensor:
        """Shape (pairs, columns)."""
        rows = self.plan.rows_at(self.term, pairs)(self.counts)
        if rows.column is not None:
            return (rows.column[:, None] == torch.arange(self.weights.shape[1], device=self.plan.device)).double()
        return segment_sum(rows.values(), rows.row, len(pairs.user))

    def dense(self, asked: Asked, basis: Tensor) -> Tensor:
        """Bring `basis` (width, users) up to date, and return its coefficients (questions, width)."""
        own = self._pairs(asked, np.arange(len(asked.who)), asked.who)
        if self.by_candidate and (self._slots_now is None or self.slots.since is not None):
            self._slots_now = self.slots.at(np.arange(self.users), np.full(self.users, asked.time[0]))
            self._table = gather(self.weights, self._to(self._slots_now)).T.contiguous()
            basis.copy_(self._table)
        if self.stateful:
            factors = self._advance(asked, self.state if self.by_candidate else basis)
            if self.by_candidate:
                torch.mul(self.state, self._table, out=basis)
        else:
            factors = self._signal(own)
        if self.by_candidate:
            return factors
        factors = factors * self._weights_of(own, self.slots.without_connections())
        if self.stateful:
            return factors
        if self._slots_now is None:
            self._slots_now = asked.who
            basis.fill_(1)
        return factors.sum(1, keepdim=True)

    def _advance(self, asked: Asked, state: Tensor) -> Tensor:
        """Move each candidate's decayed count to the first question, and return how it fades until each other."""
        assert self.counts is not None
        decays, now = self.counts.decays, asked.time[0]
        fresh = slice(self.seen, int(np.searchsorted(self.events.event, asked.ordinal[0])))
        state.mul_(faded(self._to(np.array([now - self.state_time])), decays).T).clamp_(min=1e-150)
        state.index_add_(1, self._to(self.holder[fresh]), faded(self._to(now - self.events.time[fresh]), decays).T)
        self.seen, self.state_time = fresh.stop, now
        return faded(self._to(asked.time - now), decays)

    def entries(self, asked: Asked) -> Iterator[Entries]:
        """What the product leaves out. Call it after `dense`."""
        if self.sparse:
            assert self.counts is not None
            found = self.search(asked)
            values, which = candidate_values(self.counts, self.streams, found, asked.time)
            if self.by_candidate or len(self.slots.keys):
                weights = self._weights_of(self._pairs(asked, found.query, found.candidate), self.slots, found.via)
                yield Entries(found.query, found.candidate, torch.linalg.vecdot(gather(values, which), weights))
            else:
                query = found.query[run_starts(found.query, found.low, found.high)]
                weights = self._weights_of(self._pairs(asked, query, asked.who[query]), self.slots)
                yield Entries(found.query, found.candidate, (values * weights).sum(1).index_select(0, which))
            return
        owners = self.slots.without_connections()
        if self.stateful and self.counts is not None:
            stops = np.searchsorted(self.events.event, asked.ordinal.astype(np.int32))
            query, place = expand_ranges(np.full(len(stops), self.seen), stops)
            signal = faded(self._to(asked.time[query] - self.events.time[place]), self.counts.decays)
            weights = self._weights_of(self._pairs(asked, query, self.holder[place]), owners)
            yield Entries(query, self.holder[place], (signal * weights).sum(1))
        if len(self.slots.keys):
            query, place = expand_ranges(self.keys_of[asked.who], self.keys_of[asked.who + 1])
            candidate = self.slots.pairs[self.given == "user"][self.keys_order[place]]
            pairs = self._pairs(asked, query, candidate)
            extra = self._weights_of(pairs, self.slots) - self._weights_of(pairs, owners)
            yield Entries(query, candidate, (self._signal(pairs) * extra).sum(1))


@torch.no_grad()
def scores_of_all(
    signals: list[WeightedSignal], plan: Plan, process: str, asked: Asked
) -> Iterator[tuple[slice, Tensor]]:
    """For each chunk of questions, the intensities (questions, users), negative where a pair is not at risk.

    The tensor is overwritten by the next chunk.
    """
    trace, device, links, users = plan.trace, plan.device, plan.trace.links, len(plan.trace.ids)
    scorers = [TermScorer(signal, plan) for signal in signals]
    basis = torch.zeros(sum(scorer.width for scorer in scorers), users, dtype=torch.float64, device=device)
    parts = basis.split([scorer.width for scorer in scorers])
    changes = [scorer.slots.since for scorer in scorers if scorer.slots.since is not None]
    joined, left = (on_device(ordinals, device) for ordinals in candidate_ordinals(trace, process))
    buffer, churn = (
        basis.new_empty(0, users),
        bool((trace.kind >= JOIN).any()) or len(trace.awaited) > 0 or trace.two_mode,
    )
    for chunk in chunks(asked, users, np.unique(np.concatenate(changes)) if changes else None):
        some = asked.take(chunk)
        buffer = buffer if len(buffer) >= len(some.who) else basis.new_empty(len(some.who), users)
        factors = [scorer.dense(some, part) for scorer, part in zip(scorers, parts, strict=True) if scorer.width]
        scores = torch.mm(
            torch.cat([basis.new_empty(len(some.who), 0), *factors], 1), basis, out=buffer[: len(some.who)]
        )
        for scorer in scorers:
            for query, candidate, value in scorer.entries(some):
                scores.view(-1).index_add_(0, on_device(query * users + candidate, device), value)
        query, candidate = excluded(links, process, some)
        scores.view(-1).index_fill_(0, on_device(query * users + candidate, device), -1.0)
        if churn:
            ordinal = on_device(some.ordinal, device)[:, None]
            scores.masked_fill_((ordinal < joined) | (ordinal > left), -1.0)
        yield chunk, scores


@torch.no_grad()
def scores_of_few(signals: list[WeightedSignal], plan: Plan, process: str) -> SparseScores | None:
    """If all else is the same for every candidate, as in the paper's model, the sparse entries alone decide ordinals."""
    given = given_end(process)
    for signal in signals:
        audience, slots = signal.covariate.audience, signal.slots
        level = (audience.is_constant or audience.shared_end == given) and slots.side in ("shared", given)
        if not audience.is_sparse and (not level or len(slots.keys)):
            return None
    scorers = [TermScorer(signal, plan) for signal in signals if signal.covariate.audience.is_sparse]

    @torch.no_grad()
    def lifts(asked: Asked) -> tuple[Array, Array, Array]:
        found = [(q, c, value.clamp(min=0).cpu().numpy()) for one in scorers for q, c, value in one.entries(asked)]
        nothing = (np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0))
        query, candidate, value = (np.concatenate(column) for column in zip(nothing, *found, strict=True))
        return query, candidate, value

    return lifts
