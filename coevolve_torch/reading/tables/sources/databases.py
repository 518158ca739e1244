"""A table or a query of an SQLite file, which is opened so that nothing can change it."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import polars as pl

from coevolve_torch.reading.tables.sources.frames import as_series
from coevolve_torch.reading.tables.sources.layout import HeaderScore, distinct_names
from coevolve_torch.reading.tables.table import Table, plain_name
from coevolve_torch.support.errors import CoevolveError, check_choice

SQLITE = b"SQLite format 3\0"
_READING = (sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE)


def read_sqlite(path: Path, role: str, score: HeaderScore, table: str | None, query: str | None) -> Table:
    """Without `table` or `query`: the table named as its `role`, or the one whose columns suit it best."""
    with path.open("rb") as file:
        if file.read(len(SQLITE)) != SQLITE:
            raise CoevolveError(f"{path} is a compressed SQLite database. Unpack it first.")
        logged_ahead = file.read(4)[2:3] == b"\2"
    # Even a reader leaves two files beside a database with a write-ahead log, unless it is told that none is there.
    still = logged_ahead and not Path(f"{path}-wal").exists()
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro&immutable={still:d}", uri=True)) as database:
            database.execute("PRAGMA trusted_schema = OFF")
            database.set_authorizer(lambda action, *_: sqlite3.SQLITE_OK if action in _READING else sqlite3.SQLITE_DENY)
            database.text_factory = lambda cell: cell.decode(errors="backslashreplace")
            name = "the query" if query is not None else _chosen_table(path, database, role, score, table)
            cursor = database.execute(query if query is not None else f"SELECT * FROM {_quoted(name)}")
            header, frames = distinct_names([column[0] for column in cursor.description or ()]), []
            while rows := cursor.fetchmany(200_000):
                frames.append(
                    pl.DataFrame([_column(*both) for both in zip(header, zip(*rows, strict=True), strict=True)])
                )
    except (sqlite3.Error, UnicodeError) as error:
        remedy = "Check that it is a whole database" if query is None else "data.query must be one SELECT"
        raise CoevolveError(f"Cannot read {path}: {error}. {remedy}.") from None
    frame = (
        pl.concat(frames, how="vertical_relaxed") if frames else pl.DataFrame(schema=dict.fromkeys(header, pl.String))
    )
    return Table(frame, f"{path} ({name})")


def _column(name: str, cells: Sequence[Any]) -> pl.Series:
    try:
        return pl.Series(name, cells, dtype=pl.Int64 if isinstance(cells[0], int) else pl.String)
    except TypeError:  # a column of SQLite can mix types
        return as_series(name, cells)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _chosen_table(path: Path, database: sqlite3.Connection, role: str, score: HeaderScore, table: str | None) -> str:
    listing = "SELECT name, type FROM sqlite_master WHERE type IN ('table', 'view') AND name NOT LIKE 'sqlite_%'"
    kinds = dict(database.execute(listing).fetchall())
    if table is not None:
        check_choice(f"A table of {path}", table, kinds)
        return table
    names = [name for name, kind in kinds.items() if kind == "table"]  # a view is a program, which runs only if named
    if not (best := [name for name in names if plain_name(name) == role]):
        headers = (database.execute(f"SELECT * FROM {_quoted(name)} LIMIT 0").description for name in names)
        scores = [score([column[0] for column in header]) for header in headers]
        best = [name for name, found in zip(names, scores, strict=True) if found == max(scores)]
        best = best if len(names) == 1 or sum(found >= 3 for found in scores) < 2 else names
    if len(best) != 1:
        raise CoevolveError(
            f"{path} has the tables {', '.join(map(repr, kinds)) or '(none)'}, and none is plainly the {role}. Name "
            "one with data.table=NAME, or give data.query='SELECT …'."
        )
    return str(best[0])
