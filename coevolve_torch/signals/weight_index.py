"""Which of a term's weights applies to a pair at a time."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from coevolve_torch.support.arrays import Array, expand_ranges, position_in, search_ranges
from coevolve_torch.support.errors import CoevolveError

_MAX_USERS_WITH_PATHS = 2**21 - 1


@dataclass(frozen=True)
class WeightIndex:
    """The rows of a term's weights on one trace: the owners' slots, then those of single pairs or paths.

    An owner is a user, a source, or everyone at once. Where her features change she has the slots
    `offsets[owner]:offsets[owner + 1]`, each from its `since`. `lookup` is what the weight module needs for each slot.
    """

    side: str
    users: int
    lookup: Array | None = None
    offsets: Array | None = None
    since: Array | None = None
    keys: Array = field(default_factory=lambda: np.empty(0, np.int64))
    by_path: bool = False

    @property
    def owned(self) -> int:
        return 1 if self.side == "shared" else self.users if self.since is None else len(self.since)

    @property
    def has_features(self) -> bool:
        return self.lookup is not None and self.lookup.ndim == 2

    def __len__(self) -> int:
        return self.owned + len(self.keys)

    @cached_property
    def owners(self) -> Array:
        """The owner of every slot."""
        own = np.arange(self.owned if self.offsets is None else self.users, like=self.keys)
        own = own if self.offsets is None else np.repeat(own, np.diff(self.offsets))
        return np.concatenate([own, self.owner(*self.pairs)])

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The (user, source) of each key."""
        pair = self.keys // self.users if self.by_path else self.keys
        return (pair // self.users).astype(np.int32), (pair % self.users).astype(np.int32)

    def beside(self, like: Array) -> "WeightIndex":
        """With its indices where that array is."""
        offsets, since = (None if part is None else np.asarray(part, like=like) for part in (self.offsets, self.since))
        return replace(self, offsets=offsets, since=since, keys=np.asarray(self.keys, like=like))

    def without_connections(self) -> "WeightIndex":
        return replace(self, keys=self.keys[:0])

    def of_pairs(self, user: Array, source: Array, time: Array, via: Array | None = None) -> Array:
        """The slot that applies to each pair at a time."""
        return self.override(self.at(self.owner(user, source), time), user, source, via)

    def owner(self, user: Array, source: Array) -> Array:
        return np.zeros_like(user) if self.side == "shared" else user if self.side == "user" else source

    def at(self, owner: Array, time: Array) -> Array:
        """Each owner's slot at a time."""
        if self.offsets is None or self.since is None:
            return owner
        return search_ranges(self.since, self.offsets[owner], self.offsets[owner + 1], np.nextafter(time, np.inf)) - 1

    def override(self, slot: Array, user: Array, source: Array, via: Array | None) -> Array:
        """Replace the owner's slot wherever the pair or path has its own."""
        if not len(self.keys):
            return slot
        found = position_in(self.keys, connection_keys(user, source, via if self.by_path else None, self.users))
        return np.where(found < 0, slot, self.owned + found).astype(np.int32)

    def split(self, owner: Array, begin: Array, end: Array) -> tuple[Array | slice, Array, Array, Array]:
        """Cut intervals where the owner's slot changes: for each part its interval's number, slot, begin and end."""
        if self.offsets is None or self.since is None:
            return slice(None), owner, begin, end
        last = self.at(owner, end)
        which, slot = expand_ranges(self.at(owner, begin), last + 1)
        until = np.where(slot == last[which], end[which], self.since[np.minimum(slot + 1, len(self.since) - 1)])
        return which, slot.astype(np.int32), np.maximum(begin[which], self.since[slot]), until


def connection_keys(user: Array, source: Array, via: Array | None, users: int) -> Array:
    """One int64 for each pair, or for each path from a source by way of a poster to a user."""
    pair = user.astype(np.int64) * users + source
    if via is None:
        return pair
    if users > _MAX_USERS_WITH_PATHS:
        raise CoevolveError(f"Path weights serve up to {_MAX_USERS_WITH_PATHS:,} users. Set model.connections=pair.")
    return pair * users + via
