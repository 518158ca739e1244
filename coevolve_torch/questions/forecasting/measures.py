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

# The kind of event, and the part in it of the user for whom it is counted.
MEASURES = {
    "new_followers": (FOLLOW, "source"),
    "retweets": (RETWEET, "source"),
    "tweets": (TWEET, "user"),
    "lost_followers": (UNFOLLOW, "source"),
    "leaves": (LEAVE, "user"),
}


def measures_of(processes: Iterable[str]) -> list[str]:
    return [name for name, (kind, _) in MEASURES.items() if kind <= FOLLOW or KINDS[kind] in processes]


def counts_of(events: Events | Trace, measure: str, users: int, rows: slice = slice(None)) -> Array:
    """The total includes newcomers."""
    kind, role = MEASURES[measure]
    whose = getattr(events, role)[rows][events.kind[rows] == kind]
    return np.append(np.bincount(whose, minlength=users)[:users], len(whose))


def observed_counts(trace: Trace, measure: str, begin: float, end: float) -> Array:
    """After `begin` and up to `end`, on the scale of `time`."""
    return counts_of(trace, measure, len(trace.ids), slice(*np.searchsorted(trace.time, [begin, end], "right")))


class Runs(NamedTuple):
    """Each measure's counts as a sparse (runs, users + 1) array, each run's events, and flags for those cut short."""

    counts: dict[str, scipy.sparse.csr_array]
    events: Array
    capped: Array


def tally_runs(futures: Iterable[Future], measures: list[str], users: int) -> Runs:
    """Futures are counted as they come, so that only one is held."""
    return joined(
        Runs(
            {name: scipy.sparse.csr_array(counts_of(future.events, name, users)[None]) for name in measures},
            np.array([len(future.events.time)]),
            np.array([future.reason != "end"]),
        )
        for future in futures
    )


def joined(parts: Iterable[Runs]) -> Runs:
    counts, events, capped = zip(*parts, strict=True)
    stacked = {name: scipy.sparse.vstack([part[name] for part in counts], "csr") for name in counts[0]}
    return Runs(stacked, np.concatenate(events), np.concatenate(capped))
