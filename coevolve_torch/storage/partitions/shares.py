"""Reading some partitions of a trace, with the history of the others that their sources need."""

from typing import NamedTuple

import numpy as np
import polars as pl

from coevolve_torch.reading.assembly import attributes_of
from coevolve_torch.reading.cleaning import time_order
from coevolve_torch.storage.partitions.storage import LINKS, POSTS, PRESENCE, Partitions
from coevolve_torch.support.arrays import Array, take
from coevolve_torch.trace.tally import Tally
from coevolve_torch.trace.trace import Share, Trace


class Needs(NamedTuple):
    """Kinds that matter whatever their source, and those that matter if their user is a chosen source."""

    of_anyone: frozenset[int] = frozenset()
    by_sources: frozenset[int] = frozenset()


def read_share(stored: Partitions, chosen: Array, needs: Needs) -> Trace:
    """`chosen` flags partitions. Of other sources' links, it takes those that can carry one of their events."""
    (ids, users), mine, numbers = stored.users(), chosen[stored.owners()], range(len(chosen))
    frames = [stored.events(kinds, number) for number in np.flatnonzero(chosen).tolist() for kinds in (POSTS, LINKS)]
    followed = mine | bool((needs.of_anyone | needs.by_sources) & set(LINKS))  # links must come with all their changes
    for frame in frames:
        followed[frame["user_row"].to_numpy()] = True
    for number in np.flatnonzero(~chosen & chosen.any()).tolist():
        changes = stored.events(LINKS, number)
        frames.append(changes.filter(followed[changes["source_row"].to_numpy()]))
        if (needs.of_anyone | needs.by_sources) & set(POSTS):
            posts = stored.events(POSTS, number)
            of_anyone, by_sources = (posts["kind"].is_in(list(kinds)).to_numpy() for kinds in needs)
            frames.append(posts.filter(of_anyone | by_sources & mine[posts["user_row"].to_numpy()]))
    log = stored.log(ids, [*frames, *(stored.events(PRESENCE, number) for number in numbers)])
    frames.clear()
    if (order := time_order(log.stamps.values, log.kind, log.user, log.source, Tally())) is not None:
        log = log.take(order)
    edges = np.concatenate(
        [pairs[take(followed, pairs[:, 1])] for pairs in map(stored.edges, numbers if chosen.any() else [0])]
    )
    index, exact = stored.index, stored.index["exact"]
    return Trace(
        *(ids, log.stamps, log.kind, log.user, log.source, edges, (exact["start"], exact["end"]), exact["time_unit"]),
        user_attributes=attributes_of(users, ids),
        awaited=np.flatnonzero(ids.is_in(pl.Series(index["awaited"], dtype=pl.String).implode())).astype(np.int32),
        gaps=tuple(index["gaps"]),
        two_mode=log.two_mode,
        share=Share(mine, stored.counts, stored.digest, stored.folder),
    )
