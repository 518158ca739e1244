"""What an audience is. A subclass gives its join, its mass, its candidates and its offspring."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from coevolve_torch.signals.candidates import Search
from coevolve_torch.signals.fading.decayed_counts import DecayedCounts
from coevolve_torch.signals.fading.schedules import Schedule
from coevolve_torch.signals.integrals.intervals import BLOCKED, DIRECT, HeardIntervals, heard_during
from coevolve_torch.signals.integrals.masses import SignalMass
from coevolve_torch.signals.integrals.running import integrate_jumps, jumps_of
from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.risk import Intervals, Risk
from coevolve_torch.signals.rows import FixedRows, MergedRows, SignalRows
from coevolve_torch.signals.streams import Index, Slices, Streams
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.indexing import count_by, distinct, pair_key, rows_where, split_key, take
from coevolve_torch.trace.kinds import PAIR_KINDS

ANYONE, ACTOR, SUBJECT = range(3)
RowPlan = SignalRows | MergedRows | FixedRows
Mass = Callable[[Any], Tensor]  # from the DecayedCounts, or None without a kernel, to shape (slots, columns)


class Offspring(NamedTuple):
    """For the simulator: the pair on which an event's offspring falls.

    Each end is the event's user (ACTOR), its source (SUBJECT), or is drawn (ANYONE). With `to_followers`, one of
    `user`'s followers takes her place. A `spontaneous` signal has no parents. A `shortfall` is thinned by how far
    the user's own decayed count is below a threshold.
    """

    user: int = ANYONE
    source: int = ANYONE
    to_followers: bool = False
    spontaneous: bool = False
    shortfall: bool = False


class Covariate(Protocol):
    """A signal as one process uses it. A term of a model is one."""

    @property
    def name(self) -> str: ...
    @property
    def process(self) -> str: ...
    @property
    def kinds(self) -> tuple[int, ...]: ...
    @property
    def audience(self) -> "Audience": ...
    @property
    def schedule(self) -> Schedule | None: ...
    @property
    def threshold(self) -> float: ...


class Total(NamedTuple):
    """A signal's integral over all pairs, and the intervals to take off it beyond those of `Risk.blocked`."""

    heard: list[HeardIntervals]
    blocked: list[Intervals]


class Audience:
    """The pairs that hear an event.

    A subclass sets the attributes, and writes `join`. If it serves retweets or follows it also writes `pairs`, and
    either `candidates` or, where every pair with one `shared_end` hears an event, `total`. The rest follows from those.
    """

    processes: ClassVar[tuple[str, ...]] = PAIR_KINDS  # those that can use it
    streams_by: ClassVar[str] = "pair"  # see Index.streams
    offspring: ClassVar[Offspring]
    shared_end: ClassVar[str | None] = None
    is_sparse: ClassVar[bool] = True  # so few pairs hear an event that `candidates` lists them
    is_constant: ClassVar[bool] = False

    def audible(self, kinds: set[str], process: str) -> set[str]:
        """Those of the counted kinds that can matter to the process."""
        return kinds

    def streams(self, index: Index, kinds: tuple[int, ...]) -> Streams:
        return index.streams(kinds, self.streams_by)

    def join(
        self, index: Index, kinds: tuple[int, ...], user: Tensor, source: Tensor, ordinal: Tensor | None
    ) -> Slices:
        """The non-empty slices that pairs hear at these ordinals; without ordinals, all that they ever hear."""
        raise NotImplementedError

    def joins(
        self, index: Index, kinds: tuple[int, ...], user: Tensor, source: Tensor, ordinal: Tensor | None
    ) -> Iterator[Slices]:
        """`join` in one part or more, each with all the slices of its queries. An audience with many cuts them up."""
        yield self.join(index, kinds, user, source, ordinal)

    def pairs(self, index: Index, kinds: tuple[int, ...], users: Tensor, sources: Tensor) -> tuple[Tensor, Tensor]:
        """Distinct pairs of the flagged users and sources, among them all that ever hear the signal."""
        raise NotImplementedError

    def can_list(self, streams: Streams, owners: int, slots: WeightIndex) -> bool:
        """Whether `pairs` is affordable for so many of the weights' owners."""
        return True

    def total(self, risk: Risk, covariate: Covariate, slots: WeightIndex) -> Total | None:
        """The integral over all pairs, at risk or not. With None, the pairs are listed."""
        return None

    def candidates(self, index: Index, kinds: tuple[int, ...], given: str) -> Search:
        """A search for the other ends that hear the signal, where questions name the `given` end."""
        raise NotImplementedError

    def rows(
        self, index: Index, covariate: Covariate, slots: WeightIndex, queries: Queries, device: torch.device
    ) -> RowPlan:
        """The indices of the signal at these pairs, for a model on `device`."""
        return self.heard_rows(index, covariate.kinds, slots, queries, device)

    def heard_rows(
        self, index: Index, kinds: tuple[int, ...], slots: WeightIndex, queries: Queries, device: torch.device
    ) -> SignalRows | MergedRows:
        """`rows` for the decayed count of these kinds of event."""
        slices = self.join(index, kinds, queries.user, queries.source, queries.ordinal)
        return SignalRows(index, self.streams(index, kinds), slices, slots, queries, device)

    def mass(self, risk: Risk, covariate: Covariate, slots: WeightIndex, device: torch.device) -> Mass:
        """The indices of the signal's integral over the pairs at risk, for a model on `device`."""
        index = risk.index

        def directly(chosen: Tensor) -> Iterator[HeardIntervals] | None:
            if not self.can_list(self.streams(index, covariate.kinds), int(chosen.sum()), slots):
                return None
            flags = dict(risk.flags)
            if slots.side != "shared":
                flags[slots.side] = count_by(take(slots.owners, rows_where(chosen)), slots.users) > 0
            pairs = self.pairs(index, covariate.kinds, flags["user"], flags["source"])
            parts = self._during(index, covariate, slots, risk.of_pairs(*pairs))
            return (heard.where(take(chosen, heard.slot)) for heard in parts)

        return SignalMass(self._heard(risk, covariate, slots), directly, len(slots), index, device)

    def running_mass(
        self,
        risk: Risk,
        covariate: Covariate,
        slots: WeightIndex,
        weights: Tensor,
        decays: Tensor | None,
        times: Tensor,
    ) -> Tensor:
        """The weighted signal's integral from the window's start to each of the sorted times."""
        assert decays is not None
        counts = DecayedCounts(decays)
        parts = self._heard(risk, covariate, slots)
        jumps = chain.from_iterable(jumps_of(heard, counts, weights, times[-1]) for heard in parts)
        return integrate_jumps(jumps, decays, times)

    def _heard(self, risk: Risk, covariate: Covariate, slots: WeightIndex) -> Iterator[HeardIntervals]:
        """Signed intervals that add up to the signal's integral."""
        index = risk.index
        if not risk.is_dense:
            yield from self._during(index, covariate, slots, risk.listed())
            return
        total = self.total(risk, covariate, slots)
        if total is None:
            pairs = self.pairs(index, covariate.kinds, risk.flags["user"], risk.flags["source"])
            yield from self._during(index, covariate, slots, risk.of_pairs(*pairs))
            return

        owners = slots.without_connections()
        yield from total.heard
        for intervals in risk.blocked() + total.blocked:
            yield from self._during(index, covariate, owners, intervals, BLOCKED)
        if len(slots.keys):  # what a pair's own weight covers is taken from its owner's
            connected = risk.of_pairs(*split_key(distinct(pair_key(*slots.pairs))))
            of_owners = self._during(index, covariate, owners, connected, BLOCKED)
            for own, of_owner in zip(self._during(index, covariate, slots, connected), of_owners, strict=True):
                has_own_weight = own.slot >= slots.owned
                yield own.where(has_own_weight)
                yield of_owner.where(has_own_weight)

    def _during(
        self, index: Index, covariate: Covariate, slots: WeightIndex, intervals: Intervals, role: str = DIRECT
    ) -> Iterator[HeardIntervals]:
        streams = self.streams(index, covariate.kinds)
        for slices in self.joins(index, covariate.kinds, intervals.user, intervals.source, None):
            yield heard_during(index, streams, slices, slots, intervals, role)
