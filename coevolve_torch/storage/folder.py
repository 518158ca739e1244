"""A trace as a folder: events, edges and users tables, with trace.json for its version and window."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.reading.formats.format import EVENT_COLUMNS
from coevolve_torch.reading.log import Log, log_from_table
from coevolve_torch.reading.tables.cells.kind_words import parse_kinds
from coevolve_torch.reading.tables.cells.numbers import try_numbers
from coevolve_torch.reading.tables.cells.text import as_text, escape_formulas, unescape_formulas
from coevolve_torch.reading.tables.cells.times import parse_times
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.side_tables import Listing, listing_of
from coevolve_torch.reading.tables.sources.loading import load_table
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.support.choices import TABLE_FORMS
from coevolve_torch.support.errors import CoevolveError, check_choice, check_version
from coevolve_torch.support.files import PathLike, atomic, read_json, write_json
from coevolve_torch.trace.stamps import Stamps
from coevolve_torch.trace.trace import Trace

FORMAT_VERSION = 1


def write_table(frame: pl.DataFrame, path: Path) -> None:
    """Write CSV or Parquet, by the path's suffix. No cell of a CSV runs as a formula."""
    with atomic(path) as scratch, scratch.open("wb") as file:
        try:
            if path.suffix == ".parquet":
                frame.write_parquet(file)
            else:
                names = escape_formulas(pl.Series(frame.columns))
                inert = [escape_formulas(column) if column.dtype == pl.String else column for column in frame]
                pl.DataFrame(dict(zip(names, inert, strict=True))).write_csv(file)
        except pl.exceptions.ComputeError as error:
            raise OSError(str(error)) from None


def write_trace(trace: Trace, folder: PathLike, *, format: str = "csv", overwrite: bool = False) -> None:
    """Write a folder that `read_trace` reads back as the same trace.

    Args:
        trace: What to write.
        folder: Where. It gets the tables events, edges and users, and trace.json.
        format: "csv" or "parquet".
        overwrite: Replace a trace that is stored there. No other file is ever replaced.

    Returns:
        Nothing.

    Examples:
        >>> ct.write_trace(ct.datasets.example(), "stored")
        >>> trace = ct.read_trace("stored")
    """
    check_choice("format", format, TABLE_FORMS)
    folder, earlier = Path(folder).expanduser(), None
    if (folder / "trace.json").exists():
        if not overwrite:
            raise CoevolveError(f"{folder} holds a trace already. Choose another folder, or pass overwrite=True.")
        earlier = read_description(folder / "trace.json", FORMAT_VERSION)["tables"]
    for path in (folder / f"{name}.{format}" for name in ("events", "edges", "users")):
        if earlier != format and path.exists():
            raise CoevolveError(f"{path} is no part of a stored trace, so it is never replaced. Choose another folder.")
    write_tables(trace, format, folder.joinpath)


def write_tables(trace: Trace, format: str, path_of: Callable[[str], Path]) -> None:
    edges = pl.DataFrame({"user": trace.ids.gather(trace.edges[:, 0]), "source": trace.ids.gather(trace.edges[:, 1])})
    if trace.edge_attributes is not None:
        edges = edges.hstack(trace.edge_attributes.columns)
    for name, frame in (("events", trace.to_polars()), ("edges", edges), ("users", users_frame(trace))):
        write_table(frame, path_of(f"{name}.{format}"))
    write_json(path_of("trace.json"), {"format_version": FORMAT_VERSION, "tables": format, **description_of(trace)})


def description_of(trace: Trace) -> dict[str, Any]:
    """All of a trace but its tables."""
    description = {
        "start": trace.start,
        "end": trace.end,
        "exact": {"start": str(trace.span[0]), "end": str(trace.span[1]), "time_unit": str(trace.unit)},
        "float_times": trace.stamps.values.dtype.kind == "f",
        "dated": trace.stamps.dated,
        "awaited": trace.ids.gather(trace.awaited).to_list(),
        "counts": dict(trace.counts),
        "notes": trace.notes,
        "stop_reason": trace.stop_reason,
    }
    if trace.gaps:
        description["gaps"] = [[str(instant) for instant in gap] for gap in trace.gaps]
    if trace.two_mode:
        description["two_mode"] = True
    return description


def read_description(path: Path, version: int) -> dict[str, Any]:
    description = read_json(path)
    check_version(path, description.get("format_version"), version)
    try:
        check_choice(f"{path}: tables", description["tables"], TABLE_FORMS)
        description["exact"] = {key: Fraction(description["exact"][key]) for key in ("start", "end", "time_unit")}
        description["counts"] = {str(what): int(count) for what, count in description["counts"].items()}
        description |= {key: [str(item) for item in description[key]] for key in ("notes", "awaited")}
        description["gaps"] = [(Fraction(start), Fraction(end)) for start, end in description.get("gaps", ())]
        description |= {key: bool(description[key]) for key in ("float_times", "dated")}
    except (KeyError, TypeError, ValueError, AttributeError, ZeroDivisionError):
        raise CoevolveError(f"{path} is damaged. Name the tables themselves in its place.") from None
    return description


def users_frame(trace: Trace) -> pl.DataFrame:
    everyone = pl.DataFrame({"user": trace.ids})
    known = trace.user_attributes
    if known is None:
        return everyone
    rows = pl.DataFrame({"user": trace.ids.gather(known.owner)}).hstack(known.columns)
    if known.since is not None:
        rows = rows.with_columns(known.since.column())
    frame = everyone.join(rows, on="user", how="left", maintain_order="left_right")
    return frame if known.since is None else frame.with_columns(pl.col("time").fill_null(strategy="min"))


def read_folder(folder: Path, reading: Reading) -> tuple[Log, Listing, Listing, dict[str, Any]]:
    """The log, users, links and description of a folder that `write_trace` wrote."""
    description = read_description(folder / "trace.json", FORMAT_VERSION)
    form, floats, dated = (description[key] for key in ("tables", "float_times", "dated"))

    def table(name: str, keys: tuple[str, ...]) -> Table:
        loaded = load_table(folder / f"{name}.{form}", name, keys, Reading(), verbatim=True)
        return loaded.named(keys, (), {})

    events = table("events", EVENT_COLUMNS)
    times = try_numbers(events, "time") if floats else None
    exact = parse_times(events if times is None else events.with_frame(times.to_frame("time")))
    log = log_from_table(events, Stamps(exact.values, exact.tick, dated), parse_kinds(events, {}, reading.tally)[1])
    log = replace(log, two_mode=bool(description.get("two_mode")))
    if "via" in events.frame.columns:
        via = as_text(events, "via")
        log = replace(log, via=unescape_formulas(via) if events.escaped else via)
    if "parent" in events.frame.columns:
        parent = try_numbers(events, "parent")
        bad = ~parent.is_between(-1, len(parent) - 1).fill_null(False)
        events.refuse_first(bad, parent, "the parent {} is no row of this table. Remove the parent column.")
        log = replace(log, parent=parent.to_numpy().astype(np.int32))
    users = listing_of(table("users", ("user",)), ("user",), reading)
    return log, users, listing_of(table("edges", ("user", "source")), ("user", "source"), reading), description
