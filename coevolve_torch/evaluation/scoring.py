"""Intensities of every candidate for a chunk of questions: one matrix product, plus sparse entries."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.data.kinds import JOIN
from coevolve_torch.evaluation.reach import Asked, Links, Reach, reached_values
from coevolve_torch.likelihood.hearing import streams_of
from coevolve_torch.likelihood.levels import Levels, on_device
from coevolve_torch.likelihood.model import Model
from coevolve_torch.likelihood.plan import Plan
from coevolve_torch.likelihood.rows import Queries, RowPlan
from coevolve_torch.likelihood.scan import faded
from coevolve_torch.likelihood.segments import gather, segment_sum
from coevolve_torch.model.slots import Slots
from coevolve_torch.model.terms import Term
from coevolve_torch.support.arrays import Array, expand_ranges, group_by, run_starts

_SCORES_AT_ONCE, _MAX_QUESTIONS, _MAX_FRESH = 1 << 25, 256, 2048
_SPARSE = ("followers", "pair", "reverse")


class Entries(NamedTuple):
    query: Array
    candidate: Array
    value: Tensor


def chunks(asked: Asked, users: int, breaks: Array | None = None) -> Iterator[slice]:
    """Runs of questions with few events between them, and none of the `breaks` in time."""
    start, size = 0, min(max(_SCORES_AT_ONCE // users, 4), _MAX_QUESTIONS)
    while start < len(asked.who):
        stop = min(start + size, int(np.searchsorted(asked.rank, asked.rank[start] + _MAX_FRESH, "right")))
        if breaks is not None and (later := np.searchsorted(breaks, asked.time[start], "right")) < len(breaks):
            stop = min(stop, int(np.searchsorted(asked.time, breaks[later])))
        yield slice(start, stop)
        start = stop


def excluded(links: Links, process: str, asked: Asked) -> tuple[Array, Array]:
    """The (question, candidate) pairs that are not at risk: oneself, and for follows those followed already."""
    query, candidate = np.arange(len(asked.who)), asked.who
    if process != "follow":
        return query, candidate
    which, spell = links.followees(asked.who, asked.rank)
    return np.concatenate([query, which]), np.concatenate([candidate, links.spells.source[spell]])


class TermScorer:
    """Questions must come in time order. Follows are asked by user, and retweets by source."""

    def __init__(self, model: Model, plan: Plan, term: Term, links: Links) -> None:
        self.plan, self.term, self.slots, self.users = plan, term, plan.slots[term.name], len(plan.trace.ids)
        self.given = "user" if term.process == "follow" else "source"
        self.weights, self.levels = model._slot_weights(plan, term), None
        if (kernel := model._kernel(term)) is not None:
            decays, shares = kernel.components()
            self.weights, self.levels = (
                self.weights if shares is None else self.weights * shares,
                Levels(decays.double()),
            )
        self.by_candidate = self.slots.side not in (self.given, "shared")
        self.sparse = term.heard_by in _SPARSE
        self.stateful = term.heard_by in ("user", "source") and term.heard_by != self.given
        self.width = 0 if self.sparse else self.weights.shape[1] if self.stateful or self.by_candidate else 1
        self._slots_now: Array | None = None
        if self.sparse:
            self.reach = Reach(streams_of(plan.index, term), links, term.heard_by, self.given)
        elif len(self.slots.keys):
            self.keys_order, self.keys_of = group_by(self.slots.pairs[self.given == "source"], self.users)
        if self.stateful:
            self.events = plan.index.streams(term.kinds, "everyone")
            self.holder = getattr(plan.trace, term.heard_by)[self.events.event]
            self.state, self.seen, self.state_time = self.weights.new_zeros(self.width, self.users), 0, -np.inf

    def _to(self, values: Array) -> Tensor:
        return on_device(values, self.plan.device)

    def _pairs(self, asked: Asked, query: Array, candidate: Array) -> Queries:
        ends = (asked.who[query], candidate)
        return Queries(*(ends if self.given == "user" else ends[::-1]), asked.time[query], asked.rank[query])

    def _weights_of(self, pairs: Queries, slots: Slots, via: Array | None = None) -> Tensor:
        slot = slots.at(slots.owner(pairs.user, pairs.source), pairs.time)
        return gather(self.weights, self._to(slots.override(slot, pairs.user, pairs.source, via)))

    def _signal(self, pairs: Queries) -> Tensor:
        """Shape (pairs, columns)."""
        rows = RowPlan(self.plan.index, self.term, self.slots, pairs, self.plan.device)(self.levels)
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
        factors = factors * self._weights_of(own, replace(self.slots, keys=self.slots.keys[:0]))
        if self.stateful:
            return factors
        if self._slots_now is None:
            self._slots_now = asked.who
            basis.fill_(1)
        return factors.sum(1, keepdim=True)

    def _advance(self, asked: Asked, state: Tensor) -> Tensor:
        """Move each candidate's decayed count to the first question, and return how it fades until each other."""
        assert self.levels is not None
        decays, now = self.levels.decays, asked.time[0]
        fresh = slice(self.seen, int(np.searchsorted(self.events.event, asked.rank[0])))
        state.mul_(faded(self._to(np.array([now - self.state_time])), decays).T).clamp_(min=1e-150)
        state.index_add_(1, self._to(self.holder[fresh]), faded(self._to(now - self.events.time[fresh]), decays).T)
        self.seen, self.state_time = fresh.stop, now
        return faded(self._to(asked.time - now), decays)

    def entries(self, asked: Asked) -> Iterator[Entries]:
        """What the product leaves out. Call it after `dense`."""
        if self.sparse:
            assert self.levels is not None
            found = self.reach(asked)
            values, which = reached_values(self.levels, self.reach.streams, found, asked.time)
            if self.by_candidate or len(self.slots.keys):
                weights = self._weights_of(self._pairs(asked, found.query, found.candidate), self.slots, found.via)
                yield Entries(found.query, found.candidate, torch.linalg.vecdot(gather(values, which), weights))
            else:
                query = found.query[run_starts(found.query, found.low, found.high)]
                weights = self._weights_of(self._pairs(asked, query, asked.who[query]), self.slots)
                yield Entries(found.query, found.candidate, (values * weights).sum(1).index_select(0, which))
            return
        owners = replace(self.slots, keys=self.slots.keys[:0])
        if self.stateful and self.levels is not None:
            stops = np.searchsorted(self.events.event, asked.rank.astype(np.int32))
            query, place = expand_ranges(np.full(len(stops), self.seen), stops)
            signal = faded(self._to(asked.time[query] - self.events.time[place]), self.levels.decays)
            weights = self._weights_of(self._pairs(asked, query, self.holder[place]), owners)
            yield Entries(query, self.holder[place], (signal * weights).sum(1))
        if len(self.slots.keys):
            query, place = expand_ranges(self.keys_of[asked.who], self.keys_of[asked.who + 1])
            candidate = self.slots.pairs[self.given == "user"][self.keys_order[place]]
            pairs = self._pairs(asked, query, candidate)
            extra = self._weights_of(pairs, self.slots) - self._weights_of(pairs, owners)
            yield Entries(query, candidate, (self._signal(pairs) * extra).sum(1))


@torch.no_grad()
def candidate_scores(model: Model, plan: Plan, process: str, asked: Asked) -> Iterator[tuple[slice, Tensor]]:
    """For each chunk of questions, the intensities (questions, users), negative where a pair is not at risk.

    The tensor is overwritten by the next chunk.
    """
    trace, device, links, users = plan.trace, plan.device, Links(plan.trace), len(plan.trace.ids)
    scorers = [TermScorer(model, plan, term, links) for term in model._terms_of(process)]
    basis = torch.zeros(sum(scorer.width for scorer in scorers), users, dtype=torch.float64, device=device)
    parts = basis.split([scorer.width for scorer in scorers])
    changes = [scorer.slots.since for scorer in scorers if scorer.slots.since is not None]
    joined, left = (on_device(ranks, device) for ranks in trace.presence[:2])
    buffer, churn = basis.new_empty(0, users), bool((trace.kind >= JOIN).any()) or len(trace.awaited) > 0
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
            rank = on_device(some.rank, device)[:, None]
            scores.masked_fill_((rank < joined) | (rank > left), -1.0)
        yield chunk, scores


@torch.no_grad()
def sparse_lifts(model: Model, plan: Plan, process: str) -> Callable[[Asked], tuple[Array, Array, Array]] | None:
    """If all else is the same for every candidate, as in the paper's model, the sparse entries alone decide ranks."""
    terms, given = model._terms_of(process), "user" if process == "follow" else "source"
    sparse = [term for term in terms if term.heard_by in _SPARSE]
    for term in (term for term in terms if term.heard_by not in _SPARSE):
        if (
            term.heard_by not in ("constant", given)
            or term.side not in ("shared", given)
            or len(plan.slots[term.name].keys)
        ):
            return None
    scorers = [TermScorer(model, plan, term, Links(plan.trace)) for term in sparse]

    @torch.no_grad()
    def lifts(asked: Asked) -> tuple[Array, Array, Array]:
        found = [(q, c, value.clamp(min=0).cpu().numpy()) for one in scorers for q, c, value in one.entries(asked)]
        nothing = (np.empty(0, np.int64), np.empty(0, np.int32), np.empty(0))
        query, candidate, value = (np.concatenate(column) for column in zip(nothing, *found, strict=True))
        return query, candidate, value

    return lifts
