"""The growing graph: a list of followers for each user, and a hash table of links."""

from typing import Any, NamedTuple

import numpy as np

from coevolve_torch.support.arrays import Array, doubled
from coevolve_torch.support.compiled import compiled, lean

# One user's list of followers.
HEAD = np.dtype(
    [
        ("start", "i8"),  # in the pool that all lists share
        ("changed", "f8"),  # the time of the latest follow
        ("count", "i4"),
        ("room", "i4"),
        ("before", "i4"),  # the length ahead of the follows at `changed`, who do not hear events of that same instant
    ],
    align=True,
)
SIZES = np.dtype(
    [
        ("pool", "i8"),  # how much of the pool is given out
        ("widest", "i8"),  # the most room that any list has
        ("keys", "i8"),  # rows of the table in use, by ended links too
        ("links", "i8"),  # links that hold
    ]
)

# Spare room trades memory against the pauses in which an array is grown.
_POOL_SLACK = 1.5  # times the lists' first room, for those that outgrow it and move
_TABLE_SLACK = 1.7  # rows for each expected link, which starts the table below its greatest load of two thirds
_SPARE = 1024  # entries of the pool and of the table, for a graph that starts empty

# Odd multipliers that spread a key over all 64 bits.
_FIRST_MIXER = np.uint64(0x9E3779B97F4A7C15)
_SECOND_MIXER = np.uint64(0xD6E8FEB86659FD93)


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
    heads = np.zeros(len(expected), HEAD)
    heads["room"] = _first_room(expected)
    heads["start"] = np.cumsum(heads["room"], dtype=np.int64) - heads["room"]
    heads["changed"] = -np.inf

    sizes = np.zeros(1, SIZES)
    sizes["pool"] = heads["room"].sum()
    sizes["widest"] = heads["room"].max(initial=2)

    pool = int(sizes["pool"][0] * _POOL_SLACK + 4 * sizes["widest"][0] + _SPARE)
    return Graph(
        heads=heads,
        followers=np.empty(pool, np.int32),
        sums=np.empty((pool, bounds.shape[1])),
        bounds=bounds,
        table=np.full((_table_rows(int(expected.sum())), 2), -1),
        sizes=sizes,
    )


def graph_bytes(expected: Array, columns: int) -> int:
    """Roughly what a `new_graph` comes to hold, with a second table and second heads."""
    pool = int(_first_room(expected).sum()) * (4 + 8 * columns)
    table = _table_rows(int(expected.sum())) * 16
    return pool + 2 * (table + len(expected) * HEAD.itemsize)


def _first_room(expected: Array) -> Array:
    """A little to spare, and never none."""
    return expected + expected // 16 + 1


def _table_rows(links: int) -> int:
    return 1 << (int(links * _TABLE_SLACK) + _SPARE).bit_length()


def with_room(graph: Graph) -> Graph:
    """Grow whatever `is_full` found short."""
    sizes = graph.sizes[0]
    while sizes["pool"] + 2 * sizes["widest"] > len(graph.followers):
        graph = graph._replace(followers=doubled(graph.followers), sums=doubled(graph.sums))
    if 3 * sizes["keys"] > 2 * len(graph.table):
        graph = graph._replace(table=rehashed(graph.table))
    return graph


@lean
def is_full(graph: Graph) -> bool:
    """Whether the pool could not take the widest list doubled, or the table is over two thirds full."""
    sizes = graph.sizes[0]
    return sizes.pool + 2 * sizes.widest > len(graph.followers) or 3 * sizes.keys > 2 * len(graph.table)


@lean
def row_of(table: Array, key: int) -> int:
    """The row that holds the key, or the free one where it belongs."""
    mixed = np.uint64(key) * _FIRST_MIXER
    mixed = (mixed ^ (mixed >> np.uint64(32))) * _SECOND_MIXER
    row = np.int64(mixed >> np.uint64(24)) & (len(table) - 1)
    while table[row, 0] != key and table[row, 0] >= 0:
        row = (row + 1) & (len(table) - 1)
    return int(row)


@compiled
def rehashed(table: Array) -> Array:
    """A table with twice the rows."""
    larger = np.full((2 * len(table), 2), -1)
    for old in range(len(table)):
        if table[old, 0] >= 0:
            row = row_of(larger, table[old, 0])
            larger[row, 0] = table[old, 0]
            larger[row, 1] = table[old, 1]
    return larger


@lean
def key_of(user: int, source: int) -> int:
    """The user in the upper half of the bits, and the source in the lower."""
    return int((np.int64(user) << 32) | source)


@lean
def place_of(graph: Graph, user: int, source: int) -> int:
    """Where the user is in the source's list, or -1 if she does not follow."""
    return graph.table[row_of(graph.table, key_of(user, source)), 1]


@lean
def hearers_at(graph: Graph, user: int, time: float) -> int:
    """How much of her list hears an event of hers, at a time no earlier than the latest follow."""
    head = graph.heads[user]
    return head.before if head.changed == time else head.count


@lean
def link(graph: Graph, user: int, source: int, time: float) -> int:
    """Add a link that does not hold, and return its place."""
    head = graph.heads[source]
    if head.count == head.room:
        _move_to_more_room(graph, head)
    if time != head.changed:
        head.changed = time
        head.before = head.count

    entry = head.start + head.count
    graph.followers[entry] = user
    for column in range(graph.sums.shape[1]):
        so_far = graph.sums[entry - 1, column] if head.count else 0.0
        graph.sums[entry, column] = graph.bounds[user, column] + so_far

    sizes = graph.sizes[0]
    key = key_of(user, source)
    row = row_of(graph.table, key)
    if graph.table[row, 0] < 0:
        sizes.keys += 1
    graph.table[row, 0] = key
    graph.table[row, 1] = head.count
    head.count += 1
    sizes.links += 1
    return head.count - 1


@lean
def _move_to_more_room(graph: Graph, head: Any) -> None:
    """Copy a full list to the pool's end, with twice the room."""
    sizes = graph.sizes[0]
    for place in range(head.count):
        graph.followers[sizes.pool + place] = graph.followers[head.start + place]
        for column in range(graph.sums.shape[1]):
            graph.sums[sizes.pool + place, column] = graph.sums[head.start + place, column]
    head.start = sizes.pool
    head.room = 2 * head.room
    sizes.pool += head.room
    sizes.widest = max(sizes.widest, head.room)


@lean
def unlink(graph: Graph, user: int, source: int) -> None:
    """End a link, if it holds."""
    row = row_of(graph.table, key_of(user, source))
    if graph.table[row, 1] >= 0:
        graph.table[row, 1] = -1
        graph.sizes[0].links -= 1


@lean
def unlink_all(graph: Graph, user: int) -> None:
    """End a user's links, by a walk of the whole table. Only a count of links needs it."""
    for row in range(len(graph.table)):
        follower = graph.table[row, 0] >> 32
        source = graph.table[row, 0] & 0xFFFFFFFF
        if graph.table[row, 1] >= 0 and user in (follower, source):
            graph.table[row, 1] = -1
            graph.sizes[0].links -= 1


@lean
def weighted_place(graph: Graph, source: int, hearers: int, column: int, uniform: float) -> int:
    """Draw among the first `hearers` followers, in proportion to their bounds."""
    start = graph.heads[source].start
    wanted = uniform * graph.sums[start + hearers - 1, column]
    low = 0
    high = hearers - 1
    while low < high:
        middle = (low + high) >> 1
        if graph.sums[start + middle, column] <= wanted:
            low = middle + 1
        else:
            high = middle
    return low
