"""`read_trace`: from whatever the user has to a Trace."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import polars as pl

from coevolve_torch.reading.assembly import all_ids, assemble, with_arrivals
from coevolve_torch.reading.chains import with_originals
from coevolve_torch.reading.formats.detection import read_events
from coevolve_torch.reading.log import Log, join_logs
from coevolve_torch.reading.modes import ITEM, in_two_modes, with_items
from coevolve_torch.reading.tables.cells.kind_words import kind_code, own_kinds
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.side_tables import Listing, read_listing
from coevolve_torch.reading.tables.sources.graphs import is_matrix, matrix_links
from coevolve_torch.reading.tables.sources.loading import is_path
from coevolve_torch.storage.folder import read_folder
from coevolve_torch.storage.partitions.storage import Partitions, is_partitioned
from coevolve_torch.support.choices import TABLE_FORMS
from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.trace.clock import Duration, instant_text
from coevolve_torch.trace.dates import parse_instant, parse_unit
from coevolve_torch.trace.gaps import parse_gaps
from coevolve_torch.trace.kinds import KINDS, PAIR_KINDS
from coevolve_torch.trace.selection import with_users
from coevolve_torch.trace.tally import Tally
from coevolve_torch.trace.trace import Trace


class ReadingOptions(TypedDict, total=False):
    """The keywords of `read_trace`, for the functions that pass them on."""

    start: Any
    end: Any
    format: str
    columns: Mapping[str, str | int] | None
    time_unit: Duration | None
    time_format: str | None
    time_zone: str
    encoding: str | None
    decimal: str | None
    strict: bool
    arrivals: bool
    most_active: int | None
    only_users: Any
    gaps: Any
    kind: str | None
    kinds: Mapping[str, str | None] | None
    follows: Any
    retweets: Any
    tweets: Any
    two_mode: bool | str
    table: str | None
    query: str | None
    users: Any


def read_trace(
    events: Any = None,
    edges: Any = None,
    users: Any = None,
    *,
    start: Any = None,
    end: Any = None,
    format: str = "auto",
    columns: Mapping[str, str | int] | None = None,
    time_unit: Duration | None = None,
    time_format: str | None = None,
    time_zone: str = "UTC",
    encoding: str | None = None,
    decimal: str | None = None,
    strict: bool = False,
    arrivals: bool = False,
    most_active: int | None = None,
    only_users: Any = None,
    gaps: Any = None,
    kind: str | None = None,
    kinds: Mapping[str, str | None] | None = None,
    follows: Any = None,
    retweets: Any = None,
    tweets: Any = None,
    two_mode: bool | str = "auto",
    table: str | None = None,
    query: str | None = None,
) -> Trace:
    """Read an event log, with its initial links and its users.

    Each table may be a path, a glob, a list of paths, a pandas or polars frame, a mapping of arrays or a list of
    rows. Print the trace to see how its first row was understood, and what was dropped.

    Args:
        events: Rows of (time, kind, user, source). Also a capture, a run's folder, a partitioned trace, a NetworkX
            graph with times on its edges, or a TemporalData.
        edges: Rows of (user, source): who followed whom before the first event. Also a graph or a SciPy matrix.
        users: Rows of a user and her features, and perhaps the time from which they hold.
        start: Where the window starts; by default at the first event. Earlier events are history, and are not
            scored.
        end: Where it ends; by default at the last event. Later events are left out.
        format: The file's format, such as "jetstream" or "table", if it is not to be detected.
        columns: Names or positions for "time", "kind", "user" and "source", if they are not to be detected.
        time_unit: The unit of rates and decays: "day", "hour" or a number of the clock's units.
        time_format: "s", "ms", "us", "ns" or "excel" for numbers; "dayfirst", "monthfirst" or a % pattern for
            dates.
        time_zone: For dates that have none.
        encoding: Of text files, if it is not UTF-8.
        decimal: "point" or "comma", where numbers leave it open.
        strict: Refuse faulty rows, and do not drop and count them.
        arrivals: Take each user's first appearance for her join.
        most_active: Keep so many users, with the events and links among them.
        only_users: Keep these users likewise.
        gaps: The (start, end) of spans that were not observed.
        kind: The kind of every row.
        kinds: Maps the file's words to kinds, or to "skip".
        follows: A table of follows alone.
        retweets: A table of retweets alone.
        tweets: A table of tweets alone.
        two_mode: Whether sources are items, which never act.
        table: Which table of an SQLite file holds the events.
        query: A SELECT that gives them.

    Returns:
        The trace. Its `counts` and `notes` say what was dropped or changed.

    Examples:
        >>> rows = [(0.0, "tweet", "a", "a"), (1.5, "retweet", "b", "a")]
        >>> print(ct.read_trace(rows, edges=[("b", "a")], end=2))
    """
    given = dict(locals())
    reading, window = reading_from(given), list(window_from(given))
    tally = reading.tally
    by_kind = {
        name: one for name, one in (("follows", follows), ("retweets", retweets), ("tweets", tweets)) if one is not None
    }
    folder = Path(events).expanduser() if is_path(events) else None
    listed: Listing | None = None
    links: Listing | None = None
    stored: dict[str, Any] = {}
    unit, logs = Fraction(1), list[Log]()
    if folder is not None and ((folder / "trace.json").is_file() or is_partitioned(folder)):
        log, listed, links, stored = (
            Partitions(folder).whole() if is_partitioned(folder) else read_folder(folder, reading)
        )
        logs.append(log)
        exact, unit = stored["exact"], stored["exact"]["time_unit"]
        window = [exact[name] if edge is None else edge for name, edge in zip(("start", "end"), window, strict=True)]
    elif events is not None:
        if folder is not None and folder.is_dir():
            events = table_in(folder, "events")
            edges, users = (table_in(folder, n) if t is None else t for n, t in (("edges", edges), ("users", users)))
            if events is None:
                raise CoevolveError(f"{folder} has no events.csv. Name the file, or a glob such as {folder}/*.jsonl.")
        logs += read_events(events, "events", format, reading)
    for name, source in by_kind.items():
        logs += read_events(source, name, "auto", replace(reading, kind=kind_code(name, name)))
    if not logs:
        raise CoevolveError("There are no events to read. Give events, or follows, retweets or tweets.")
    log = with_originals(join_logs(logs), tally)
    if users is not None:
        listed = read_users(users, reading)
    if edges is not None:
        links = _read_links(edges, log, listed, reading)
    if two_mode is True or (log.two_mode and two_mode == "auto"):
        log, links = in_two_modes(log), links and _links_to_items(links)
        tally.notes.append(f"Sources are items, which never act, and whose ids now start with {ITEM}")
    else:
        log = replace(log, two_mode=False)

    if window[0] is None and log.start is not None and (window[1] is None or window[1] >= log.start):
        window[0] = log.start
    trace = assemble(log, listed, links, (window[0], window[1]), tally)
    trace = replace(trace, reading=_first_row_in_words(log, trace))
    if stored:
        trace = replace(trace, awaited=np.concatenate([trace.awaited, trace.positions(stored["awaited"])]))
    if only_users is not None:
        wanted = read_users(only_users, reading).ids
        trace = with_users(trace, np.isin(np.arange(len(trace.ids)), trace.positions(wanted)), tally)
    if most_active is not None:
        check_number("most_active", most_active, whole=True)
        order = np.argsort(-np.bincount(trace.user, minlength=len(trace.ids)), kind="stable")
        trace = with_users(trace, np.argsort(order) < most_active, tally)
    if arrivals:
        trace = with_arrivals(trace)
    if stored:
        tally.counts.pop("identical_rows", None)  # counted when they were first read
        tally.counts.update(stored["counts"])
    unobserved = parse_gaps(
        stored.get("gaps") if gaps is None else gaps,
        lambda value: trace.stamps.snap(parse_instant(value, "gaps", time_format, time_zone)),
    )
    if gaps is not None and unobserved and not any(a < trace.span[1] and b > trace.span[0] for a, b in unobserved):
        tally.notes.append("No gap lies in the window. Check that data.gaps is on the events' own clock.")
    return replace(
        trace,
        gaps=unobserved,
        unit=unit if time_unit is None else parse_unit(time_unit),
        counts=dict(tally.counts),
        notes=tuple(dict.fromkeys([*stored.get("notes", ()), *tally.notes])),
        stop_reason=stored.get("stop_reason"),
    )


def reading_from(given: Mapping[str, Any]) -> Reading:
    """From the arguments of `read_trace`."""
    return Reading(
        columns={role: str(name) for role, name in (given["columns"] or {}).items() if name is not None},
        tally=Tally(given["strict"]),
        kind=None if given["kind"] is None else kind_code("data.kind", given["kind"]),
        kinds=own_kinds(given["kinds"]),
        **{
            key: given[key] for key in ("time_format", "time_zone", "encoding", "decimal", "two_mode", "table", "query")
        },
    )


def window_from(given: Mapping[str, Any]) -> tuple[Fraction | None, Fraction | None]:
    start, end = (
        None if given[name] is None else parse_instant(given[name], name, given["time_format"], given["time_zone"])
        for name in ("start", "end")
    )
    return start, end


def _first_row_in_words(log: Log, trace: Trace) -> str:
    """The first with two users, if one comes soon."""
    if not len(log.kind):
        return ""
    row = int(np.argmax(log.ids.gather(log.user[:1000]) != log.ids.gather(log.source[:1000])))
    shown = [log.ids[int(end[row])] for end in (log.user, log.source)]
    user, source = (
        _printable(name) + f" ({_printable(label)})" * bool(label)
        for name, label in zip(shown, log.labels, strict=True)
    )
    kind = KINDS[log.kind[row]]
    return f"{user} {kind}s {f'{source} ' * (kind in PAIR_KINDS)}at {instant_text(trace, log.stamps.exact(row))}"


def _printable(text: str) -> str:
    return text if text.isprintable() and len(text) <= 60 else repr(text[:60])


def _read_links(edges: Any, log: Log, listed: Listing | None, reading: Reading) -> Listing:
    if not is_matrix(edges):
        return read_listing(edges, "edges", ("user", "source"), reading)
    named = None if listed is None else listed.ids.gather(listed.members[:, 0]).unique(maintain_order=True)
    frame, ids = matrix_links(edges, named, all_ids(log, None, None), reading.tally.notes)
    links = read_listing(frame, "edges", ("user", "source"), reading)
    return links._replace(ids=pl.concat([links.ids, ids.alias("id")]))


def _links_to_items(links: Listing) -> Listing:
    ids, user, item = with_items(links.ids, links.members[:, 0], links.members[:, 1])
    return links._replace(ids=ids, members=np.stack([user, item], axis=1))


def read_users(users: Any, reading: Reading) -> Listing:
    """A list of text is a list of ids here, not of paths."""
    listed_ids = isinstance(users, list | tuple) and all(isinstance(one, str) for one in users)
    return read_listing({"user": users} if listed_ids else users, "users", ("user",), reading)


def table_in(folder: Path, name: str) -> Path | None:
    return next((path for form in TABLE_FORMS if (path := folder / f"{name}.{form}").is_file()), None)
