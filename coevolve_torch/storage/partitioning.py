"""From whatever `read_trace` reads to a partitioned trace: in a stream where that can be done, and else whole."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from coevolve_torch.reading.tables.cells.kind_words import kind_code
from coevolve_torch.reading.tables.sources.loading import is_path
from coevolve_torch.storage.opening import read_users, reading_from, table_in, window_from
from coevolve_torch.storage.partitions.storage import (
    check_count,
    is_partitioned,
    split_trace_by_source,
    write_partitions,
)
from coevolve_torch.storage.streaming import NotStreamable, Spill
from coevolve_torch.trace.dates import parse_instant, parse_unit
from coevolve_torch.trace.gaps import parse_gaps
from coevolve_torch.trace.trace import Trace


def partition(
    data: dict[str, Any],
    whole: Callable[[], Trace],
    count: int,
    folder: Path,
    path_of: Callable[[str], Path],
    progress: Callable[[int], Any],
) -> dict[str, Any]:
    """`data` has every argument of `read_trace`, and `whole` reads by them. Returns what the folder's index holds."""
    check_count(count)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            return _in_a_stream(data, count, Path(scratch), path_of, progress)
    except NotStreamable as cause:
        trace = whole()
        trace = replace(trace, notes=(*trace.notes, f"The input was held whole to partition it, as {cause}."))
    return write_partitions(*split_trace_by_source(trace, count), path_of)


def _in_a_stream(
    data: dict[str, Any], count: int, scratch: Path, path_of: Callable[[str], Path], progress: Callable[[int], Any]
) -> dict[str, Any]:
    if needs := [key for key in ("dataset", "arrivals", "most_active", "only_users") if data.get(key)]:
        raise NotStreamable(f"data.{needs[0]} needs all events")
    if data["two_mode"] is True:
        raise NotStreamable("its sources are items")
    events, edges, users = (data[name] for name in ("events", "edges", "users"))
    if is_path(events) and (folder := Path(events).expanduser()).is_dir():
        if (folder / "trace.json").is_file() or is_partitioned(folder) or not table_in(folder, "events"):
            raise NotStreamable("it is a stored trace")
        events, edges, users = (
            table_in(folder, "events"),
            edges or table_in(folder, "edges"),
            users or table_in(folder, "users"),
        )
    sources: list[tuple[Any, int | None]] = [] if events is None else [(events, None)]
    sources += [(data[name], kind_code(name, name)) for name in ("follows", "retweets", "tweets") if data[name]]
    reading = reading_from(data)
    spill = Spill(scratch, count, sources, edges, data["format"], reading)
    spill.deal(progress)
    owner, parts = spill.partitions(None if users is None else read_users(users, reading), window_from(data))

    def finished() -> Iterator[Trace]:
        for part in parts:
            spelling, tally = (data["time_format"], data["time_zone"]), reading.tally
            gaps = parse_gaps(data["gaps"], lambda value: part.stamps.snap(parse_instant(value, "gaps", *spelling)))  # noqa: B023
            notes, unit = tuple(dict.fromkeys(tally.notes)), parse_unit(data["time_unit"])
            yield replace(part, gaps=gaps, unit=unit, counts=dict(+tally.counts), notes=notes)

    return write_partitions(owner, finished(), path_of)
