"""Which pairs can have an event of a process, and when."""

import threading
from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.streams import Index
from coevolve_torch.support.indexing import expand_ranges, numbers, rows_where, take
from coevolve_torch.trace.kinds import PAIR_KINDS

MESSAGE = "message"  # a process of logs of interactions: a retweet, or a tweet, which is a message to oneself


class Intervals(NamedTuple):
    """Each pair from its `begin` to its `end`."""

    user: Tensor
    source: Tensor
    begin: Tensor
    end: Tensor

    def where(self, chosen: Tensor) -> "Intervals":
        rows = rows_where(chosen)
        if len(rows) == len(chosen):
            return self
        return Intervals(*(take(column, rows) for column in self))


class Risk:
    """The pairs at risk within the window, restricted to the index's sources and to the flagged `users` if given.

    Both must be present, except that a source who has left can still be retweeted. A tweet or a leave belongs to the
    pair (u, u), and all joins to the one pair (0, 0). Where there are items, pairs are of a user and an item.

    `flags` says who can be at each end. She can from her `begin` until her `end` as that.
    """

    def __init__(self, index: Index, process: str, users: Tensor | None = None) -> None:
        self.index = index
        self.process = process
        self._blocked: list[Intervals] = []
        self._lock = threading.Lock()
        self.flags = {end: index.eligible(end, process) for end in ("user", "source")}
        if users is not None:
            self.flags["user"] = self.flags["user"] & users
        if index.sources is not None:
            self.flags["source"] = self.flags["source"] & index.sources

        start, end = index.trace.bounds
        presence = index.columns.presence
        stays_until = presence.end.clamp(max=end)
        wanted_until = torch.full_like(stays_until, end) if process == "retweet" else stays_until
        self.begin = presence.begin.clamp(min=start)
        self.end = {
            "user": stays_until.masked_fill(~self.flags["user"], -torch.inf),
            "source": wanted_until.masked_fill(~self.flags["source"], -torch.inf),
        }

    @property
    def is_dense(self) -> bool:
        """Whether nearly all pairs are at risk, so that they are never listed."""
        return self.process in ("retweet", "follow")

    def ever(self, end: str) -> Tensor:
        """The users who can be at this end for any time at all."""
        return rows_where(self.begin < self.end[end])

    def listed(self) -> Intervals:
        """Every interval at risk, for a process that is not dense."""
        if self.process == "join":
            anyone = self.begin.new_zeros(int(self.flags["source"][0]), dtype=torch.int32)
            start, end = (self.begin.new_full(anyone.shape, bound) for bound in self.index.trace.bounds)
            return Intervals(anyone, anyone, start, end)
        return self._linked() if self.process == "unfollow" else self._diagonal()

    def blocked(self) -> list[Intervals]:
        """When pairs of present users are not at risk, for a dense process."""
        with self._lock:
            if not self._blocked:
                self._blocked = [self._diagonal(), self._linked()] if self.process == "follow" else [self._diagonal()]
        return self._blocked

    def of_pairs(self, user: Tensor, source: Tensor) -> Intervals:
        """The intervals at risk of these pairs, for a dense process."""
        whole = self._while_present(user, source)
        whole = whole.where((whole.begin < whole.end) & (user != source))
        if self.process != "follow":
            return whole
        network = self.index.columns.network
        low, high = network.of_pairs(whole.user, whole.source)
        # A pair is unlinked before each of its spells, and after the last.
        pair, next_spell = expand_ranges(low, high + 1)
        user, source, begin, end = (take(column, pair) for column in whole)
        later = rows_where(next_spell > take(low, pair))
        begin[later] = torch.maximum(begin[later], take(network.spells.end, next_spell[later] - 1))
        earlier = rows_where(next_spell < take(high, pair))
        end[earlier] = torch.minimum(end[earlier], take(network.spells.begin, next_spell[earlier]))
        return Intervals(user, source, begin, end).where(begin < end)

    def _while_present(self, user: Tensor, source: Tensor) -> Intervals:
        begin = torch.maximum(take(self.begin, user), take(self.begin, source))
        end = torch.minimum(take(self.end["user"], user), take(self.end["source"], source))
        return Intervals(user, source, begin, end)

    def _diagonal(self) -> Intervals:
        users = numbers(len(self.begin), self.begin.device)
        end = torch.minimum(self.end["user"], self.end["source"])
        return Intervals(users, users, self.begin, end).where(self.begin < end)

    def _linked(self) -> Intervals:
        spells = self.index.columns.network.spells
        start, end = self.index.trace.bounds
        linked = Intervals(spells.user, spells.source, spells.begin.clamp(min=start), spells.end.clamp(max=end))
        chosen = linked.begin < linked.end
        for side, flags in self.flags.items():
            if not flags.all():
                chosen &= take(flags, getattr(spells, side))
        return linked.where(chosen)


def at_risk(index: Index, process: str, pairs: Queries) -> Tensor:
    """Flag the pairs that could have an event at their times."""
    user, source, time, ordinal = pairs
    if process == "join":
        return torch.ones_like(user, dtype=torch.bool)
    if process == MESSAGE:
        return torch.where(user == source, at_risk(index, "tweet", pairs), at_risk(index, "retweet", pairs))
    presence = index.columns.presence
    able = take(presence.begin, user) <= time
    able &= ordinal <= take(presence.left, user)
    able &= take(presence.begin, source) <= time
    if index.trace.two_mode:
        able &= take(index.eligible("user", process), user)
        able &= take(index.eligible("source", process), source) | (process not in PAIR_KINDS)
    if process not in PAIR_KINDS:
        return able
    able &= user != source
    if process == "retweet":
        return able
    able &= ordinal <= take(presence.left, source)
    return able & (index.columns.network.linked(user, source, ordinal) == (process == "unfollow"))
