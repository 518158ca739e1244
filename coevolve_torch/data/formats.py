"""Which format a file of events has, and how each table format becomes a log."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.data.captures import CAPTURES, capture_format, read_captures
from coevolve_torch.data.cells import as_text
from coevolve_torch.data.kinds import FOLLOW, RETWEET, TWEET
from coevolve_torch.data.log import Log, join_logs, log_from_table
from coevolve_torch.data.sources import Reading, first_json_lines, load_table, split_sources
from coevolve_torch.data.table import Table, match_columns, plain_name
from coevolve_torch.data.times import parse_times
from coevolve_torch.support.choices import FORMATS
from coevolve_torch.support.errors import CoevolveError, check_choice

EVENT_COLUMNS = ("time", "kind", "user", "source")


def _log(table: Table, reading: Reading, kind: Any = None) -> Log:
    return log_from_table(table, parse_times(table, reading.time_format, reading.time_zone), kind)


def _events(table: Table, reading: Reading) -> Log:
    names = {plain_name(name): name for name in table.frame.columns}
    if {"date", "time"} <= names.keys() and "time" not in reading.columns:
        date, clock = as_text(table, names["date"]), as_text(table, names["time"])
        if clock.str.contains(r"^\s*[0-9]{1,2}:[0-9]{2}").all():  # the day and the hour in a column each
            table = table.with_frame(table.frame.with_columns((date + " " + clock).alias(names["time"])))
    return _log(table.named(EVENT_COLUMNS, (), reading.columns), reading)


def by_position(table: Table, names: Sequence[str]) -> Table:
    """Name the columns of a file without a header."""
    if table.frame.width != len(names):
        raise CoevolveError(
            f"{table.name}: {table.frame.width} columns and no header that we know. Expected {', '.join(names)}: "
            "add a header, or name yours with data.columns.user=NAME and the like."
        )
    return table.with_frame(table.frame.rename(dict(zip(table.frame.columns, names, strict=True))))


def _coded_kinds(table: Table, column: str, codes: dict[str, int]) -> pl.Series:
    text = as_text(table, column).str.strip_chars()
    kind = text.str.to_uppercase().replace_strict(codes, default=None, return_dtype=pl.Int8)
    table.refuse_first(
        kind.is_null(), text, f"{{}} is not one of {', '.join(codes)}. Mend the row, or set data.format."
    )
    return kind


def _authors(table: Table, reading: Reading) -> Log:
    table = table.named(EVENT_COLUMNS, (), {"kind": "type", "user": "dst", "source": "src"})
    # A post is a retweet unless user and source agree.
    log = _log(table, reading, _coded_kinds(table, "kind", {"0": RETWEET, "2": FOLLOW}).to_numpy())
    own = (as_text(table, "user") == as_text(table, "source")).to_numpy() & (log.kind == RETWEET)
    return replace(log, kind=np.where(own, np.int8(TWEET), log.kind))


def _higgs(table: Table, reading: Reading) -> Log:
    table = by_position(table, ("user", "source", "time", "kind"))
    log = _log(table, reading, _coded_kinds(table, "kind", {"RT": RETWEET, "MT": TWEET, "RE": TWEET}).to_numpy())
    return replace(log, source=np.where(log.kind == TWEET, log.user, log.source))


def _interactions(table: Table, reading: Reading) -> Log:
    names = ("user", "source", "time")
    headed = match_columns(table.frame.columns, names, reading.columns)
    table = table.named(names, (), reading.columns) if headed else by_position(table, names)
    return _log(table, reading, np.full(table.frame.height, RETWEET, np.int8))


TABLE_FORMATS: dict[str, Callable[[Table, Reading], Log]] = {
    "table": _events,
    "authors": _authors,
    "higgs": _higgs,
    "interactions": _interactions,
}


def _table_format(table: Table, reading: Reading) -> str:
    frame = table.frame
    if {"type", "time", "src", "dst"} <= {plain_name(name) for name in frame.columns} and not reading.columns:
        codes = as_text(table.named(["kind"], (), {"kind": "type"}), "kind").head(100).str.strip_chars()
        if codes.str.contains("^[0-9]$").all():
            return "authors"
    found = match_columns(frame.columns, EVENT_COLUMNS, reading.columns)
    if frame.width == 3 and found.keys() in (set(), {"time", "user", "source"}):
        return "interactions"
    if frame.width == 4 and not found and frame.to_series(3).cast(pl.String).head(20).is_in(["RT", "MT", "RE"]).any():
        return "higgs"
    return "table"


def read_events(source: Any, form: str, reading: Reading) -> tuple[Log, bool]:
    """The events of every file that `source` names, and whether they are bare interactions."""
    check_choice("data.format", form, FORMATS)
    logs, forms = [], set()
    captures: dict[str, list[Path]] = {}
    for part in split_sources(source):
        found = form
        if form == "auto" and isinstance(part, Path) and part.is_file() and (lines := first_json_lines(part)):
            votes = [vote for vote in map(capture_format, lines) if vote]
            if not votes:
                raise CoevolveError(
                    f"{part}, line 1: JSON, but not a Jetstream or Twitter capture with one record to a line. "
                    "Save it as a table with time, kind, user and source, or set data.format."
                )
            found = max(CAPTURES, key=votes.count)
        if found in CAPTURES:
            captures.setdefault(found, []).append(part)
        else:
            table = load_table(part, "events", EVENT_COLUMNS, reading)
            found = _table_format(table, reading) if found == "auto" else found
            logs.append(TABLE_FORMATS[found](table, reading))
        forms.add(found)
    if "interactions" in forms and len(forms) > 1:
        raise CoevolveError("Some event files have a kind column and some have none. Give them all the same columns.")
    logs += [read_captures(paths, found, reading.tally) for found, paths in captures.items()]
    return join_logs(logs), "interactions" in forms
