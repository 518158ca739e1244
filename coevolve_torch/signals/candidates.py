"""The other ends that could answer a question."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.fading.decayed_counts import DecayedCounts, slice_values
from coevolve_torch.signals.queries import Asked, sought_end
from coevolve_torch.signals.streams import Index, Streams
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.indexing import (
    expand_ranges,
    group_by,
    numbers,
    rows_where,
    run_starts,
    search_ranges,
    take,
)
from coevolve_torch.trace.links import NEVER

_SCORES_AT_ONCE = 1 << 25  # a quarter of a gigabyte
_FEWEST_QUESTIONS = 4  # of a chunk, as a matrix product of fewer rows is no quicker
_MOST_QUESTIONS = 256
_MOST_LISTED = 1 << 17  # candidates of one question that a sparse chunk is sized for
_MOST_FRESH_EVENTS = 2048  # within a chunk, each of which is added to each later question by itself


def chunks(asked: Asked, users: int, breaks: Tensor | None = None) -> Iterator[slice]:
    """Runs of questions with few events between them, and none of the sorted `breaks` in time."""
    time = on_host(asked.time)
    ordinal = on_host(asked.ordinal)
    limits = np.append([] if breaks is None else on_host(breaks), np.inf)
    size = min(max(_SCORES_AT_ONCE // users, _FEWEST_QUESTIONS), _MOST_QUESTIONS)
    start = 0
    while start < len(time):
        still_fresh = np.searchsorted(ordinal, ordinal[start] + _MOST_FRESH_EVENTS, "right")
        next_break = limits[np.searchsorted(limits, time[start], "right")]
        stop = int(min(start + size, still_fresh, np.searchsorted(time, next_break)))
        yield slice(start, stop)
        start = stop


def sparse_chunks(asked: Asked, users: int) -> Iterator[slice]:
    """`chunks` for scores that are listed, and so are few even among millions of users."""
    return chunks(asked, min(users, _MOST_LISTED))


def candidate_stays(index: Index, process: str) -> tuple[Tensor, Tensor]:
    """The ordinals from which and up to which each user can be an answer."""
    presence = index.columns.presence
    return presence.joined.masked_fill(~index.eligible(sought_end(process), process), NEVER), presence.left


def excluded(index: Index, process: str, asked: Asked) -> tuple[Tensor, Tensor]:
    """The (question, candidate) pairs that are not at risk: oneself, and for follows those followed already."""
    question = numbers(len(asked.who), index.device).long()
    if process != "follow":
        return question, asked.who
    network = index.columns.network
    which, spell = network.followees(asked.who, asked.ordinal)
    return torch.cat([question, which]), torch.cat([asked.who, take(network.spells.source, spell)])


class Candidates(NamedTuple):
    """For a `question`, `candidate` hears the places [low, high) of `via`'s stream, which starts at `first`."""

    question: Tensor
    candidate: Tensor
    first: Tensor
    low: Tensor
    high: Tensor
    via: Tensor

    def take(self, rows: Tensor) -> "Candidates":
        return Candidates(*(take(column, rows) for column in self))


class PairSearch:
    """Finds the streams of pairs that have a given user, or a given source."""

    def __init__(self, streams: Streams) -> None:
        assert streams.of_source is not None
        self.streams = streams
        self.of_source = streams.of_source
        self.actor, self.subject = streams.pairs()
        self.by_actor, self.of_actor = group_by(self.actor, len(self.of_source) - 1)

    def __call__(self, who: Tensor, until: Tensor, end: str) -> Candidates:
        """The streams with `who` at that end and an event before the ordinal `until`. The candidate is the other."""
        offsets = self.of_actor if end == "user" else self.of_source
        question, stream = expand_ranges(take(offsets, who), take(offsets[1:], who))
        if end == "user":
            stream = take(self.by_actor, stream)
        first, stop = self.streams.ranges(stream)
        high = search_ranges(self.streams.event, first, stop, take(until, question))
        begun = rows_where(high > first)
        stream = take(stream, begun)
        first = take(first, begun)
        via = take(self.actor, stream)
        candidate = take(self.subject, stream) if end == "user" else via
        return Candidates(take(question, begun), candidate, first, first, take(high, begun), via)


class SharedValues(NamedTuple):
    """The `values` (slices, K) of the distinct slices, the `question` of each, and `which` of them each entry has."""

    values: Tensor
    question: Tensor
    which: Tensor


def candidate_values(counts: DecayedCounts, streams: Streams, found: Candidates, time: Tensor) -> SharedValues:
    """A poster's followers mostly hear the same slice, so each distinct one is read once."""
    is_new = run_starts(found.question, found.low, found.high)
    new = found.take(rows_where(is_new))
    now = take(time, new.question)
    values = slice_values(counts.after(streams), streams.time, new.first, new.low, new.high, now, counts.decays)
    return SharedValues(values, new.question, is_new.cumsum(0).sub_(1))
