"""Captures, read a record at a time: what all JSON formats share."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, cast

import polars as pl

from coevolve_torch.reading.formats.format import CaptureFormat, Record, capture_time
from coevolve_torch.reading.log import Log, log_from_table
from coevolve_torch.reading.tables.cells.kind_words import parse_kinds, word_key
from coevolve_torch.reading.tables.cells.times import parse_times
from coevolve_torch.reading.tables.files.json_values import json_values
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.reading.tables.vocabulary import SKIP
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.tally import Tally

_BROKEN = (ValueError, KeyError, TypeError, AttributeError, IndexError, RecursionError)
_BATCH = 100_000


def read_captures(paths: Sequence[Path], name: str, form: CaptureFormat, reading: Reading) -> Log:
    """Read files of one format together, since a record may repeat or refer to one in another file."""
    tally = reading.tally
    frame = pl.concat([_read_capture(path, number, name, form, reading) for number, path in enumerate(paths)])
    opened = frame["time"].dt.epoch("ns").min()
    frame = frame.with_columns(replayed=False) if form.settle is None else form.settle(frame, tally)
    # Of a record's repeats, keep the earliest that was seen live and knows its source.
    unique = frame.sort(pl.col("source").is_null(), "replayed", "time", maintain_order=True)
    unique = unique.unique("key", keep="first").sort("file", "line", "key")
    tally.add("repeated_records", frame.height - unique.height)
    known = unique.select(refers="key", found="source")
    frame = unique.join(known, on="refers", how="left", maintain_order="left")
    frame = frame.with_columns(source=pl.when(kind="tweet").then("user").otherwise(pl.coalesce("source", "found")))

    def place(rows: pl.DataFrame, row: int) -> str:
        return f"{paths[rows['file'][row]]}, line {rows['line'][row]}"

    lost = frame.filter(pl.col("source").is_null())
    for what, kind in (("missing_originals", "retweet"), ("unfollows_of_no_link", "unfollow")):
        rows = lost.filter(pl.col("kind") == kind)
        tally.add(what, rows.height, partial(place, rows, 0))
    frame = _without_edits(frame.drop_nulls("source"), tally)
    table = Table(frame, str(paths[0]), verbatim=True)
    log = replace(
        log_from_table(table, parse_times(table), parse_kinds(table, {}, tally)[1]), place=partial(place, frame)
    )
    if replayed := int(frame["replayed"].sum()):
        tally.add("replayed_records", replayed)
        if replayed < frame.height:
            log = replace(log, start=Fraction(cast(int, opened), 10**9))
        else:
            tally.notes.append(
                "No record was seen live, so the window spans their own times. Deleted ones are missing."
            )
    # Where no repost says whose it passes on, the capture does not record that, and every parent is unknown.
    if frame.filter(kind="retweet")["via"].count():
        rows = frame.select(parent="key").with_row_index("row")
        parent = frame.join(rows, on="parent", how="left", maintain_order="left")["row"].cast(pl.Int32).fill_null(-1)
        log = replace(log, parent=parent.to_numpy())
    return replace(log, via=frame["via"] if frame["via"].count() else None)


def _without_edits(frame: pl.DataFrame, tally: Tally) -> pl.DataFrame:
    if not frame["first_version"].count():
        return frame
    post = pl.coalesce("first_version", "key")
    kept = frame.sort("time", maintain_order=True).filter(post.is_first_distinct()).sort("file", "line", "key")
    tally.add("edits", frame.height - kept.height)
    return kept


def _read_capture(path: Path, file: int, name: str, form: CaptureFormat, reading: Reading) -> pl.DataFrame:
    schema = {**dict.fromkeys(Record._fields, pl.String), "line": pl.Int64}
    frames: list[pl.DataFrame] = []
    batch: list[tuple[Any, ...]] = []
    lines = broken = first_broken = 0
    tally = reading.tally
    for number, line in json_values(path):
        lines += 1
        try:
            found = _mapped(form.records(line), reading.kinds) if reading.kinds else form.records(line)
            records = [(*record, number) for record in found if record.kind]
        except _BROKEN:
            broken, first_broken = broken + 1, first_broken or number
            continue
        tally.add("other_records", not records)
        batch += records
        if len(batch) >= _BATCH:
            frames.append(pl.DataFrame(batch, schema=schema, orient="row"))
            batch = []
    frame = pl.concat([*frames, pl.DataFrame(batch, schema=schema, orient="row")])
    frame = frame.with_columns(time=capture_time(pl.col("time")), file=pl.lit(file))
    undated = frame.filter(pl.col("time").is_null())["line"].unique().sort()
    broken, first_broken = broken + len(undated), first_broken or (undated[0] if len(undated) else 0)
    if broken > lines / 2:
        raise CoevolveError(
            f"{path}, line {first_broken}: {broken:,} of {lines:,} lines are not {name} records. Give one JSON record "
            "to a line, with its author and time, or set data.format."
        )
    tally.add("broken_lines", broken, lambda: f"{path}, line {first_broken}")
    return frame.drop_nulls("time")


def _mapped(records: Iterable[Record], kinds: Mapping[str, int]) -> Iterator[Record]:
    for record in records:
        code = kinds.get(word_key(record.word), kinds.get(record.kind or ""))
        yield record if code is None else record._replace(kind=None if code == SKIP else KINDS[code])
