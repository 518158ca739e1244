"""Each event as a choice among the sources at risk, in dense blocks of their statistics."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.fitting.multiplicative.logit import Choices, fit_logit
from coevolve_torch.fitting.multiplicative.newton import Estimate
from coevolve_torch.models.multiplicative.risk_sets import RiskSets, sampled_sets, whole_sets
from coevolve_torch.questions.effects.kept import CHEAP_ROWS, Kept
from coevolve_torch.questions.effects.question import Scope
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.indexing import group_by, take

_FEWEST_RIVALS = 5  # for millions of events, whose intervals are narrow however few are drawn
_MOST_RIVALS = 100  # more no longer narrow them
_NARROW_SET = 20  # which is taken whole, however many events there are
_PAIRS_AT_ONCE = 1 << 19


class ChoiceBlocks:
    """`rivals` is how many are drawn for each event, or None for whole risk sets.

    Sampled events are taken user by user, which keeps what is known of her in the processor's cache. `order` has their
    places among the scope's events.
    """

    def __init__(self, scope: Scope, progress: Callable[[int], Any]) -> None:
        self.scope = scope
        self._pool = on_device(scope.members("source"), scope.history.device)
        widest = widest_set(scope)
        self.rivals = _rivals(scope.question.sample, widest, len(scope.event))
        self.order = np.arange(len(scope.event))
        if self.rivals is not None:
            self.order = np.argsort(scope.trace.user[scope.event], kind="stable")
        width = widest if self.rivals is None else 1 + self.rivals
        self._pairs = width * len(scope.event)
        self._events_at_once = max(1, _PAIRS_AT_ONCE // width)
        count = math.ceil(len(scope.event) / self._events_at_once)
        self._blocks = Kept(count, self._block, lambda block: progress(len(block.cluster)))

    def __len__(self) -> int:
        return len(self._blocks)

    def fit(self, columns: Sequence[int]) -> Estimate:
        return fit_logit(self._blocks, columns, len(self.scope.trace.ids), self._pairs)

    def sets(self, number: int) -> RiskSets:
        """Those of one block, which are the same each time."""
        start = number * self._events_at_once
        rows = self.scope.event[self.order[start : start + self._events_at_once]]
        if self.rivals is None:
            return whole_choices(self.scope, rows)
        history = self.scope.history
        random = np.random.default_rng([self.scope.question.seed, start])
        event = on_device(rows, history.device)
        sets = sampled_sets(history, self.scope.process, event, self.rivals, random, pool=self._pool)
        return _allowed(self.scope, sets)

    def _block(self, number: int) -> Choices:
        pairs, offset = self.sets(number)
        dtype = torch.float64 if self.rivals is None else torch.float32  # sampling's own error is far larger
        differences = offset.new_empty(len(self.scope.statistics), *offset.shape, dtype=dtype)
        is_absent = offset.isinf()
        order = group_by(pairs.source, len(self.scope.trace.ids))[0].long()  # a source's events are then read once
        place = torch.empty_like(order).index_copy_(0, order, torch.arange(len(order), device=order.device))
        by_source = pairs.take(order)
        for row, statistic in zip(differences, self.scope.statistics, strict=True):
            values = take(statistic.compute(self.scope.history, by_source), place).view_as(offset)
            row.copy_(_less_the_first(values)).masked_fill_(is_absent, 0)
        return Choices(differences, offset.to(dtype), pairs.user.view_as(offset)[:, 0].long())


def _less_the_first(values: Tensor) -> Tensor:
    if values.dtype == torch.bool:
        values = values.to(torch.int8)
    return values - values[:, :1]


def widest_set(scope: Scope) -> int:
    if scope.process != "unfollow":
        return len(scope.members("source"))
    trace = scope.trace
    return int(np.diff(trace.spells.offsets)[trace.user[scope.event]].max())


def whole_choices(scope: Scope, rows: Array) -> RiskSets:
    """Every source that counts, for the events in these rows of the trace."""
    event, pool = (on_device(values, scope.history.device) for values in (rows, scope.members("source")))
    return _allowed(scope, whole_sets(scope.history, scope.process, event, pool))


def _allowed(scope: Scope, sets: RiskSets) -> RiskSets:
    return sets._replace(offset=sets.offset.masked_fill_(~scope.allows(sets.pairs).view_as(sets.offset), -torch.inf))


def _rivals(sample: int | str, widest: int, events: int) -> int | None:
    """How many to draw for each event, or None to take them all."""
    if not isinstance(sample, str):
        return sample
    if sample == "all" or widest * events <= CHEAP_ROWS or widest <= _NARROW_SET:
        return None
    return int(np.clip(CHEAP_ROWS // events, _FEWEST_RIVALS, _MOST_RIVALS))
