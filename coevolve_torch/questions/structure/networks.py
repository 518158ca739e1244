"""Statistics of the follower graph."""

from typing import Any, NamedTuple

import igraph
import numpy as np
import polars as pl
import scipy.stats

from coevolve_torch.data.trace import Trace
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import check_number

_EXACT_WORK, _SWEEPS = 5e7, 60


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


def graph_after(trace: Trace, events: int) -> igraph.Graph:
    return igraph.Graph(len(trace.ids), np.stack(trace.links_after(events), axis=1))


def snapshot(trace: Trace, events: int) -> dict[str, Any]:
    graph, users = graph_after(trace, events), len(trace.ids)
    links = graph.ecount()
    giant = graph.simplify().connected_components().giant()
    diameter, exact = _diameter(giant)
    return {
        "links": links,
        "sparsity": links / max(users * (users - 1), 1),
        "largest_component": giant.vcount(),
        "diameter": diameter,
        "diameter_exact": exact,
        "clustering": graph.transitivity_avglocal_undirected(mode="zero"),
    }


def _diameter(graph: igraph.Graph) -> tuple[int, bool]:
    """On a large graph, searches from the nodes that could still be the farthest out bound every eccentricity."""
    if graph.vcount() * graph.ecount() <= _EXACT_WORK:
        return graph.diameter(), True
    upper, lower, node = np.full(graph.vcount(), np.inf), np.zeros(graph.vcount()), int(np.argmax(graph.degree()))
    for sweep in range(_SWEEPS):
        distance = np.array(graph.distances(node)[0])
        upper = np.minimum(upper, distance.max() + distance)
        lower = np.maximum(lower, np.maximum(distance, distance.max() - distance))
        if upper.max() <= lower.max():
            break
        node = int(np.argmin(np.where(lower < upper, lower, np.inf)) if sweep % 4 == 3 else np.argmax(upper))
    return int(lower.max()), bool(upper.max() <= lower.max())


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
    if np.count_nonzero(counts[1:]) > 2:
        positive = np.sort(degrees[degrees > 0])
        law = igraph.power_law_fit(
            positive[:: -(len(positive) // 20_000 + 1)].tolist(), method="discrete", p_precision=0.5
        )
        tail = float((degrees >= law.xmin).mean())
        fits["power_law"] = {"exponent": law.alpha, "minimum": law.xmin, "tail": tail, "ks": law.D}
    return fits
