"""Whom each user has had to do with, in time order. A *meeting* is a retweet, a follow or an initial link."""

from typing import Generic, NamedTuple

import torch
from torch import Tensor

from coevolve_torch.support.indexing import (
    group_by,
    group_offsets,
    groups_of,
    order_by_pair,
    rows_where,
    run_starts,
    search_ranges,
    take,
)
from coevolve_torch.trace.columns import Columns
from coevolve_torch.trace.kinds import FOLLOW, RETWEET
from coevolve_torch.trace.links import Column

MEETINGS = (RETWEET, FOLLOW)


class Contacts(NamedTuple, Generic[Column]):
    """A user's are the places offsets[u]:offsets[u + 1], in time order. An initial link has the ordinal -1."""

    offsets: Column
    other: Column
    ordinal: Column


def contacts_before(contacts: Contacts[Tensor], user: Tensor, ordinal: Tensor) -> tuple[Tensor, Tensor]:
    """The places [first, stop) of each user's contacts that are earlier than her ordinal."""
    first = take(contacts.offsets, user)
    return first, search_ranges(contacts.ordinal, first, take(contacts.offsets[1:], user), ordinal)


def meetings_of(columns: Columns) -> Contacts[Tensor]:
    """Each meeting, from both ends. A pair meets once at one instant."""
    event = rows_where(columns.is_of(*MEETINGS))
    event_ends = torch.stack([take(columns.user, event), take(columns.source, event)], 1)
    ends = torch.cat([columns.edges.int(), event_ends])
    at_first = event.new_full((len(columns.edges),), -1)
    ordinal = torch.cat([at_first, take(columns.ordinal, event)]).repeat_interleave(2)
    user = ends.flatten()
    other = ends.flip(1).flatten()
    kept = _first_of_each(user, other, columns.users, ordinal)
    order, offsets = group_by(take(user, kept), columns.users)
    kept = take(kept, order)
    return Contacts(offsets, take(other, kept), take(ordinal, kept))


def first_meetings(meetings: Contacts[Tensor]) -> Contacts[Tensor]:
    users = len(meetings.offsets) - 1
    user = groups_of(meetings.offsets)
    kept = _first_of_each(user, meetings.other, users)
    return Contacts(group_offsets(take(user, kept), users), take(meetings.other, kept), take(meetings.ordinal, kept))


def by_other(contacts: Contacts[Tensor]) -> Contacts[Tensor]:
    """Each user's in the order of the other's number, for searching; with a spare place after the last."""
    order = order_by_pair(groups_of(contacts.offsets), contacts.other, len(contacts.offsets) - 1)
    other, ordinal = (torch.nn.functional.pad(take(column, order), (0, 1)) for column in contacts[1:])
    return Contacts(contacts.offsets, other, ordinal)


def _first_of_each(user: Tensor, other: Tensor, users: int, *further: Tensor) -> Tensor:
    """The rows at which a pair comes up for the first time, or with other values of the `further` columns."""
    order = order_by_pair(user, other, users)
    is_first = run_starts(*(take(column, order) for column in (user, other, *further)))
    return rows_where(torch.empty_like(is_first).index_copy_(0, order.long(), is_first))
