"""Joining links with streams of pairs: which of a user's followees have posted about a source, and when.

Torch expands and searches the lists in bounded chunks; on the CPU, `feed_walk` walks them. Both take the smaller side,
and list the same slices in the same order: by source, then by query, then by spell.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from coevolve_torch.signals.graph.feed_walk import Posters, walk_feeds
from coevolve_torch.signals.streams import Slices, Streams
from coevolve_torch.support.indexing import (
    bounded_runs,
    distinct,
    expand_ranges,
    group_by,
    groups_of,
    on_all_cores,
    on_the_cpu,
    pair_key,
    position_in,
    rows_where,
    search,
    search_ranges,
    sort,
    split_key,
    take,
)
from coevolve_torch.trace.links import Spells, spell_holds
from coevolve_torch.trace.network import Network

_EXPANDED_AT_ONCE = 1 << 23  # list entries, which take a few hundred megabytes while they are searched
_SLICES_IN_A_PART = 1 << 20  # about; making use of one takes a hundred bytes for a moment
_SLICES_PER_PLACE = 2  # of the streams, if that is more: each run may have to mark all their posters
_FEWEST_TO_CUT = 1 << 12  # queries
_RUNS_TOGETHER = 4  # on as many threads as there are, so that the parts do not depend on those


def through_links(streams: Streams, network: Network, user: Tensor, source: Tensor, ordinal: Tensor | None) -> Slices:
    """The slices that pairs hear at these ordinals, or ever."""
    posters = Posters(streams.of_source, streams.actor, streams.offsets, streams.event)
    return Slices(*_join(user.int(), source.int(), None if ordinal is None else ordinal.int(), posters, network.spells))


def through_links_in_parts(
    streams: Streams, network: Network, user: Tensor, source: Tensor, ordinal: Tensor | None
) -> Iterator[Slices]:
    """The same, in one part or more. On a dense graph a pair hears hundreds of slices, too many to hold for all."""
    if len(user) < _FEWEST_TO_CUT:
        yield through_links(streams, network, user, source, ordinal)
        return
    assert streams.of_source is not None
    most = max(_SLICES_IN_A_PART, _SLICES_PER_PLACE * len(streams.event))
    runs = list(bounded_runs(_most_slices(streams.of_source, network.spells, user, source), most))

    def of_run(run: slice) -> Slices:
        slices = through_links(streams, network, user[run], source[run], None if ordinal is None else ordinal[run])
        slices.query.add_(run.start)
        return slices

    found: list[Slices] = []
    for first in range(0, len(runs), _RUNS_TOGETHER):
        found += on_all_cores(user.device, of_run, runs[first : first + _RUNS_TOGETHER])
        if sum(len(slices.query) for slices in found) >= most or first + _RUNS_TOGETHER >= len(runs):
            yield from _gathered(found, most)


def _gathered(found: list[Slices], most: int) -> Iterator[Slices]:
    """Empty the list, and put small neighbours together."""
    while found:
        together = [found.pop(0)]
        while found and sum(len(slices.query) for slices in (*together, found[0])) <= most:
            together.append(found.pop(0))
        yield together[0] if len(together) == 1 else Slices(*map(torch.cat, zip(*together, strict=True)))


def _most_slices(of_source: Tensor, spells: Spells[Tensor], user: Tensor, source: Tensor) -> Tensor:
    """For each pair, the fewer of her followees and of the source's posters. It is also the work of joining them."""
    return torch.minimum(take(spells.offsets.diff(), user), take(of_source.diff(), source))


@on_the_cpu(walk_feeds)
def _join(user: Tensor, source: Tensor, ordinal: Tensor | None, posters: Posters, spells: Spells[Tensor]) -> Tensor:
    """The five columns of `Slices`, shape (5, slices)."""
    order = source.argsort(stable=True).int()
    work = _most_slices(posters.of_source, spells, user, source)
    stream_keys = pair_key(groups_of(posters.of_source), posters.actor)
    spell_keys = pair_key(spells.user, spells.source)
    parts = [user.new_zeros(5, 0)]
    for run in bounded_runs(take(work, order), _EXPANDED_AT_ONCE):
        queries = order[run]
        which, spell = _matches(take(user, queries), take(source, queries), posters, stream_keys, spells, spell_keys)
        query = take(queries, which)
        stream = search(stream_keys, pair_key(take(source, query), take(spells.source, spell)))
        opened = take(spells.opened, spell)
        closed = take(spells.closed, spell)
        until = closed if ordinal is None else take(ordinal, query)
        first = take(posters.offsets, stream)
        high = search_ranges(posters.event, first, take(posters.offsets[1:], stream), until)
        low = search_ranges(posters.event, first, high, opened)
        kept = rows_where((low < high) & spell_holds(opened, closed, until))
        parts.append(torch.stack([take(column, kept) for column in (query, first, low, high, spell)]))
    return torch.cat(parts, 1)


def _matches(
    user: Tensor, source: Tensor, posters: Posters, stream_keys: Tensor, spells: Spells[Tensor], spell_keys: Tensor
) -> tuple[Tensor, Tensor]:
    """The sorted (query, spell) in which the user follows one who ever posts about the source."""
    first_spell = take(spells.offsets, user)
    stop_spell = take(spells.offsets[1:], user)
    first_stream = take(posters.of_source, source)
    stop_stream = take(posters.of_source[1:], source)
    has_fewer_links = stop_spell - first_spell <= stop_stream - first_stream

    query, spell = expand_ranges(first_spell, torch.where(has_fewer_links, stop_spell, first_spell))
    posts = position_in(stream_keys, pair_key(take(source, query), take(spells.source, spell))) >= 0
    by_links = take(pair_key(query, spell), rows_where(posts))

    query, stream = expand_ranges(first_stream, torch.where(has_fewer_links, first_stream, stop_stream))
    link = pair_key(take(user, query), take(posters.actor, stream))
    which, spell = expand_ranges(search(spell_keys, link), search(spell_keys, link, "right"))
    by_posters = pair_key(take(query, which), spell)
    return split_key(sort(torch.cat([by_links, by_posters])))


def hearing_pairs(streams: Streams, network: Network, users: Tensor, sources: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct pairs of flagged users and sources in which she ever follows one who ever posts about it."""
    spell = rows_where(take(users, network.spells.user))
    follower = take(network.spells.user, spell)
    followee = take(network.spells.source, spell)
    is_followed = torch.zeros_like(users).index_fill_(0, followee.long(), True)

    actor, subject = streams.pairs()
    stream = rows_where(take(sources, subject) & take(is_followed, actor))
    order, offsets = group_by(take(actor, stream), len(users))
    subject = take(subject, take(stream, order))
    low = take(offsets, followee)
    high = take(offsets[1:], followee)
    keys = [offsets[:0]]
    for run in bounded_runs(high - low, _EXPANDED_AT_ONCE):
        which, place = expand_ranges(low[run], high[run])
        keys.append(distinct(pair_key(take(follower[run], which), take(subject, place))))
    return split_key(distinct(torch.cat(keys)))
