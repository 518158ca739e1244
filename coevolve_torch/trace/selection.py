"""A trace of some of another's events, or of some of its users."""

from dataclasses import replace

import numpy as np

from coevolve_torch.support.arrays import Array
from coevolve_torch.trace.tally import Tally
from coevolve_torch.trace.trace import Trace


def renumbered(parent: Array, rows: Array) -> Array:
    """The parents of these rows, as positions among them."""
    position = np.full(len(parent) + 1, -1, np.int32)
    position[rows] = np.arange(len(rows))
    return position[parent[rows]]


def take_events(trace: Trace, rows: Array) -> Trace:
    return replace(
        trace,
        stamps=trace.stamps[rows],
        kind=trace.kind[rows],
        user=trace.user[rows],
        source=trace.source[rows],
        parent=None if trace.parent is None else renumbered(trace.parent, rows),
        via=None if trace.via is None else trace.via.gather(rows),
    )


def with_users(trace: Trace, chosen: Array, tally: Tally) -> Trace:
    """The chosen users alone, with the events and links that have both ends among them."""
    position = np.where(chosen, np.cumsum(chosen) - 1, -1).astype(np.int32)
    events, links = chosen[trace.user] & chosen[trace.source], chosen[trace.edges].all(axis=1)
    tally.add("filtered_events", int((~events).sum()))
    tally.add("filtered_links", int((~links).sum()))
    trace = take_events(trace, np.flatnonzero(events))
    of_users, of_links = trace.user_attributes, trace.edge_attributes
    if of_users is not None:
        rows = np.flatnonzero(chosen[of_users.owner])
        of_users = of_users.take(rows, position[of_users.owner[rows]])
    return replace(
        trace,
        ids=trace.ids.filter(chosen),
        user=position[trace.user],
        source=position[trace.source],
        edges=position[trace.edges[links]],
        awaited=position[trace.awaited[chosen[trace.awaited]]],
        user_attributes=of_users,
        edge_attributes=of_links and of_links.take(np.flatnonzero(links), np.arange(links.sum())),
    )
