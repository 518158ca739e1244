"""Cascades: the trees of retweets that grow from each post."""

from typing import NamedTuple

import numpy as np
import polars as pl

from coevolve_torch.models.interface import TERMS, GivenModel, as_model
from coevolve_torch.questions.structure.parents import posterior_parents, with_recorded_parents
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.compiled import compiled
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.kinds import RETWEET
from coevolve_torch.trace.trace import Trace

# Every tree of up to four posts, by (size, depth, the root's children).
SHAPES = {
    (1, 0, 0): "single",
    (2, 1, 1): "pair",
    (3, 1, 2): "star of 3",
    (3, 2, 1): "chain of 3",
    (4, 1, 3): "star of 4",
    (4, 2, 2): "branch of 4",
    (4, 2, 1): "fork of 4",
    (4, 3, 1): "chain of 4",
}


class Cascades(NamedTuple):
    """`parent` is each event's parent post, or -1. `table` has a row for each cascade that starts in the window:
    its root event and source, size, depth, `virality` (the mean distance between its posts) and shape."""

    parent: Array
    table: pl.DataFrame


def cascades(trace: Trace, model: GivenModel | None = None, *, seed: int = 0) -> Cascades:
    """Each post with its retweets, as a tree.

    The parents that a log records are used. A simulation's own are used only without a model, so that the two can
    be compared.

    Args:
        trace: The events, from `read_trace`.
        model: Draws the other retweets' parents from its posterior.
        seed: Fixes all that is random.

    Returns:
        Each event's `parent`, and a `table` of each cascade's size, depth, virality and shape.

    Examples:
        >>> trace = ct.datasets.example()
        >>> model = ct.fit(trace).model
        >>> print(ct.cascades(trace, model).table["size"].max())
    """
    if model is not None:
        model = as_model(model, TERMS, "infer parents")
        parent = posterior_parents(model, trace, np.random.default_rng(seed))
        is_simulated = trace.stop_reason is not None
        if not is_simulated:
            parent = with_recorded_parents(trace, parent)
    elif trace.parent is not None:
        parent = with_recorded_parents(trace, np.full(len(trace), -1))
    else:
        raise CoevolveError("This trace does not record parents. Pass a fitted model, to infer them.")
    return Cascades(parent, _table(trace, parent))


def _table(trace: Trace, parent: Array) -> pl.DataFrame:
    is_root = (trace.kind <= RETWEET) & (parent < 0)
    roots = trace.history + np.flatnonzero(is_root[trace.history :])
    size, depth, children, distances = _measure_trees(parent.astype(np.int32), roots)
    pairs_of_posts = size * (size - 1) / 2
    return pl.DataFrame(
        {
            "root": roots,
            "source": trace.ids.gather(trace.source[roots]),
            "size": size,
            "depth": depth,
            "virality": distances / np.maximum(pairs_of_posts, 1),
            "shape": _shape_names(size, depth, children),
        }
    )


def _shape_names(size: Array, depth: Array, children: Array) -> pl.Series:
    names = pl.Series([*SHAPES.values(), "larger"])
    shape = np.full(len(size), len(SHAPES))
    for number, (its_size, its_depth, its_children) in enumerate(SHAPES):
        shape[(size == its_size) & (depth == its_depth) & (children == its_children)] = number
    return names.gather(shape)


@compiled
def _measure_trees(parent: Array, roots: Array) -> tuple[Array, Array, Array, Array]:
    """For each root: its tree's size and depth, its children, and the sum of the distances between the tree's posts."""
    count = len(parent)
    size = np.ones(count, np.int64)
    depth = np.zeros(count, np.int64)
    children = np.zeros(count, np.int64)
    for event in range(count - 1, -1, -1):
        above = parent[event]
        if above >= 0:
            size[above] += size[event]
            depth[above] = max(depth[above], depth[event] + 1)
            children[above] += 1
    root_of = np.arange(count)
    distances = np.zeros(count)
    for event in range(count):
        if parent[event] >= 0:
            root = root_of[parent[event]]
            root_of[event] = root
            # The link to its parent lies on the path from each post below it to each of the others.
            distances[root] += size[event] * (size[root] - size[event])
    return size[roots], depth[roots], children[roots], distances[roots]
