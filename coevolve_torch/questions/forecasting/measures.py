"""What a forecast counts. A vector of counts has an entry for each known user, and then the total."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from coevolve_torch.simulation.loop import Events
from coevolve_torch.simulation.simulator import Future
from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.kinds import FOLLOW, KINDS, LEAVE, RETWEET, TWEET, UNFOLLOW
from coevolve_torch.trace.trace import Trace


class Measure(NamedTuple):
    """A kind of event, and the part in it of the user for whom it is counted."""

    kind: int
    role: str


MEASURES = {
    "new_followers": Measure(FOLLOW, "source"),
    "retweets": Measure(RETWEET, "source"),
    "tweets": Measure(TWEET, "user"),
    "lost_followers": Measure(UNFOLLOW, "source"),
    "leaves": Measure(LEAVE, "user"),
}


def in_words(measure: str) -> str:
    return measure.replace("_", " ")


def measures_of(processes: Iterable[str]) -> list[str]:
    """Posts and follows are always counted, and the rest where the model has them."""
    return [name for name, (kind, _) in MEASURES.items() if kind <= FOLLOW or KINDS[kind] in processes]


def counts_of(events: Events | Trace, measure: str, users: int, rows: slice = slice(None)) -> Array:
    """Shape (users + 1,). The total includes newcomers."""
    kind, role = MEASURES[measure]
    counted_for = getattr(events, role)[rows][events.kind[rows] == kind]
    per_user = np.bincount(counted_for, minlength=users)[:users]
    return np.append(per_user, len(counted_for))


def observed_counts(trace: Trace, measure: str, begin: float, end: float) -> Array:
    """After `begin` and up to `end`, on the scale of `time`."""
    first, stop = np.searchsorted(trace.time, [begin, end], "right")
    return counts_of(trace, measure, len(trace.ids), slice(first, stop))


class Runs(NamedTuple):
    """Each measure's counts as a sparse (runs, users + 1) array, each run's events, and flags for those cut short."""

    counts: dict[str, scipy.sparse.csr_array]
    events: Array
    capped: Array

    @classmethod
    def of(cls, future: Future, measures: list[str], users: int) -> "Runs":
        """A single run."""
        counts = {name: scipy.sparse.csr_array(counts_of(future.events, name, users)[None]) for name in measures}
        return cls(counts, np.array([len(future.events.time)]), np.array([future.reason != "end"]))

    @classmethod
    def stacked(cls, parts: list["Runs"]) -> "Runs":
        counts = {name: scipy.sparse.vstack([part.counts[name] for part in parts], "csr") for name in parts[0].counts}
        events = np.concatenate([part.events for part in parts])
        capped = np.concatenate([part.capped for part in parts])
        return cls(counts, events, capped)
