"""Statistics of the follower graph."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy.optimize
import scipy.sparse
import scipy.special
import scipy.stats
from scipy.sparse import csgraph, csr_array

from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import check_number
from coevolve_torch.trace.trace import Trace

_EXACT_WORK, _SWEEPS, _MINIMA = 5e7, 60, 300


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
    followees, followers = (np.bincount(end, minlength=len(trace.ids)) for end in trace.links_after(len(trace)))
    times = np.linspace(*trace.bounds, snapshots + 1)[1:]
    rows = [
        {
            "time": float(trace.origin) + at * float(trace.unit),
            **snapshot(trace, int(np.searchsorted(trace.time, at, "right"))),
        }
        for at in times
    ]
    fits = {"followers": degree_fits(followers), "followees": degree_fits(followees)}
    return NetworkStatistics(followers, followees, fits, pl.DataFrame(rows))


def graph_after(trace: Trace, events: int) -> csr_array:
    """Undirected, and symmetric."""
    (user, source), users = trace.links_after(events), len(trace.ids)
    directed = csr_array(
        (np.ones(len(user), bool), (user.astype(np.int32), source.astype(np.int32))), shape=(users, users)
    )
    return (directed + directed.T).astype(np.int32)


def snapshot(trace: Trace, events: int) -> dict[str, Any]:
    graph, users, links = graph_after(trace, events), len(trace.ids), len(trace.links_after(events)[0])
    component = csgraph.connected_components(graph, directed=False)[1]
    giant = np.flatnonzero(component == np.argmax(np.bincount(component)))
    diameter, exact = _diameter(graph[giant][:, giant])
    return {
        "links": links,
        "sparsity": links / max(users * (users - 1), 1),
        "largest_component": len(giant),
        "diameter": diameter,
        "diameter_exact": exact,
        "clustering": _clustering(graph),
    }


def _diameter(graph: csr_array) -> tuple[int, bool]:
    """Searches from the nodes that could still be the farthest out bound every eccentricity. A large graph gets few."""
    nodes, node, lengths = graph.shape[0], int(np.argmax(np.diff(graph.indptr))), graph.astype(float)
    upper, lower = np.full(nodes, np.inf), np.zeros(nodes)
    for sweep in range(nodes if nodes * graph.nnz / 2 <= _EXACT_WORK else _SWEEPS):
        distance = csgraph.dijkstra(lengths, indices=node, unweighted=True)
        upper = np.minimum(upper, distance.max() + distance)
        lower = np.maximum(lower, np.maximum(distance, distance.max() - distance))
        if upper.max() <= lower.max():
            break
        node = int(np.argmin(np.where(lower < upper, lower, np.inf)) if sweep % 4 == 3 else np.argmax(upper))
    return int(lower.max()), bool(upper.max() <= lower.max())


def _clustering(graph: csr_array) -> float:
    """Links are turned toward the end of higher degree, so that no hub's neighbours are paired with each other."""
    degree = np.diff(graph.indptr).astype(float)
    order = np.argsort(degree, kind="stable")
    upward = csr_array(scipy.sparse.triu(graph[order][:, order], 1))
    lowest_and_highest, upper_two = (upward @ upward).multiply(upward), (upward.T @ upward).multiply(upward)
    triangles = lowest_and_highest.sum(0) + lowest_and_highest.sum(1) + upper_two.sum(1)
    return float(np.mean(2 * triangles / np.maximum(degree[order] * (degree[order] - 1), 1)))


def degree_fits(degrees: Array) -> dict[str, Any]:
    """Each fit has its Kolmogorov-Smirnov distance. The power law covers the `tail` share from degree `minimum` on."""
    mean, counts = float(degrees.mean()), np.bincount(degrees)
    distance = np.abs(np.cumsum(counts) / len(degrees) - scipy.stats.poisson.cdf(np.arange(len(counts)), mean)).max()
    fits: dict[str, Any] = {
        "max": len(counts) - 1,
        "variance": float(degrees.var()),
        "poisson": {"mean": mean, "ks": float(distance)},
        "power_law": None,
    }
    if len(values := np.flatnonzero(counts[1:]) + 1) > 2:
        laws = (_power_law(values[first:], counts[values[first:]]) for first in range(min(len(values) - 2, _MINIMA)))
        law = min(laws, key=lambda law: law["ks"])
        fits["power_law"] = law | {"tail": float((degrees >= law["minimum"]).mean())}
    return fits


def _power_law(values: Array, counts: Array) -> dict[str, float]:
    """The discrete law from the least value on, by maximum likelihood (Clauset, Shalizi and Newman, 2009)."""
    least, shares = float(values[0]), counts / counts.sum()
    mean_log = float(shares @ np.log(values))
    exponent = scipy.optimize.minimize_scalar(
        lambda power: power * mean_log + np.log(scipy.special.zeta(power, least)), bounds=(1.001, 50), method="bounded"
    ).x
    as_many = scipy.special.zeta(exponent, values) / scipy.special.zeta(exponent, least)
    distance = np.abs(1 - (np.cumsum(shares) - shares) - as_many).max()
    return {"exponent": float(exponent), "minimum": least, "ks": float(distance)}
