"""A trace, indexed for the statistics of any pair at any instant. Each index is built when first asked for."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.audiences import AUDIENCES
from coevolve_torch.signals.decayed_counts import DecayedCounts, slice_values
from coevolve_torch.signals.rows import Queries
from coevolve_torch.signals.streams import Index
from coevolve_torch.support.arrays import Array, group_by, group_offsets, order_by_pair, run_starts, search_ranges
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.segments import segment_sum
from coevolve_torch.trace.kinds import FOLLOW, RETWEET
from coevolve_torch.trace.trace import Trace

Built = TypeVar("Built")


class Contacts(NamedTuple):
    """A user's are the places offsets[u]:offsets[u + 1], in time order. An initial link has the ordinal -1."""

    offsets: Array
    other: Array
    ordinal: Array

    def before(self, user: Array, ordinal: Array) -> tuple[Array, Array]:
        """The places [first, stop) of each user's contacts that are earlier than her ordinal."""
        first = self.offsets[user]
        return first, search_ranges(self.ordinal, first, self.offsets[user + 1], ordinal)


class History:
    def __init__(self, trace: Trace, device: torch.device) -> None:
        self.trace, self.device, self.index = trace, device, Index(trace)
        self._built: dict[Hashable, Any] = {}

    def once(self, key: Hashable, build: Callable[[], Built]) -> Built:
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    @cached_property
    def meetings(self) -> Contacts:
        """Each retweet, follow and initial link, from both ends. A pair meets once at one instant."""
        trace = self.trace
        event = np.flatnonzero((trace.kind == RETWEET) | (trace.kind == FOLLOW))
        ends = np.concatenate([trace.edges, np.stack([trace.user[event], trace.source[event]], 1)]).astype(np.int32)
        ordinal = np.concatenate([np.full(len(trace.edges), -1, np.int32), trace.ordinal[event]]).repeat(2)
        user, other = ends.ravel(), ends[:, ::-1].ravel()
        order = order_by_pair(user, other, len(trace.ids))
        kept = np.zeros(len(user), bool)
        kept[order] = run_starts(user[order], other[order], ordinal[order])
        order, offsets = group_by(user[kept], len(trace.ids))
        return Contacts(offsets, other[kept][order], ordinal[kept][order])

    @cached_property
    def acquaintances(self) -> Contacts:
        """The first meeting of each pair."""
        met, users = self.meetings, len(self.trace.ids)
        user = np.repeat(np.arange(users, dtype=np.int32), np.diff(met.offsets))
        order, first = order_by_pair(user, met.other, users), np.zeros(len(user), bool)
        first[order] = run_starts(user[order], met.other[order])
        return Contacts(group_offsets(user[first], users), met.other[first], met.ordinal[first])

    def heard(self, audience: str, kinds: tuple[int, ...], pairs: Queries) -> Array:
        """How many earlier events of these kinds each pair has heard."""
        found = AUDIENCES[audience].join(self.index, kinds, pairs.user, pairs.source, pairs.ordinal)
        return np.bincount(found.query, found.high - found.low, len(pairs.user))

    def decayed(self, audience: str, kinds: tuple[int, ...], decays: tuple[float, ...], pairs: Queries) -> Tensor:
        """As `heard`, with each event faded by its age; shape (pairs, decays)."""
        streams = AUDIENCES[audience].streams(self.index, kinds)
        rates = self.once(decays, lambda: on_device(np.array(decays), self.device))
        level = self.once((streams, decays), lambda: DecayedCounts(rates).after(streams))
        found = AUDIENCES[audience].join(self.index, kinds, pairs.user, pairs.source, pairs.ordinal)
        values = slice_values(level, streams.time, found.first, found.low, found.high, pairs.time[found.query], rates)
        return segment_sum(values.clamp_(min=0), on_device(found.query, self.device), len(pairs.user))
