"""Cleaning a log that is too large to hold: rows are dealt to files by source, and each file is cleaned on its own.

That is exact, since every rule about a row concerns its own pair, but for joins and leaves, which all files get.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.reading.assembly import (
    attributes_of,
    cleaned,
    ordered_ids,
    refuse_mostly_faults,
    span_of,
    take_events,
)
from coevolve_torch.reading.cleaning import settle_kinds, usable_edges
from coevolve_torch.reading.formats.detection import is_row_by_row, read_events
from coevolve_torch.reading.formats.format import EVENT_COLUMNS
from coevolve_torch.reading.log import Log
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.pieces import pieces
from coevolve_torch.reading.tables.side_tables import Listing, read_listing
from coevolve_torch.reading.tables.sources.loading import split_sources
from coevolve_torch.support.arrays import Array, group_by, run_starts
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.kinds import JOIN
from coevolve_torch.trace.stamps import Stamps, join_stamps
from coevolve_torch.trace.tally import Tally
from coevolve_torch.trace.trace import Trace, locate_ids

_PLACE = [("piece", "i4"), ("row", "i4"), ("user", "i4"), ("source", "i4")]
_EVENT, _LINK = np.dtype([*_PLACE, ("ticks", "i8"), ("kind", "i1")]), np.dtype(_PLACE)
_ENDS = ("user", "source")


class NotStreamable(Exception):
    """The input has to be read whole. The argument says why."""


class Spill:
    """`events` pairs each source of events with the kind of all its rows, if it has one."""

    def __init__(
        self, scratch: Path, count: int, events: list[tuple[Any, int | None]], edges: Any, form: str, reading: Reading
    ) -> None:
        self.scratch, self.count, self.reading = scratch, count, reading
        self._events, self._edges, self._form = events, edges, form
        self.seen, self._ends, self._first = pl.Series("id", [], pl.String), list[Stamps](), list[Log]()

    def deal(self, progress: Callable[[int], Any]) -> None:
        for piece, log in enumerate(self._logs(self.reading)):
            rows = self._rows(_EVENT, piece, log.ids, log.user, log.source)
            rows["kind"] = settle_kinds(log.kind, rows["user"], rows["source"], log.place, self.reading.tally)
            values = log.stamps.values
            rows["ticks"] = values.view(np.int64)
            self._ends.append(
                replace(log.stamps, values=np.array([values.min(), values.max()]) if len(values) else values)
            )
            self._first = self._first or [replace(log.take(np.arange(0)), ids=self.seen.clear(), place=str)]
            self._append("events", rows, np.where(rows["kind"] >= JOIN, self.count, rows["source"] % self.count))
            progress(len(rows))
        for piece, links in enumerate(self._links(self.reading)):
            rows = self._rows(_LINK, piece, links.ids, links.members[:, 0], links.members[:, 1])
            self._append("links", rows, rows["source"] % self.count)
            progress(len(rows))

    def partitions(
        self, users: Listing | None, window: tuple[Fraction | None, Fraction | None]
    ) -> tuple[Array, Iterator[Trace]]:
        """Each user's partition, and the partitions. The tally is whole once the last is out."""
        ids, ends, name = ordered_ids(self.seen, users), join_stamps(self._ends), self._first[0].name
        final, owner = locate_ids(self.seen, ids), np.arange(len(ids), dtype=np.int32) % self.count
        owner[final] = np.arange(len(final)) % self.count
        span = span_of(name, replace(ends, values=np.sort(ends.values)), window)
        presence, tally, attributes = (
            self._load("events", self.count, _EVENT),
            self.reading.tally,
            attributes_of(users, ids),
        )
        joins = np.bincount(final[presence["user"][presence["kind"] == JOIN]], minlength=len(ids)) > 0
        late = len(presence) - replace(ends, values=np.sort(self._stamps(presence).values)).count_before(
            span[1], inclusive=True
        )

        def each() -> Iterator[Trace]:
            usable = len(presence)
            for number in range(self.count):
                rows, links = (
                    np.concatenate([self._load("events", number, _EVENT), presence]),
                    self._load("links", number, _LINK),
                )
                edges = np.stack([final[links[end]] for end in _ENDS], axis=1)
                edges = edges[usable_edges(edges, joins, self._place(links, self._link_place), tally)]
                user, source = (final[rows[end]] for end in _ENDS)
                log = Log(
                    self._stamps(rows),
                    rows["kind"].copy(),
                    ids,
                    user,
                    source,
                    name,
                    self._place(rows, self._event_place),
                )
                trace, kept = cleaned(replace(log, interactions=self._first[0].interactions), edges, span, tally)
                usable += kept - len(presence)
                tally.add("after_end", -late * bool(number))
                if number == self.count - 1:
                    refuse_mostly_faults(name, usable, tally)
                yield replace(
                    take_events(trace, np.flatnonzero(owner[trace.source] == number)), user_attributes=attributes
                )

        return owner, each()

    def _logs(self, reading: Reading) -> Iterator[Log]:
        interactions = set[bool]()
        for source, kind in self._events:
            own, form = (reading, self._form) if kind is None else (replace(reading, kind=kind), "auto")
            for part in split_sources(source):
                tables = pieces(part, EVENT_COLUMNS, own)
                if tables is None or not is_row_by_row(first := next(tables), form, own):
                    raise NotStreamable(f"{part} is no plain table of events")
                labels = None
                for table in chain([first], tables):
                    (log,) = read_events(table, "events", form, own)
                    if log.two_mode:
                        raise NotStreamable("its sources are items")
                    if (labels := labels or log.labels) != log.labels:
                        raise CoevolveError(
                            f"{log.place(0)}: from here on, other columns look like the user and the source. Name them "
                            "with data.columns.user=NAME and data.columns.source=NAME."
                        )
                    if len(interactions := interactions | {log.interactions}) > 1:
                        raise NotStreamable("only some of its rows have kinds")
                    yield log

    def _links(self, reading: Reading) -> Iterator[Listing]:
        for part in () if self._edges is None else split_sources(self._edges):
            for table in pieces(part, _ENDS, reading) or [part]:
                links = read_listing(table, "edges", _ENDS, reading)
                if links.extras.width:
                    reading.tally.notes.append("Partitions do not keep the features of links.")
                yield links

    def _rows(self, kind: np.dtype[Any], piece: int, ids: pl.Series, user: Array, source: Array) -> Array:
        """Until all are known, users are numbered in the order in which they were first seen."""
        found = locate_ids(ids, self.seen)
        if len(new := np.flatnonzero(found < 0)):
            fresh = ids.gather(new).unique(maintain_order=True)
            found[new] = len(self.seen) + locate_ids(ids.gather(new), fresh)
            self.seen = pl.concat([self.seen, fresh.alias("id")], rechunk=True)
        rows = np.empty(len(user), kind)
        rows["piece"], rows["row"], rows["user"], rows["source"] = (
            piece,
            np.arange(len(user)),
            found[user],
            found[source],
        )
        return rows

    def _append(self, name: str, rows: Array, partition: Array) -> None:
        order, offsets = group_by(partition.astype(np.int32), self.count + 1)
        for number in np.flatnonzero(np.diff(offsets)):
            with (self.scratch / f"{name}-{number}").open("ab") as file:
                file.write(rows[order[offsets[number] : offsets[number + 1]]].tobytes())

    def _load(self, name: str, number: int, kind: np.dtype[Any]) -> Array:
        path = self.scratch / f"{name}-{number}"
        return np.fromfile(path, kind) if path.exists() else np.empty(0, kind)

    def _stamps(self, rows: Array) -> Stamps:
        """On the clock of the whole log, which each piece's earliest and latest time settle."""
        starts = np.flatnonzero(run_starts(rows["piece"]))
        parts = [
            replace(ends := self._ends[piece], values=np.ascontiguousarray(ticks).view(ends.values.dtype))
            for piece, ticks in zip(rows["piece"][starts], np.split(rows["ticks"], starts[1:]), strict=False)
        ]
        return join_stamps([*parts, *self._ends])[: len(rows)]

    def _place(self, rows: Array, find: Callable[[int, int], str]) -> Callable[[int], str]:
        return lambda row: find(int(rows["piece"][row]), int(rows["row"][row]))

    def _event_place(self, piece: int, row: int) -> str:
        """Only a refusal asks, so the input is simply read again."""
        return next(islice(self._logs(replace(self.reading, tally=Tally())), piece, None)).place(row)

    def _link_place(self, piece: int, row: int) -> str:
        table = next(islice(self._links(replace(self.reading, tally=Tally())), piece, None)).table
        return f"{table.name}, {table.place(row)}"
