"""Which pairs can have an event of a process, and when."""

import threading
from typing import NamedTuple

import numpy as np

from coevolve_torch.support.arrays import Array, expand_ranges, search_ranges, take
from coevolve_torch.trace.kinds import PAIR_KINDS
from coevolve_torch.trace.trace import Trace


class Intervals(NamedTuple):
    user: Array
    source: Array
    begin: Array
    end: Array

    def where(self, chosen: Array) -> "Intervals":
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)
        return Intervals(*(take(column, rows) for column in self))


class Risk:
    """The pairs at risk within the window, restricted to the flagged `sources` and `users` if given.

    Both must be present, except that a source who has left can still be retweeted. A tweet or a leave belongs to the
    pair (u, u), and all joins to the one pair (0, 0). Where there are items, pairs are of a user and an item.
    """

    def __init__(self, trace: Trace, process: str, sources: Array | None = None, users: Array | None = None) -> None:
        self.trace, self.process = trace, process
        self._blocked: list[Intervals] = []
        self._lock = threading.Lock()
        self.flags = {
            end: trace.eligible(end, process) & (True if chosen is None else chosen)
            for end, chosen in (("user", users), ("source", sources))
        }
        start, end = trace.bounds
        self.begin = np.maximum(trace.presence.begin, start)
        stay = np.minimum(trace.presence.end, end)
        self.end = {
            "user": np.where(self.flags["user"], stay, -np.inf),
            "source": np.where(self.flags["source"], end if process == "retweet" else stay, -np.inf),
        }

    @property
    def is_dense(self) -> bool:
        """Whether nearly all pairs are at risk, so that they are never listed."""
        return self.process in ("retweet", "follow")

    def listed(self) -> Intervals:
        """Every interval at risk, for a process that is not dense."""
        if self.process == "join":
            anyone = np.zeros(int(self.flags["source"][0]), np.int32, like=self.begin)
            return Intervals(
                anyone, anyone, *(np.full(len(anyone), bound, float, like=anyone) for bound in self.trace.bounds)
            )
        return self._linked() if self.process == "unfollow" else self._diagonal()

    def blocked(self) -> list[Intervals]:
        """When pairs of present users are not at risk, for a dense process."""
        with self._lock:
            if not self._blocked:
                self._blocked = [self._diagonal(), self._linked()] if self.process == "follow" else [self._diagonal()]
        return self._blocked

    def of_pairs(self, user: Array, source: Array) -> Intervals:
        """The intervals at risk of these pairs, for a dense process."""
        whole = self._clipped(user, source, -np.inf, np.inf)
        whole = whole.where(whole.user != whole.source)
        if self.process != "follow":
            return whole
        spells, (low, high) = self.trace.spells, spells_of_pairs(self.trace, whole.user, whole.source)
        pair, after = expand_ranges(low, high + 1)  # a gap before each spell, and one after the last
        begin, end = np.full(len(pair), -np.inf, like=pair), np.full(len(pair), np.inf, like=pair)
        later, earlier = after > low[pair], after < high[pair]
        begin[later], end[earlier] = spells.end[after[later] - 1], spells.begin[after[earlier]]
        return self._clipped(whole.user[pair], whole.source[pair], begin, end)

    def _clipped(self, user: Array, source: Array, begin: Array | float, end: Array | float) -> Intervals:
        begin = np.maximum(np.maximum(take(self.begin, user), take(self.begin, source)), begin)
        end = np.minimum(np.minimum(take(self.end["user"], user), take(self.end["source"], source)), end)
        return Intervals(user, source, begin, end).where(begin < end)

    def _diagonal(self) -> Intervals:
        users, end = np.arange(len(self.begin), dtype=np.int32, like=self.begin), np.minimum(*self.end.values())
        return Intervals(users, users, self.begin, end).where(self.begin < end)

    def _linked(self) -> Intervals:
        spells, (start, end) = self.trace.spells, self.trace.bounds
        chosen = (spells.begin < end) & (spells.end > start) & (spells.begin < spells.end) & (start < end)
        for side, flags in self.flags.items():
            if not flags.all():
                chosen &= take(flags, getattr(spells, side))
        linked = Intervals(spells.user, spells.source, spells.begin, spells.end).where(chosen)
        return linked._replace(begin=np.maximum(linked.begin, start), end=np.minimum(linked.end, end))


def spells_of_pairs(trace: Trace, user: Array, source: Array) -> tuple[Array, Array]:
    spells = trace.spells
    low = search_ranges(spells.source, spells.offsets[user], spells.offsets[user + 1], source)
    return low, search_ranges(spells.source, low, spells.offsets[user + 1], source + 1)


def at_risk(trace: Trace, process: str, user: Array, source: Array, time: Array, ordinal: Array) -> Array:
    """Flag the pairs that could have an event at these times."""
    if process == "join":
        return np.ones(len(user), bool)
    presence = trace.presence
    able = (presence.begin[user] <= time) & (ordinal <= presence.left[user]) & (presence.begin[source] <= time)
    if trace.two_mode:
        able &= ~trace.items[user] & (trace.items[source] | (process not in PAIR_KINDS))
    if process not in PAIR_KINDS:
        return able
    able &= user != source
    if process == "retweet":
        return able
    pair, spell = expand_ranges(*spells_of_pairs(trace, user, source))
    linked = np.zeros(len(user), bool)
    linked[pair[(trace.spells.opened[spell] <= ordinal[pair]) & (ordinal[pair] <= trace.spells.closed[spell])]] = True
    return able & (ordinal <= presence.left[source]) & (linked == (process == "unfollow"))
