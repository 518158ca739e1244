"""The follower graph at any instant, in torch: whether a link holds, degrees, followees and followers."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from coevolve_torch.support.indexing import (
    expand_ranges,
    group_by,
    group_offsets,
    on_the_cpu,
    order_by_pair,
    rows_where,
    search,
    search_ranges,
    take,
)
from coevolve_torch.trace import links
from coevolve_torch.trace.kinds import FOLLOW, UNFOLLOW
from coevolve_torch.trace.links import NEVER, Presence, Spells, spell_holds


class _Changes(NamedTuple):
    """Spells by one end, in the order of one of their ordinals. A user's are the places offsets[u]:offsets[u + 1]."""

    offsets: Tensor
    spell: Tensor
    ordinal: Tensor

    def before(self, who: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
        """The places [first, stop) of each user's spells whose ordinal is below her limit."""
        first = take(self.offsets, who)
        return first, search_ranges(self.ordinal, first, take(self.offsets[1:], who), limit)


class Network:
    """A trace's spells, from either end. An `end` is "user", who follows, or "source", who is followed."""

    def __init__(self, spells: Spells[Tensor]) -> None:
        self.spells = spells
        self.users = len(spells.offsets) - 1
        self._changes: dict[str, tuple[_Changes, _Changes]] = {}

    def of_users(self, user: Tensor) -> tuple[Tensor, Tensor]:
        """The range [first, stop) of each user's spells."""
        return take(self.spells.offsets, user), take(self.spells.offsets[1:], user)

    def of_pairs(self, user: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
        """The range [low, high) of each pair's spells."""
        first, stop = self.of_users(user)
        low = search_ranges(self.spells.source, first, stop, source)
        return low, search_ranges(self.spells.source, low, stop, source + 1)

    def holding(self, spell: Tensor, ordinal: Tensor) -> Tensor:
        """Flag the spells that hold at their ordinals."""
        return spell_holds(take(self.spells.opened, spell), take(self.spells.closed, spell), ordinal)

    def linked(self, user: Tensor, source: Tensor, ordinal: Tensor) -> Tensor:
        """Whether each user follows her source."""
        return self.linked_since(user, source, ordinal) >= 0

    def linked_since(self, user: Tensor, source: Tensor, ordinal: Tensor) -> Tensor:
        """When the spell opened that holds for each pair, or -1."""
        pair, spell = expand_ranges(*self.of_pairs(user, source))
        holds = rows_where(self.holding(spell, take(ordinal, pair)))
        opened = take(self.spells.opened, take(spell, holds))
        return torch.full_like(user, -1, dtype=opened.dtype).index_copy_(0, take(pair, holds), opened)

    def degree(self, end: str, who: Tensor, ordinal: Tensor) -> Tensor:
        """How many links hold that have `who` at this end: her followees for "user", her followers for "source"."""
        openings, closings = self._changes_at(end)
        first_opened, stop_opened = openings.before(who, ordinal + 1)
        first_closed, stop_closed = closings.before(who, ordinal)
        return (stop_opened - first_opened) - (stop_closed - first_closed)

    def degree_changes(self, end: str) -> tuple[Tensor, Tensor]:
        """Each (user, ordinal) at which a degree may differ from what it was before."""
        openings, closings = self._changes_at(end)
        who = take(getattr(self.spells, end), torch.cat([openings.spell, closings.spell]))
        return who, torch.cat([openings.ordinal, closings.ordinal + 1])

    def followees(self, user: Tensor, ordinal: Tensor, ever: bool = False) -> tuple[Tensor, Tensor]:
        """Each user's spells that hold at her ordinal, or have `ever` held by then, as (which user, spell)."""
        which, spell = expand_ranges(*self.of_users(user))
        now = take(ordinal, which)
        kept = rows_where(take(self.spells.opened, spell) <= now if ever else self.holding(spell, now))
        return take(which, kept), take(spell, kept)

    def followers(self, source: Tensor, ordinal: Tensor) -> tuple[Tensor, Tensor]:
        """The spells of links to each source that hold at her ordinal, as (which source, spell)."""
        openings, _ = self._changes_at("source")
        which, place = expand_ranges(*openings.before(source, ordinal + 1))
        spell = take(openings.spell, place)
        if not self.has_endings:
            return which, spell
        kept = rows_where(self.holding(spell, take(ordinal, which)))
        return take(which, kept), take(spell, kept)

    def followers_so_far(self, source: Tensor, ordinal: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """All spells, by source in order of opening; and the range of those that each source has had."""
        openings, _ = self._changes_at("source")
        return openings.spell, *openings.before(source, ordinal + 1)

    @property
    def has_endings(self) -> bool:
        return len(self._ending) > 0

    @cached_property
    def _ending(self) -> Tensor:
        return rows_where(self.spells.closed != NEVER)

    def _changes_at(self, end: str) -> tuple[_Changes, _Changes]:
        """The spells as they open, and those that end as they close."""
        if end not in self._changes:
            spells = self.spells
            opening = spells.opened.argsort(stable=True).int()
            # A follow at the instant of a leave makes a spell that never holds. It must not close before it opens.
            closed = torch.maximum(spells.closed, spells.opened - 1)
            closing = take(self._ending, take(closed, self._ending).argsort(stable=True))
            self._changes[end] = self._by_end(end, opening, spells.opened), self._by_end(end, closing, closed)
        return self._changes[end]

    def _by_end(self, end: str, in_time_order: Tensor, ordinals: Tensor) -> _Changes:
        order, offsets = group_by(take(getattr(self.spells, end), in_time_order), self.users)
        spell = take(in_time_order, order)
        return _Changes(offsets, spell, take(ordinals, spell))


@on_the_cpu(links.link_changes)
def link_changes(
    kind: Tensor, user: Tensor, source: Tensor, edges: Tensor, users: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Initial links (row -1), follows and unfollows, as (user, source, row) sorted in that order."""
    rows = rows_where((kind == FOLLOW) | (kind == UNFOLLOW))
    follower = torch.cat([edges[:, 0], take(user, rows)])
    followee = torch.cat([edges[:, 1], take(source, rows)])
    row = torch.cat([rows.new_full((len(edges),), -1), rows])
    order = order_by_pair(follower, followee, users)
    return take(follower, order), take(followee, order), take(row, order)


def find_spells(
    time: Tensor, ordinal: Tensor, kind: Tensor, user: Tensor, source: Tensor, edges: Tensor, presence: Presence[Tensor]
) -> Spells[Tensor]:
    """Each initial link and follow opens a spell. An unfollow ends it, or the leave of either user."""
    users = len(presence.left)
    follower, followee, row = link_changes(kind, user, source, edges, users)
    timed = rows_where(row >= 0).long()
    event = take(row, timed)
    opened = torch.zeros_like(row).index_copy_(0, timed, _after_ties(ordinal, event))
    begin = time.new_full(row.shape, -torch.inf).index_copy_(0, timed, take(time, event))

    closed = torch.full_like(row, NEVER)
    end = time.new_full(row.shape, torch.inf)
    if (presence.left != NEVER).any():
        closed = torch.minimum(take(presence.left, follower), take(presence.left, followee))
        end = torch.minimum(take(presence.end, follower), take(presence.end, followee))

    columns = [follower, followee, opened, closed, begin, end]
    unfollows = take(timed, rows_where(take(kind, event) == UNFOLLOW))
    if len(unfollows):  # each ends the spell before it, and opens none
        closed.index_copy_(0, unfollows - 1, take(ordinal, take(row, unfollows)))
        end.index_copy_(0, unfollows - 1, take(time, take(row, unfollows)))
        kept = rows_where(torch.ones_like(row, dtype=torch.bool).index_fill_(0, unfollows, False))
        columns = [take(column, kept) for column in columns]
    return Spells(group_offsets(columns[0], users), *columns)


def _after_ties(ordinal: Tensor, event: Tensor) -> Tensor:
    """The first row that is strictly later than each event."""
    after = event + 1
    own = take(ordinal, event)
    tied = rows_where(take(ordinal, after.clamp(max=len(ordinal) - 1)) == own).long()
    return after.index_copy_(0, tied, search(ordinal, take(own, tied), "right").int())
