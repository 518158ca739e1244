"""What is asked of a history: pairs at instants, or one end of a pair whose other end is sought."""

from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.support.indexing import take
from coevolve_torch.trace.columns import Columns
from coevolve_torch.trace.kinds import other_end


class Queries(NamedTuple):
    """Pairs at times, each of shape (pairs,). `ordinal` is how many of the trace's events each one can see."""

    user: Tensor
    source: Tensor
    time: Tensor
    ordinal: Tensor

    def take(self, rows: slice | Tensor) -> "Queries":
        return Queries(*(_rows_of(column, rows) for column in self))

    def to(self, device: torch.device) -> "Queries":
        return Queries(*(column.to(device) for column in self))

    def end(self, name: str) -> Tensor:
        return self.user if name == "user" else self.source

    def turned(self) -> "Queries":
        """With user and source swapped."""
        return Queries(self.source, self.user, self.time, self.ordinal)


class Asked(NamedTuple):
    """Questions in time order: who is given, and when."""

    who: Tensor
    time: Tensor
    ordinal: Tensor

    def take(self, rows: slice | Tensor) -> "Asked":
        return Asked(*(_rows_of(column, rows) for column in self))

    def to(self, device: torch.device) -> "Asked":
        return Asked(*(column.to(device) for column in self))

    def pairs(self, process: str, question: Tensor, candidate: Tensor) -> Queries:
        """Each candidate, paired with whom her question names."""
        given = self.take(question)
        pairs = Queries(given.who, candidate.int(), given.time, given.ordinal)
        return pairs if given_end(process) == "user" else pairs.turned()


def _rows_of(column: Tensor, rows: slice | Tensor) -> Tensor:
    return column[rows] if isinstance(rows, slice) else take(column, rows)


def given_end(process: str) -> str:
    """The end that a question names: who retweets a given source, but whom a given user follows."""
    return "source" if process == "retweet" else "user"


def sought_end(process: str) -> str:
    return other_end(given_end(process))


def pairs_of(columns: Columns, event: Tensor) -> Queries:
    """These events' own pairs, at their instants."""
    return Queries(columns.user, columns.source, columns.time, columns.ordinal).take(event)


def ask_about(columns: Columns, process: str, event: Tensor) -> tuple[Asked, Tensor]:
    """These events as questions, and the true answers."""
    pairs = pairs_of(columns, event)
    return Asked(pairs.end(given_end(process)), pairs.time, pairs.ordinal), pairs.end(sought_end(process))
