"""`read_trace`: from whatever the user has to a Trace."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, TypedDict

import numpy as np

from coevolve_torch.data.assembly import assemble, with_arrivals, with_users
from coevolve_torch.data.clock import Duration
from coevolve_torch.data.folder import read_folder
from coevolve_torch.data.formats.detection import read_events
from coevolve_torch.data.gaps import parse_gaps
from coevolve_torch.data.tables.side_tables import Listing, read_listing
from coevolve_torch.data.tables.sources import Reading, is_path
from coevolve_torch.data.tables.times import parse_instant, parse_unit
from coevolve_torch.data.tally import Tally
from coevolve_torch.data.trace import Trace
from coevolve_torch.support.choices import TABLE_FORMS
from coevolve_torch.support.errors import CoevolveError, check_number


class ReadingOptions(TypedDict, total=False):
    """The keywords of `read_trace`, for the functions that pass them on."""

    start: Any
    end: Any
    format: str
    columns: Mapping[str, str] | None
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
    users: Any


def read_trace(
    events: Any,
    edges: Any = None,
    users: Any = None,
    *,
    start: Any = None,
    end: Any = None,
    format: str = "auto",
    columns: Mapping[str, str] | None = None,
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
) -> Trace:
    """Read events (time, kind, user, source), initial links (user, source) and users (user, features).

    Each may be a path, a glob, a list of paths, a pandas or polars frame, a mapping of arrays or a list of rows;
    `events` may also be a capture or a run's folder. Events before `start` are history, and those after `end` are
    left out. `gaps` lists the (start, end) of spans that were not observed. What had
    to be dropped is counted in the trace's `counts`, or refused if `strict`.
    """
    tally = Tally(strict)
    reading = Reading(dict(columns or {}), time_format, time_zone, encoding, decimal, tally)
    window = [
        None if value is None else parse_instant(value, name, time_format, time_zone)
        for name, value in (("start", start), ("end", end))
    ]
    folder = Path(events).expanduser() if is_path(events) else None
    listed: Listing | None = None
    links: Listing | None = None
    stored: dict[str, Any] = {}
    unit, interactions = Fraction(1), False
    if folder is not None and (folder / "trace.json").is_file():
        log, listed, links, stored = read_folder(folder, reading)
        exact, unit = stored["exact"], stored["exact"]["time_unit"]
        window = [exact[name] if given is None else given for name, given in zip(("start", "end"), window, strict=True)]
    else:
        if folder is not None and folder.is_dir():
            events = _table_in(folder, "events")
            edges, users = (_table_in(folder, n) if t is None else t for n, t in (("edges", edges), ("users", users)))
            if events is None:
                raise CoevolveError(f"{folder} has no events.csv. Name the file, or a glob such as {folder}/*.jsonl.")
        log, interactions = read_events(events, format, reading)
    if users is not None:
        listed = _read_users(users, reading)
    if edges is not None:
        links = read_listing(edges, "edges", ("user", "source"), reading)

    trace = assemble(log, listed, links, (window[0], window[1]), tally, interactions=interactions)
    if stored:
        trace = replace(trace, awaited=np.concatenate([trace.awaited, trace.positions(stored["awaited"])]))
    if only_users is not None:
        wanted = _read_users(only_users, reading).ids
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
        notes=(*stored.get("notes", ()), *tally.notes),
        stop_reason=stored.get("stop_reason"),
    )


def _read_users(users: Any, reading: Reading) -> Listing:
    """A list of text is a list of ids here, not of paths."""
    listed_ids = isinstance(users, list | tuple) and all(isinstance(one, str) for one in users)
    return read_listing({"user": users} if listed_ids else users, "users", ("user",), reading)


def _table_in(folder: Path, name: str) -> Path | None:
    return next((path for form in TABLE_FORMS if (path := folder / f"{name}.{form}").is_file()), None)
