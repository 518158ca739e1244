"""Questions that name one end of a pair, and the other ends that could answer them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from coevolve_torch.signals.decayed_counts import DecayedCounts, slice_values
from coevolve_torch.signals.rows import Queries
from coevolve_torch.signals.streams import Streams
from coevolve_torch.support.arrays import Array, expand_ranges, group_by, run_starts, search_ranges, take
from coevolve_torch.support.devices import on_device
from coevolve_torch.trace.kinds import other_end
from coevolve_torch.trace.links import NEVER, Links
from coevolve_torch.trace.trace import Trace

_SCORES_AT_ONCE, _MAX_QUESTIONS, _MAX_FRESH = 1 << 25, 256, 2048


SparseScores = Callable[
    ["Asked"], tuple[Array, Array, Array]
]  # question, candidate and a positive score; repeats add up


def given_end(process: str) -> str:
    """The end that a question names: who retweets a given source, but whom a given user follows."""
    return "source" if process == "retweet" else "user"


class Asked(NamedTuple):
    """Questions in time order: who is given, and when."""

    who: Array
    time: Array
    ordinal: Array

    def take(self, rows: slice | Array) -> "Asked":
        return Asked(self.who[rows], self.time[rows], self.ordinal[rows])

    def pairs(self, process: str, query: Array, candidate: Array) -> Queries:
        """Each candidate, paired with whom her question names."""
        ends = (self.who[query], candidate)
        return Queries(*(ends if given_end(process) == "user" else ends[::-1]), self.time[query], self.ordinal[query])


def ask_about(trace: Trace, process: str, event: Array) -> tuple[Asked, Array]:
    """These events as questions, and the true answers."""
    given, truth = (getattr(trace, end)[event] for end in (given_end(process), other_end(given_end(process))))
    return Asked(given, trace.time[event], trace.ordinal[event]), truth


def chunks(asked: Asked, users: int, breaks: Array | None = None) -> Iterator[slice]:
    """Runs of questions with few events between them, and none of the `breaks` in time."""
    start, size = 0, min(max(_SCORES_AT_ONCE // users, 4), _MAX_QUESTIONS)
    while start < len(asked.who):
        stop = min(start + size, int(np.searchsorted(asked.ordinal, asked.ordinal[start] + _MAX_FRESH, "right")))
        if breaks is not None and (later := np.searchsorted(breaks, asked.time[start], "right")) < len(breaks):
            stop = min(stop, int(np.searchsorted(asked.time, breaks[later])))
        yield slice(start, stop)
        start = stop


def candidate_ordinals(trace: Trace, process: str) -> tuple[Array, Array]:
    """The ordinals from which and up to which each user can be an answer."""
    joined, left = trace.presence[:2]
    return np.where(trace.eligible(other_end(given_end(process)), process), joined, np.int32(NEVER)), left


def excluded(links: Links, process: str, asked: Asked) -> tuple[Array, Array]:
    """The (question, candidate) pairs that are not at risk: oneself, and for follows those followed already."""
    query, candidate = np.arange(len(asked.who)), asked.who
    if process != "follow":
        return query, candidate
    which, spell = links.followees(asked.who, asked.ordinal)
    return np.concatenate([query, which]), np.concatenate([candidate, links.spells.source[spell]])


class Candidates(NamedTuple):
    """For question `query`, `candidate` hears the places [low, high) of a stream of events by `via`."""

    query: Array
    candidate: Array
    first: Array
    low: Array
    high: Array
    via: Array

    def take(self, rows: Array) -> "Candidates":
        return Candidates(*(take(column, rows) for column in self))


class PairSearch:
    """Finds the streams of pairs that have a given user, or a given source."""

    def __init__(self, streams: Streams) -> None:
        assert streams.of_source is not None
        self.streams, self.of_source, (self.actor, self.subject) = streams, streams.of_source, streams.pairs()
        self.by_actor, self.of_actor = group_by(self.actor, len(self.of_source) - 1)

    def __call__(self, who: Array, until: Array, end: str) -> Candidates:
        """The streams with `who` at that end and an event before ordinal `until`. The other end is the candidate."""
        offsets = self.of_actor if end == "user" else self.of_source
        query, stream = expand_ranges(offsets[who], offsets[who + 1])
        stream = self.by_actor[stream] if end == "user" else stream
        first = self.streams.offsets[stream].astype(np.int32)
        high = search_ranges(self.streams.event, first, self.streams.offsets[stream + 1], until[query])
        some = np.flatnonzero(high > first)
        query, stream, first, high = query[some], stream[some], first[some], high[some]
        via = self.actor[stream]
        return Candidates(query, self.subject[stream] if end == "user" else via, first, first, high, via)


def candidate_values(counts: DecayedCounts, streams: Streams, found: Candidates, time: Array) -> tuple[Tensor, Tensor]:
    """The values of the distinct slices, and which one each entry has: a poster's followers mostly share theirs."""
    starts = run_starts(found.query, found.low, found.high)
    rows = np.flatnonzero(starts)
    ranges = (found.first[rows], found.low[rows], found.high[rows])
    values = slice_values(counts.after(streams), streams.time, *ranges, time[found.query[rows]], counts.decays)
    return values, on_device(np.cumsum(starts) - 1, values.device)
