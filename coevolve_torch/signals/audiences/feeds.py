"""A stream of its own for each pair that is asked about often.

A keen user may retweet a celebrity a thousand times, and have heard of her from a hundred followees. Slice by slice,
that is 100,000 readings. With those followees' posts merged into one stream, it is one reading for each retweet.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.streams import Index, Slices, Streams, numbered_slices
from coevolve_torch.support.indexing import (
    bounded_runs,
    expand_ranges,
    group_offsets,
    groups_of,
    order_by_pair,
    pair_key,
    rows_where,
    run_starts,
    sort,
    split_key,
    take,
)
from coevolve_torch.support.segments import segment_sum
from coevolve_torch.trace.links import NEVER

Join = Callable[[Tensor, Tensor, Tensor | None], Slices]  # from users, sources and ordinals, as an audience's

_FEWEST_QUERIES = 1 << 14  # in all; fewer are read quickly either way
_FEWEST_FOLLOWEES = 16  # of a user whose pairs are looked at
_FEWEST_REPEATS = 4  # of such a pair
_SAVING_PER_QUERY = 1  # in readings, since the rows then have to be merged
_PLACES_IN_A_PART = 1 << 20  # whose decayed counts are held at once


class _Repeated(NamedTuple):
    """Pairs, and their queries: those of pair k are query[offsets[k] : offsets[k + 1]]."""

    user: Tensor
    source: Tensor
    query: Tensor
    offsets: Tensor


class Feeds(NamedTuple):
    """Streams of their own, each with the `slices` that some queries hear of it; and the queries that hear none."""

    parts: list[tuple[Streams, Slices]]
    others: Tensor


def find_feeds(index: Index, streams: Streams, join: Join, queries: Queries) -> Feeds | None:
    """None if they would not repay making them."""
    repeated = _repeated_pairs(index, queries)
    if repeated is None:
        return None
    ever = join(repeated.user, repeated.source, None)
    saved, events = _readings_saved(index, repeated, ever)
    if int(saved.sum()) <= len(queries.user) * _SAVING_PER_QUERY:
        return None
    is_merged = saved > 0
    pair = groups_of(repeated.offsets)
    has_no_feed = torch.ones_like(queries.user, dtype=torch.bool)
    parts = []
    for run in bounded_runs(events * is_merged, max(_PLACES_IN_A_PART, len(streams.event))):
        is_ours = torch.zeros_like(is_merged)
        is_ours[run] = is_merged[run]
        feeds = _feeds(index, streams, ever, is_ours)
        chosen = rows_where(take(is_ours, pair))
        query = take(repeated.query, chosen)
        fed = numbered_slices(feeds, take(pair, chosen), take(queries.ordinal, query))
        parts.append((feeds, fed._replace(query=take(query, fed.query))))
        has_no_feed.index_fill_(0, query.long(), False)
    return Feeds(parts, rows_where(has_no_feed))


def _repeated_pairs(index: Index, queries: Queries) -> _Repeated | None:
    if len(queries.user) < _FEWEST_QUERIES:
        return None
    follows_many = index.columns.network.spells.offsets.diff() >= _FEWEST_FOLLOWEES
    query = rows_where(take(follows_many, queries.user))
    query = take(query, order_by_pair(take(queries.source, query), take(queries.user, query), index.columns.users))
    starts = rows_where(run_starts(take(queries.source, query), take(queries.user, query)))
    stops = torch.cat([starts[1:], starts.new_full((1,), len(query))])[: len(starts)]
    often = rows_where(stops - starts >= _FEWEST_REPEATS)
    if not len(often):
        return None
    pair, place = expand_ranges(take(starts, often), take(stops, often))
    first = take(query, take(starts, often))
    offsets = group_offsets(pair, len(often))
    return _Repeated(take(queries.user, first), take(queries.source, first), take(query, place), offsets)


def _readings_saved(index: Index, repeated: _Repeated, ever: Slices) -> tuple[Tensor, Tensor]:
    """By each pair's feed, where merging an event costs about one reading; and the events that it would have.

    What was heard by a link that ends is forgotten then, so such a pair can have no feed.
    """
    assert ever.spell is not None
    pairs = len(repeated.user)
    link_ends = take(index.columns.network.spells.closed, ever.spell) != NEVER
    ending_links = segment_sum(link_ends.long(), ever.query, pairs)
    slices = segment_sum(torch.ones_like(ever.query, dtype=torch.int64), ever.query, pairs)
    events = segment_sum((ever.high - ever.low).long(), ever.query, pairs)
    return ((slices - 1) * repeated.offsets.diff() - events).clamp(min=0) * (ending_links == 0), events


def _feeds(index: Index, streams: Streams, ever: Slices, is_merged: Tensor) -> Streams:
    """A stream for each pair, which is empty unless it `is_merged`."""
    kept = rows_where(take(is_merged, ever.query))
    which, place = expand_ranges(take(ever.low, kept), take(ever.high, kept))
    pair, event = split_key(sort(pair_key(take(take(ever.query, kept), which), take(streams.event, place))))
    return Streams(event, take(index.columns.time, event), group_offsets(pair, len(is_merged)).int())
