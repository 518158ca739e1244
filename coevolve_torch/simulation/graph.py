"""The growing graph: a list of followers for each user, and a hash table of links."""

from typing import NamedTuple

import numpy as np

from coevolve_torch.support.arrays import Array, doubled
from coevolve_torch.support.compiled import compiled, lean

# `before` is the list's length ahead of the follows at `changed`, who do not hear events of that same instant.
HEAD = np.dtype([("start", "i8"), ("changed", "f8"), ("count", "i4"), ("room", "i4"), ("before", "i4")], align=True)
SIZES = np.dtype([(name, "i8") for name in ("pool", "widest", "keys", "links")])


class Graph(NamedTuple):
    """Lists only grow, so a chain can remember its audience as a length; an unfollow leaves a dead entry.

    `sums` (pool, columns) runs along each list, adding up each follower's row of `bounds`. A row of `table` is a
    link's key and its place in the list, or -1 once it has ended.
    """

    heads: Array
    followers: Array
    sums: Array
    bounds: Array
    table: Array
    sizes: Array


def new_graph(expected: Array, bounds: Array) -> Graph:
    """`expected` is the number of followers to make room for, for each user."""
    heads, sizes = np.zeros(len(expected), HEAD), np.zeros(1, SIZES)
    heads["room"], heads["changed"] = expected + expected // 4 + 2, -np.inf
    heads["start"] = np.cumsum(heads["room"], dtype=np.int64) - heads["room"]
    sizes["pool"], sizes["widest"] = heads["room"].sum(), heads["room"].max(initial=2)
    pool = int(sizes["pool"][0] * 1.5 + 4 * sizes["widest"][0] + 1024)
    table = np.full((1 << (int(expected.sum() * 1.7) + 1024).bit_length(), 2), -1)
    return Graph(heads, np.empty(pool, np.int32), np.empty((pool, bounds.shape[1])), bounds, table, sizes)


def with_room(graph: Graph) -> Graph:
    """Grow whatever `is_full` found short."""
    sizes = graph.sizes[0]
    while sizes["pool"] + 2 * sizes["widest"] > len(graph.followers):
        graph = graph._replace(followers=doubled(graph.followers), sums=doubled(graph.sums))
    if 3 * sizes["keys"] > 2 * len(graph.table):
        graph = graph._replace(table=_rehashed(graph.table))
    return graph


@lean
def is_full(graph: Graph) -> bool:
    sizes = graph.sizes[0]
    return sizes.pool + 2 * sizes.widest > len(graph.followers) or 3 * sizes.keys > 2 * len(graph.table)


@lean
def _row(table: Array, key: int) -> int:
    """The row that holds the key, or the free one where it belongs."""
    mixed = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    row = np.int64(mixed >> np.uint64(24)) & (len(table) - 1)
    while table[row, 0] != key and table[row, 0] >= 0:
        row = (row + 1) & (len(table) - 1)
    return int(row)


@compiled
def _rehashed(table: Array) -> Array:
    larger = np.full((2 * len(table), 2), -1)
    for old in range(len(table)):
        if table[old, 0] >= 0:
            row = _row(larger, table[old, 0])
            larger[row, 0], larger[row, 1] = table[old, 0], table[old, 1]
    return larger


@lean
def _key(user: int, source: int) -> int:
    return int((np.int64(user) << 32) | source)


@lean
def place_of(graph: Graph, user: int, source: int) -> int:
    """Where the user is in the source's list, or -1 if she does not follow."""
    return graph.table[_row(graph.table, _key(user, source)), 1]


@lean
def link(graph: Graph, user: int, source: int, time: float) -> int:
    """Add a link that does not hold, and return its place."""
    head, sizes = graph.heads[source], graph.sizes[0]
    if head.count == head.room:
        for place in range(head.count):
            graph.followers[sizes.pool + place] = graph.followers[head.start + place]
            for column in range(graph.sums.shape[1]):
                graph.sums[sizes.pool + place, column] = graph.sums[head.start + place, column]
        head.start, head.room = sizes.pool, 2 * head.room
        sizes.pool, sizes.widest = sizes.pool + head.room, max(sizes.widest, head.room)
    if time != head.changed:
        head.changed, head.before = time, head.count
    at, row = head.start + head.count, _row(graph.table, _key(user, source))
    graph.followers[at] = user
    for column in range(graph.sums.shape[1]):
        graph.sums[at, column] = graph.bounds[user, column] + (graph.sums[at - 1, column] if head.count else 0.0)
    sizes.keys += graph.table[row, 0] < 0
    graph.table[row, 0], graph.table[row, 1] = _key(user, source), head.count
    head.count += 1
    sizes.links += 1
    return head.count - 1


@lean
def unlink(graph: Graph, user: int, source: int) -> None:
    row = _row(graph.table, _key(user, source))
    graph.sizes[0].links -= graph.table[row, 1] >= 0
    graph.table[row, 1] = -1


@lean
def unlink_all(graph: Graph, user: int) -> None:
    """End a user's links, by a walk of the whole table. Only a count of links needs it."""
    for row in range(len(graph.table)):
        if graph.table[row, 1] >= 0 and user in (graph.table[row, 0] >> 32, graph.table[row, 0] & 0xFFFFFFFF):
            graph.table[row, 1] = -1
            graph.sizes[0].links -= 1


@lean
def weighted_place(graph: Graph, source: int, hearers: int, column: int, uniform: float) -> int:
    """Draw among the first `hearers` followers, in proportion to their bounds."""
    start = graph.heads[source].start
    wanted, low, high = uniform * graph.sums[start + hearers - 1, column], 0, hearers - 1
    while low < high:
        middle = (low + high) >> 1
        if graph.sums[start + middle, column] <= wanted:
            low = middle + 1
        else:
            high = middle
    return low
