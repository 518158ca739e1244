"""What any pair had seen at any instant. Each statistic is written here, once, and sees strictly earlier events alone.

The terms of additive models, the effects, the neural features and the baselines all ask these. Nothing holds a state in
time, so pairs may come in any order.
"""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.audiences import AUDIENCES
from coevolve_torch.signals.fading.decayed_counts import DecayedCounts, slice_values
from coevolve_torch.signals.graph.contacts import Contacts, by_other, first_meetings, meetings_of
from coevolve_torch.signals.graph.paths import Neighbours, count_paths, neighbours_of
from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.risk import at_risk
from coevolve_torch.signals.streams import Index, Slices, Streams
from coevolve_torch.signals.user_columns import UserColumn
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.indexing import CPU, as_arrays, is_compiled, rows_where, search_ranges, take
from coevolve_torch.support.segments import segment_sum
from coevolve_torch.trace.columns import Columns
from coevolve_torch.trace.network import Network
from coevolve_torch.trace.trace import Trace

Built = TypeVar("Built")
Kinds = tuple[int, ...]


class Latest(NamedTuple):
    """For each pair, how many events of these `streams` it heard, and one more than the latest one's place, or 0."""

    streams: Streams
    heard: Tensor
    stop: Tensor


class History:
    """A trace on one device, with each index built when first asked for. Results have shape (pairs,) unless said.

    With a mask of `sources`, it answers for pairs with those sources alone. `columns` are an earlier copy to share.
    """

    def __init__(
        self, trace: Trace, device: torch.device = CPU, sources: Array | None = None, columns: Columns | None = None
    ) -> None:
        if columns is None:
            columns = trace.columns if is_compiled(device) else Columns(trace, device)
        self.trace = trace
        self.device = device
        self.columns = columns
        self.index = Index(trace, columns, None if sources is None else on_device(sources, device))
        self._built: dict[Hashable, Any] = {}

    def once(self, key: Hashable, build: Callable[[], Built]) -> Built:
        """Keep an index as long as the history."""
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    # Who could act.

    def at_risk(self, process: str, pairs: Queries) -> Tensor:
        """Whether the pair could have an event of this process."""
        return at_risk(self.index, process, pairs)

    def eligible(self, end: str, process: str) -> Tensor:
        """The users who can ever be at this end of the process's events."""
        return self.once(("eligible", end, process), lambda: rows_where(self.index.eligible(end, process)))

    def anyone(self, count: int) -> Queries:
        """Some pairs at the trace's end, at risk or not, to try a module on."""
        user = torch.arange(count, dtype=torch.int32, device=self.device) % len(self.trace.ids)
        time = torch.full_like(user, self.trace.bounds[1], dtype=torch.float64)
        return Queries(user, user.roll(1), time, torch.full_like(user, len(self.trace)))

    # Links.

    @property
    def network(self) -> Network:
        return self.columns.network

    def linked(self, pairs: Queries) -> Tensor:
        """Whether the user follows the source."""
        return self.network.linked(pairs.user, pairs.source, pairs.ordinal)

    def linked_since(self, pairs: Queries) -> Tensor:
        """The ordinal from which the link has held, or -1 if it does not."""
        return self.network.linked_since(pairs.user, pairs.source, pairs.ordinal)

    def followers(self, who: Tensor, ordinal: Tensor) -> Tensor:
        return self.network.degree("source", who, ordinal)

    def followees(self, who: Tensor, ordinal: Tensor) -> Tensor:
        return self.network.degree("user", who, ordinal)

    def paths(self, user_as: str, source_as: str, pairs: Queries) -> Tensor:
        """How many third users are linked to both. Each of the pair is the "user" or the "source" of her link."""
        return count_paths(self._neighbours(user_as), self._neighbours(source_as), pairs)

    def _neighbours(self, end: str) -> Neighbours:
        return self.once(("neighbours", end), lambda: neighbours_of(self.network, end))

    # Earlier events, as an audience hears them.

    def heard(self, audience: str, kinds: Kinds, pairs: Queries) -> Tensor:
        """How many events of these kinds the pair has heard."""
        _, slices = self._join(audience, kinds, pairs)
        return segment_sum(slices.high - slices.low, slices.query, len(pairs.user))

    def voices(self, kinds: Kinds, pairs: Queries) -> Tensor:
        """How many of her followees the user has heard such events from, about the source. Each gives one slice."""
        _, slices = self._join("followers", kinds, pairs)
        return segment_sum(torch.ones_like(slices.query), slices.query, len(pairs.user))

    def decayed(self, audience: str, kinds: Kinds, decays: tuple[float, ...], pairs: Queries) -> Tensor:
        """As `heard`, with each event faded by its age; shape (pairs, decays)."""
        streams, slices = self._join(audience, kinds, pairs)
        rates = self.once(decays, lambda: on_device(np.array(decays), self.device))
        level = self.once((streams, decays), lambda: DecayedCounts(rates).after(streams))
        now = take(pairs.time, slices.query)
        values = slice_values(level, streams.time, slices.first, slices.low, slices.high, now, rates)
        return segment_sum(values.clamp_(min=0), slices.query, len(pairs.user))

    def latest(self, audience: str, kinds: Kinds, pairs: Queries) -> Latest:
        """For an audience in which a pair hears one stream, from its start."""
        streams, slices = self._join(audience, kinds, pairs)
        query = slices.query.long()
        count = torch.zeros_like(pairs.ordinal).index_copy_(0, query, slices.high - slices.first)
        stop = torch.zeros_like(pairs.ordinal).index_copy_(0, query, slices.high)
        return Latest(streams, count, stop)

    def last_event(self, audience: str, kinds: Kinds, pairs: Queries) -> Tensor:
        """The trace's row of the event that `latest` finds, or -1."""
        found = self.latest(audience, kinds, pairs)
        rows = self.once(
            ("rows", found.streams), lambda: torch.nn.functional.pad(found.streams.event, (1, 0), value=-1)
        )
        return take(rows, found.stop)

    def _join(self, audience: str, kinds: Kinds, pairs: Queries) -> tuple[Streams, Slices]:
        hearers = AUDIENCES[audience]
        slices = hearers.join(self.index, kinds, pairs.user, pairs.source, pairs.ordinal)
        return hearers.streams(self.index, kinds), slices

    # Whom a user has had to do with.

    @cached_property
    def meetings(self) -> Contacts[Tensor]:
        """Each retweet, follow and initial link, from both ends. A pair meets once at one instant."""
        return meetings_of(self.columns)

    @cached_property
    def acquaintances(self) -> Contacts[Tensor]:
        """The first meeting of each pair."""
        return first_meetings(self.meetings)

    def acquainted(self, pairs: Queries) -> Tensor:
        """Whether the two have met."""
        known = self.once("acquaintances by name", lambda: by_other(self.acquaintances))
        stop = take(known.offsets[1:], pairs.user)
        place = search_ranges(known.other, take(known.offsets, pairs.user), stop, pairs.source)
        is_listed = (place < stop) & (take(known.other, place) == pairs.source)
        return is_listed & (take(known.ordinal, place) < pairs.ordinal)

    @cached_property
    def contacts_on_host(self) -> tuple[Contacts[Array], Contacts[Array]]:
        """The meetings and the acquaintances, for compiled walks."""
        return as_arrays(self.meetings), as_arrays(self.acquaintances)

    # What the users table says.

    def column(self, name: str) -> UserColumn:
        return self.once(("column", name), lambda: UserColumn(self.trace, name, self.device))
