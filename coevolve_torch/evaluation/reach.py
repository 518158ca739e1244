"""With one end of a pair given, the other ends that hear a sparse signal."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.data.trace import Trace
from coevolve_torch.likelihood.levels import Levels, on_device
from coevolve_torch.likelihood.scan import faded
from coevolve_torch.likelihood.segments import gather
from coevolve_torch.likelihood.streams import Streams
from coevolve_torch.support.arrays import Array, expand_ranges, group_by, run_starts, search_ranges


class Asked(NamedTuple):
    """Questions in time order: who is given, and when."""

    who: Array
    time: Array
    rank: Array

    def take(self, rows: slice | Array) -> "Asked":
        return Asked(self.who[rows], self.time[rows], self.rank[rows])


class Reached(NamedTuple):
    """For question `query`, `candidate` hears the places [low, high) of a stream of events by `via`."""

    query: Array
    candidate: Array
    first: Array
    low: Array
    high: Array
    via: Array


class Links:
    """A trace's spells, from either end."""

    def __init__(self, trace: Trace) -> None:
        self.spells, self.users = trace.spells, len(trace.ids)

    @cached_property
    def _by_source(self) -> tuple[Array, Array]:
        by_time = np.argsort(self.spells.opened, kind="stable")
        order, offsets = group_by(self.spells.source[by_time], self.users)
        return by_time[order], offsets

    def followees(self, user: Array, rank: Array, ever: bool = False) -> tuple[Array, Array]:
        """Each user's spells that hold at her rank, or have `ever` held by then, as (which user, spell)."""
        which, spell = expand_ranges(self.spells.offsets[user], self.spells.offsets[user + 1])
        return self._holding(which, spell, rank[which], ever)

    def followers(self, source: Array, rank: Array) -> tuple[Array, Array]:
        order, offsets = self._by_source
        which, place = expand_ranges(offsets[source], offsets[source + 1])
        return self._holding(which, order[place], rank[which], False)

    def _holding(self, which: Array, spell: Array, rank: Array, ever: bool) -> tuple[Array, Array]:
        held = (self.spells.opened[spell] <= rank) & (ever or rank <= self.spells.closed[spell])
        return which[held], spell[held]


class Reach:
    """For streams of pairs. `given` is the end that the questions name: user or source."""

    def __init__(self, streams: Streams, links: Links, heard_by: str, given: str) -> None:
        assert streams.actor is not None and streams.of_source is not None
        self.streams, self.links, self.heard_by, self.given = streams, links, heard_by, given
        self.actor, self.of_source = streams.actor, streams.of_source
        self.subject = np.repeat(np.arange(links.users, dtype=np.int32), np.diff(self.of_source))
        self.by_actor, self.of_actor = group_by(self.actor, links.users)

    def __call__(self, asked: Asked, ever: bool = False) -> Reached:
        """With `ever`, what was heard through links that have since ended counts too."""
        spells, spell = self.links.spells, None
        query, holder, until = np.arange(len(asked.who)), asked.who, asked.rank
        if self.heard_by == "followers" and self.given == "user":
            query, spell = self.links.followees(asked.who, asked.rank, ever)
            holder, until = spells.source[spell], np.minimum(asked.rank[query], spells.closed[spell])
        by_actor = (self.given == "user") != (self.heard_by == "reverse")
        offsets = self.of_actor if by_actor else self.of_source
        which, stream = expand_ranges(offsets[holder], offsets[holder + 1])
        stream = self.by_actor[stream] if by_actor else stream
        first = self.streams.offsets[stream].astype(np.int32)
        high = search_ranges(self.streams.event, first, self.streams.offsets[stream + 1], until[which])
        some = np.flatnonzero(high > first)
        which, stream, first, high = which[some], stream[some], first[some], high[some]
        query, via = query[which], self.actor[stream]
        found = Reached(query, self.subject[stream] if by_actor else via, first, first, high, via)
        if self.heard_by != "followers":
            return found
        if spell is None:
            which, spell = self.links.followers(via, asked.rank[query])
            found = Reached(*(column[which] for column in found))._replace(candidate=spells.user[spell])
        else:
            spell = spell[which]
        found = found._replace(low=search_ranges(self.streams.event, found.first, found.high, spells.opened[spell]))
        some = np.flatnonzero(found.low < found.high)
        return Reached(*(column[some] for column in found))


def slice_values(
    level: Tensor, time: Array, first: Array, low: Array, high: Array, now: Array, decays: Tensor
) -> Tensor:
    """The decayed count of the places [low, high) at `now`, from the streams' level; shape (slices, K)."""

    def prefix(place: Array, at: Array) -> Tensor:
        return gather(level, on_device(place, level.device)) * faded(on_device(at - time[place], level.device), decays)

    values = torch.zeros(len(low), len(decays), dtype=torch.float64, device=level.device)
    for sign, stop in ((1, high), (-1, low)):
        rows = np.flatnonzero((low < high) & (stop > first))
        values.index_add_(0, on_device(rows, level.device), prefix(stop[rows] - 1, now[rows]), alpha=sign)
    return values


def reached_values(levels: Levels, streams: Streams, found: Reached, time: Array) -> tuple[Tensor, Tensor]:
    """The values of the distinct slices, and which one each entry has: a poster's followers mostly share theirs."""
    starts = run_starts(found.query, found.low, found.high)
    rows = np.flatnonzero(starts)
    ranges = (found.first[rows], found.low[rows], found.high[rows])
    values = slice_values(levels.level(streams), streams.time, *ranges, time[found.query[rows]], levels.decays)
    return values, on_device(np.cumsum(starts) - 1, values.device)
