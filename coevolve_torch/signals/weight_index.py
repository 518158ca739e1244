"""Which of a term's weights applies to a pair at a time."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.signals.user_columns import Timeline
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.indexing import expand_ranges, groups_of, numbers, position_in, take
from coevolve_torch.support.messages import Setting

_MAX_USERS_WITH_PATHS = 2**21 - 1  # so that three users make one int64


class Pieces(NamedTuple):
    """Intervals, cut where their owner's slot changes. `interval` says whose each is, or is None if none was cut."""

    interval: Tensor | None
    slot: Tensor
    begin: Tensor
    end: Tensor

    def of(self, values: Tensor) -> Tensor:
        """From a value for each interval to one for each piece."""
        return values if self.interval is None else take(values, self.interval)


@dataclass(frozen=True)
class WeightIndex:
    """The rows of a term's weights on one trace: the owners' slots, then those of single pairs or paths.

    An owner is a user, a source, or everyone at once. Where her features change, the `timeline` gives her several
    slots. `keys` are the sorted `connection_keys` of those pairs or paths. `lookup` is what the weight module needs for
    each slot.
    """

    side: str
    users: int
    lookup: Tensor | None = None
    timeline: Timeline | None = None
    keys: Tensor = field(default_factory=lambda: torch.empty(0, dtype=torch.int64, device="cpu"))
    by_path: bool = False

    @property
    def owned(self) -> int:
        """How many slots belong to owners."""
        if self.side == "shared":
            return 1
        return self.users if self.timeline is None else len(self.timeline.since)

    @property
    def has_features(self) -> bool:
        return self.lookup is not None and self.lookup.ndim == 2

    def __len__(self) -> int:
        return self.owned + len(self.keys)

    @cached_property
    def owners(self) -> Tensor:
        """The owner of every slot."""
        own = numbers(self.owned, self.keys.device) if self.timeline is None else groups_of(self.timeline.offsets)
        return torch.cat([own, self.owner(*self.pairs)])

    @cached_property
    def pairs(self) -> tuple[Tensor, Tensor]:
        """The (user, source) of each key."""
        pair = self.keys // self.users if self.by_path else self.keys
        return (pair // self.users).int(), (pair % self.users).int()

    def to(self, device: torch.device) -> "WeightIndex":
        """With its indices on a device. The lookup stays, as the plan moves that to the weights."""
        timeline = None if self.timeline is None else self.timeline.to(device)
        return replace(self, timeline=timeline, keys=self.keys.to(device))

    def without_connections(self) -> "WeightIndex":
        return replace(self, keys=self.keys[:0])

    def of_pairs(self, user: Tensor, source: Tensor, time: Tensor, via: Tensor | None = None) -> Tensor:
        """The slot that applies to each pair at a time."""
        return self.override(self.at(self.owner(user, source), time), user, source, via)

    def owner(self, user: Tensor, source: Tensor) -> Tensor:
        if self.side == "shared":
            return torch.zeros_like(user)
        return user if self.side == "user" else source

    def at(self, owner: Tensor, time: Tensor) -> Tensor:
        """Each owner's slot at a time."""
        return owner if self.timeline is None else self.timeline.at(owner, time)

    def of_everyone(self, time: float) -> Tensor:
        """Each user's slot at a time, as an owner."""
        everyone = numbers(self.users, self.keys.device)
        return self.at(self.owner(everyone, everyone), torch.full_like(everyone, time, dtype=torch.float64))

    def override(self, slot: Tensor, user: Tensor, source: Tensor, via: Tensor | None) -> Tensor:
        """Replace the owner's slot wherever the pair or path has its own."""
        if not len(self.keys):
            return slot
        wanted = connection_keys(user, source, via if self.by_path else None, self.users)
        found = position_in(self.keys, wanted)
        return torch.where(found < 0, slot, self.owned + found).int()

    def split(self, owner: Tensor, begin: Tensor, end: Tensor) -> Pieces:
        """Cut intervals where the owner's slot changes."""
        if self.timeline is None:
            return Pieces(None, owner, begin, end)
        since = self.timeline.since
        last = self.at(owner, end)
        interval, slot = expand_ranges(self.at(owner, begin), last + 1)
        next_change = take(since, (slot + 1).clamp(max=len(since) - 1))
        return Pieces(
            interval=interval,
            slot=slot.int(),
            begin=torch.maximum(take(begin, interval), take(since, slot)),
            end=torch.where(slot == take(last, interval), take(end, interval), next_change),
        )


def connection_keys(user: Tensor, source: Tensor, via: Tensor | None, users: int) -> Tensor:
    """One int64 for each pair, or for each path from a source by way of a poster to a user."""
    pair = user.long() * users + source
    if via is None:
        return pair
    if users > _MAX_USERS_WITH_PATHS:
        raise CoevolveError(
            f"Path weights serve up to {_MAX_USERS_WITH_PATHS:,} users. Set ", Setting("model.connections", "pair"), "."
        )
    return pair * users + via
