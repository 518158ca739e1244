"""Putting a log, its users and its initial links together as a Trace."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import polars as pl

from coevolve_torch.reading.cleaning import settle_kinds, time_order, usable_edges, usable_events
from coevolve_torch.reading.log import Log
from coevolve_torch.reading.tables.cells.ids import plain_integers
from coevolve_torch.reading.tables.side_tables import Listing
from coevolve_torch.support.arrays import Array, distinct, pair_key, position_in
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.kinds import FOLLOW, JOIN, RETWEET
from coevolve_torch.trace.links import tie_ordinals
from coevolve_torch.trace.selection import renumbered, take_events
from coevolve_torch.trace.stamps import Stamps
from coevolve_torch.trace.tally import FAULTS, Tally
from coevolve_torch.trace.trace import Attributes, Trace, check_window, locate_ids

_FEW_ROWS = 20


def assemble(
    log: Log,
    users: Listing | None,
    links: Listing | None,
    window: tuple[Fraction | None, Fraction | None],
    tally: Tally,
) -> Trace:
    ids = all_ids(log, users, links)
    to_user = locate_ids(log.ids, ids)
    user, source = to_user[log.user], to_user[log.source]
    kind = settle_kinds(log.kind, user, source, log.place, tally)
    edges, edge_attributes = np.empty((0, 2), np.int32), None
    if links is not None:
        edges = locate_ids(links.ids, ids)[links.members]
        joins = np.bincount(user[kind == JOIN], minlength=len(ids)) > 0
        kept = usable_edges(edges, joins, lambda row: f"{links.table.name}, {links.table.place(row)}", tally)
        edges = edges[kept]
        if links.extras.width:
            edge_attributes = Attributes(np.arange(len(edges)), links.extras.filter(kept), links.table.name)

    user_attributes = attributes_of(users, ids)
    placed = replace(log, ids=ids, kind=kind, user=user, source=source)
    trace, usable = cleaned(placed, edges, window, tally)
    refuse_mostly_faults(log.name, usable, tally)
    return replace(trace, user_attributes=user_attributes, edge_attributes=edge_attributes)


def attributes_of(users: Listing | None, ids: pl.Series) -> Attributes | None:
    if users is None or not users.extras.width:
        return None
    return Attributes(locate_ids(users.ids, ids)[users.members[:, 0]], users.extras, users.table.name, users.since)


def cleaned(log: Log, edges: Array, window: tuple[Fraction | None, Fraction | None], tally: Tally) -> tuple[Trace, int]:
    """The trace of a log whose ids are final and whose kinds are settled, and how many of its events were usable."""
    stamps, kind, user, source = log.stamps, log.kind, log.user, log.source
    if (rows := time_order(stamps.values, kind, user, source, tally)) is not None:
        stamps, kind, user, source = stamps[rows], kind[rows], user[rows], source[rows]
    span = span_of(log.name, stamps, window)
    keep = usable_events(
        tie_ordinals(stamps.values),
        *(kind, user, source, edges, len(log.ids)),
        lambda row: log.place(row if rows is None else int(rows[row])),
        tally,
    )
    usable, last = int(keep.sum()), stamps.count_before(span[1], inclusive=True)
    tally.add("after_end", int(keep[last:].sum()))
    awaited = user[last:][kind[last:] == JOIN]
    keep[last:] = False
    trace = Trace(log.ids, stamps, kind, user, source, edges, span, awaited=awaited, two_mode=log.two_mode)
    if log.via is not None:
        trace = replace(trace, via=log.via if rows is None else log.via.gather(rows))
    if log.parent is not None:
        trace = replace(trace, parent=log.parent if rows is None else renumbered(log.parent, rows))
    if not keep.all():
        trace = take_events(trace, np.flatnonzero(keep))
    if log.interactions:
        tally.notes.append(
            "Read as interactions: each is a retweet, and a pair's first is also a follow. If all rows are of one "
            "kind, name it in data.kind."
        )
        trace = _with_first_contacts_as_follows(trace)
    return trace, usable


def all_ids(log: Log, users: Listing | None, links: Listing | None) -> pl.Series:
    return ordered_ids(pl.concat([log.ids] if links is None else [log.ids, links.ids]), users)


def ordered_ids(seen: pl.Series, users: Listing | None) -> pl.Series:
    """The listed users in their order, then the others in one that row order cannot change."""
    if (numbers := plain_integers(seen)) is not None:  # the same order, far sooner
        ids = pl.Series(distinct(numbers.to_numpy())).cast(pl.String)
    else:
        ids = seen.unique().to_frame("id").sort(pl.col("id").str.len_bytes(), "id").to_series()
    if users is not None:
        ids = pl.concat([users.ids.gather(users.members[:, 0]), ids]).unique(maintain_order=True)
    return ids.alias("user").rechunk()


def span_of(name: str, stamps: Stamps, window: tuple[Fraction | None, Fraction | None]) -> tuple[Fraction, Fraction]:
    start, end = (None if instant is None else stamps.snap(instant) for instant in window)
    if not len(stamps.values) and (start is None or end is None):
        raise CoevolveError(f"{name} has no events. Check the file, or set data.start and data.end.")
    span = stamps.exact(0) if start is None else start, stamps.exact(-1) if end is None else end
    check_window(*span)
    return span


def refuse_mostly_faults(name: str, kept: int, tally: Tally) -> None:
    faults = {w: n for w, n in tally.counts.items() if w in FAULTS and w not in ("bad_initial_links", "broken_lines")}
    if sum(faults.values()) > kept and (sum(faults.values()) >= _FEW_ROWS or not kept):
        found = "; ".join(f"{count:,} {FAULTS[what]}" for what, count in faults.items())
        raise CoevolveError(
            f"{name}: most events are unusable ({found}; {kept:,} usable). Check that user and source are the "
            "right columns, and that data.edges holds only the links from before the first event."
        )


def _with_first_contacts_as_follows(trace: Trace) -> Trace:
    contacts = np.flatnonzero(trace.kind == RETWEET)
    pairs, first = np.unique(pair_key(trace.user[contacts], trace.source[contacts]), return_index=True)
    new = position_in(np.sort(pair_key(*trace.edges.T)), pairs) < 0
    return _with_copies(trace, contacts[first[new]], FOLLOW)


def _with_copies(trace: Trace, rows: Array, kind: int, user: Array | None = None) -> Trace:
    """Add an event of this kind at the time of each row: for the row's pair, or for `user` alone."""
    copied = take_events(replace(trace, parent=None), np.concatenate([np.arange(len(trace)), rows]))
    kinds, users, sources = copied.kind.copy(), copied.user.copy(), copied.source.copy()
    kinds[len(trace) :] = kind
    if user is not None:
        users[len(trace) :] = sources[len(trace) :] = user
    order = time_order(copied.stamps.values, kinds, users, sources, Tally())
    parent = None if trace.parent is None else np.append(trace.parent, np.full(len(rows), -1, np.int32))
    via = None if trace.via is None else pl.concat([trace.via, trace.via.clear(len(rows))])
    copied = replace(copied, kind=kinds, user=users, source=sources, parent=parent, via=via)
    return copied if order is None else take_events(copied, order)


def with_arrivals(trace: Trace) -> Trace:
    """Make each user's first appearance her join, unless she has a join or an initial link."""
    first = np.full(len(trace.ids), len(trace))
    for column in (trace.user, trace.source):
        np.minimum.at(first, column, np.arange(len(trace)))
    first[trace.awaited] = first[trace.edges.ravel()] = first[trace.user[trace.kind == JOIN]] = len(trace)
    arriving = np.flatnonzero(first < len(trace))
    return _with_copies(trace, first[arriving], JOIN, arriving)
