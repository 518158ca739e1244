"""Statistics of the follower graph."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy.sparse
from scipy.sparse import csgraph, csr_array

from coevolve_torch.questions.structure.degrees import degree_fits
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import check_number
from coevolve_torch.trace.trace import Trace

_EXACT_WORK = 5e7  # nodes times links, up to which a search from every node can be afforded
_SEARCHES = 60  # on a larger graph: more tighten the bound, and each is a pass over the links
_CENTRAL_EVERY = 4  # searches: one from a central node lowers the upper bounds, as the others raise the lower


class NetworkStatistics(NamedTuple):
    """`followers` and `followees` are each user's final degrees, and `fits` has a Poisson and a power-law fit of each.

    `growth` follows the graph through the window, as an undirected one: its largest component, that one's diameter,
    and the mean local clustering. Where `diameter_exact` is false, the diameter is a lower bound.
    """

    followers: Array
    followees: Array
    fits: dict[str, dict[str, Any]]
    growth: pl.DataFrame


def network_statistics(trace: Trace, snapshots: int = 10) -> NetworkStatistics:
    """Degrees, diameter and clustering of the follower graph.

    Args:
        trace: The events, from `read_trace`.
        snapshots: At how many evenly spaced times to measure the graph.

    Returns:
        Each user's final `followers` and `followees`, Poisson and power-law `fits` of both, and the table `growth`.

    Examples:
        >>> print(ct.network_statistics(ct.datasets.example(), 3).growth)
    """
    check_number("snapshots", snapshots, whole=True, zero=True)
    user, source = trace.links_after(len(trace))
    followees = np.bincount(user, minlength=len(trace.ids))
    followers = np.bincount(source, minlength=len(trace.ids))
    fits = {"followers": degree_fits(followers), "followees": degree_fits(followees)}
    growth = []
    for offset in np.linspace(*trace.bounds, snapshots + 1)[1:]:
        events = int(np.searchsorted(trace.time, offset, "right"))
        time = float(trace.origin) + offset * float(trace.unit)
        growth.append({"time": time, **snapshot(trace, events)})
    return NetworkStatistics(followers, followees, fits, pl.DataFrame(growth))


def graph_after(trace: Trace, events: int) -> csr_array:
    """The graph after so many events, undirected: a symmetric matrix."""
    users = len(trace.ids)
    user, source = trace.links_after(events)
    ends = (user.astype(np.int32), source.astype(np.int32))
    directed = csr_array((np.ones(len(user), bool), ends), shape=(users, users))
    return (directed + directed.T).astype(np.int32)


def snapshot(trace: Trace, events: int) -> dict[str, Any]:
    """The statistics of the graph after so many events."""
    users = len(trace.ids)
    links = len(trace.links_after(events)[0])
    graph = graph_after(trace, events)
    _, component = csgraph.connected_components(graph, directed=False)
    largest = np.flatnonzero(component == np.argmax(np.bincount(component)))
    diameter, is_exact = _diameter(graph[largest][:, largest])
    return {
        "links": links,
        "sparsity": links / max(users * (users - 1), 1),
        "largest_component": len(largest),
        "diameter": diameter,
        "diameter_exact": is_exact,
        "clustering": _clustering(graph),
    }


def _diameter(graph: csr_array) -> tuple[int, bool]:
    """A connected graph's diameter, and whether that is exact and not a lower bound.

    Searches from the nodes that could still be the farthest out bound every eccentricity. A large graph gets few.
    """
    nodes = graph.shape[0]
    lengths = graph.astype(float)
    upper = np.full(nodes, np.inf)
    lower = np.zeros(nodes)
    node = int(np.argmax(np.diff(graph.indptr)))
    searches = nodes if nodes * graph.nnz / 2 <= _EXACT_WORK else _SEARCHES
    for search in range(1, searches + 1):
        distance = csgraph.dijkstra(lengths, indices=node, unweighted=True)
        eccentricity = distance.max()
        upper = np.minimum(upper, eccentricity + distance)
        lower = np.maximum(lower, np.maximum(distance, eccentricity - distance))
        if upper.max() <= lower.max():
            break
        if search % _CENTRAL_EVERY == 0:
            is_unsettled = lower < upper
            node = int(np.argmin(np.where(is_unsettled, lower, np.inf)))
        else:
            node = int(np.argmax(upper))
    return int(lower.max()), bool(upper.max() <= lower.max())


def _clustering(graph: csr_array) -> float:
    """Links are turned toward the end of higher degree, so that no hub's neighbours are paired with each other."""
    degree = np.diff(graph.indptr).astype(float)
    order = np.argsort(degree, kind="stable")
    degree = degree[order]
    upward = csr_array(scipy.sparse.triu(graph[order][:, order], 1))
    # Each triangle is counted on the link from its lowest corner to its highest, and on that between the upper two.
    lowest_to_highest = (upward @ upward).multiply(upward)
    middle_to_highest = (upward.T @ upward).multiply(upward)
    triangles = lowest_to_highest.sum(0) + lowest_to_highest.sum(1) + middle_to_highest.sum(1)
    return float(np.mean(2 * triangles / np.maximum(degree * (degree - 1), 1)))
