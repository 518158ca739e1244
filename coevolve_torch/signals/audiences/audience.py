"""What an audience is. A subclass gives its join, its mass, its candidates and its offspring."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.candidates import Asked, Candidates
from coevolve_torch.signals.decayed_counts import DecayedCounts
from coevolve_torch.signals.integrals.intervals import BLOCKED, DIRECT, HeardIntervals, heard_during
from coevolve_torch.signals.integrals.masses import SignalMass
from coevolve_torch.signals.integrals.running import integrate_jumps, jumps_of
from coevolve_torch.signals.risk import Intervals, Risk
from coevolve_torch.signals.rows import FixedRows, Queries, SignalRows
from coevolve_torch.signals.schedules import Schedule
from coevolve_torch.signals.streams import Index, Slices, Streams
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array, distinct, pair_key, split_key
from coevolve_torch.trace.kinds import PAIR_KINDS

ANYONE, ACTOR, SUBJECT = range(3)
RowPlan = SignalRows | FixedRows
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

    def join(self, index: Index, kinds: tuple[int, ...], user: Array, source: Array, ordinal: Array | None) -> Slices:
        """The non-empty slices that pairs hear at these ordinals; without ordinals, all that they ever hear."""
        raise NotImplementedError

    def pairs(self, index: Index, kinds: tuple[int, ...], users: Array, sources: Array) -> tuple[Array, Array]:
        """Distinct pairs of the flagged users and sources, among them all that ever hear the signal."""
        raise NotImplementedError

    def can_list(self, streams: Streams, owners: int, slots: WeightIndex) -> bool:
        """Whether `pairs` is affordable for so many of the weights' owners."""
        return True

    def total(
        self, index: Index, risk: Risk, covariate: Covariate, slots: WeightIndex
    ) -> tuple[list[HeardIntervals], list[Intervals]] | None:
        """The integral over all pairs, and what `risk.blocked` leaves to take off it. None lists the pairs."""
        return None

    def candidates(self, index: Index, kinds: tuple[int, ...], given: str) -> Callable[[Asked], Candidates]:
        """A search for the other ends that hear the signal, where questions name the `given` end."""
        raise NotImplementedError

    def rows(
        self, index: Index, covariate: Covariate, slots: WeightIndex, queries: Queries, device: torch.device
    ) -> RowPlan:
        slices = self.join(index, covariate.kinds, queries.user, queries.source, queries.ordinal)
        return SignalRows(index.trace, self.streams(index, covariate.kinds), slices, slots, queries, device)

    def mass(self, index: Index, risk: Risk, covariate: Covariate, slots: WeightIndex, device: torch.device) -> Mass:
        def directly(chosen: Array) -> HeardIntervals | None:
            if not self.can_list(self.streams(index, covariate.kinds), int(chosen.sum()), slots):
                return None
            flags = dict(risk.flags)
            if slots.side != "shared":
                flags[slots.side] = np.bincount(slots.owners[chosen], minlength=slots.users) > 0
            pairs = self.pairs(index, covariate.kinds, flags["user"], flags["source"])
            heard = self._listed(index, covariate, slots, risk.of_pairs(*pairs))
            return heard.where(chosen[heard.slot])

        parts = self._heard(index, risk, covariate, slots)
        return SignalMass(parts, directly, len(slots), index.trace, device)

    def running_mass(
        self,
        index: Index,
        risk: Risk,
        covariate: Covariate,
        slots: WeightIndex,
        weights: Tensor,
        decays: Tensor | None,
        times: Array,
    ) -> Array:
        """The weighted signal's integral from the window's start to each of the sorted times."""
        assert decays is not None
        counts, parts = DecayedCounts(decays), self._heard(index, risk, covariate, slots)
        return integrate_jumps([j for part in parts for j in jumps_of(part, counts, weights, times[-1])], decays, times)

    def _heard(self, index: Index, risk: Risk, covariate: Covariate, slots: WeightIndex) -> list[HeardIntervals]:
        listed = partial(self._listed, index, covariate)
        if not risk.is_dense:
            return [listed(slots, risk.listed())]
        if (found := self.total(index, risk, covariate, slots)) is None:
            pairs = self.pairs(index, covariate.kinds, risk.flags["user"], risk.flags["source"])
            return [listed(slots, risk.of_pairs(*pairs))]
        parts, owners = found[0], slots.without_connections()
        parts += [listed(owners, intervals, BLOCKED) for intervals in risk.blocked() + found[1]]
        if len(slots.keys):  # what a pair's own weight covers is taken from its owner's
            intervals = risk.of_pairs(*split_key(distinct(pair_key(*slots.pairs))))
            own = listed(slots, intervals)
            chosen = own.slot >= slots.owned
            parts += [own.where(chosen), listed(owners, intervals, BLOCKED).where(chosen)]
        return parts

    def _listed(
        self, index: Index, covariate: Covariate, slots: WeightIndex, intervals: Intervals, role: str = DIRECT
    ) -> HeardIntervals:
        slices = self.join(index, covariate.kinds, intervals.user, intervals.source, None)
        return heard_during(index.trace, self.streams(index, covariate.kinds), slices, slots, intervals, role)
