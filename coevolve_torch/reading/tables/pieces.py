"""A long table as a series of short ones, for a file that is too large to hold."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from coevolve_torch.reading.tables.columns.roles import with_own_header
from coevolve_torch.reading.tables.files.compression import check_expansion, open_bytes
from coevolve_torch.reading.tables.files.containers import refuse_container
from coevolve_torch.reading.tables.files.json_values import is_json
from coevolve_torch.reading.tables.files.opening import (
    MAX_LINE_BYTES,
    as_utf8,
    marked_encoding,
    read_head,
    refuse_long_line,
)
from coevolve_torch.reading.tables.options import Reading
from coevolve_torch.reading.tables.sources.delimited import read_delimited
from coevolve_torch.reading.tables.sources.loading import header_score
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.support.errors import CoevolveError

PIECE_BYTES, PIECE_ROWS = 1 << 24, 1 << 19


def pieces(source: Any, wanted: Sequence[str], reading: Reading) -> Iterator[Table] | None:
    """For Parquet, and for text, which may be compressed; else None. No piece is so short as to be misjudged."""
    if not isinstance(source, Path) or not source.is_file():
        return None
    with source.open("rb") as file:
        if file.read(4) == b"PAR1":
            return _of_parquet(source)
    head = read_head(source)
    if b"\0" in head or b"\n" not in head or is_json(head) or marked_encoding(head) not in (None, "utf-8-sig"):
        return None
    refuse_container(source, head)
    return _of_text(source, wanted, reading)


def _of_parquet(path: Path) -> Iterator[Table]:
    try:
        rows = pl.scan_parquet(path, glob=False)
        count = rows.select(pl.len()).collect().item()
        step = -(-count // max(count // PIECE_ROWS, 1))
        for start in range(0, count or 1, step or 1):
            yield Table(rows.slice(start, step).collect(), str(path), lambda row, at=start: f"row {at + row + 1}")  # type: ignore[misc]
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        cause = str(error).partition("\n")[0]
        raise CoevolveError(f"{path} is damaged Parquet ({cause}). Write or copy it again.") from None


def _of_text(path: Path, wanted: Sequence[str], reading: Reading) -> Iterator[Table]:
    """Each later piece is read under the first one's opening lines, so that all have the same layout."""
    score, enough, opening, passed = header_score(wanted, reading), min(3, len(wanted)), b"", 0
    for number, block in enumerate(_blocks(path)):
        data = as_utf8(path, block, reading.encoding, reading.tally.notes)
        try:
            table = read_delimited(str(path), opening + data, score, enough)
        except CoevolveError as error:
            raise CoevolveError(_shifted(str(error), passed)) from None
        if not number and (body := with_own_header(table)).frame.height:
            above = int(body.place(0).removeprefix("line ")) - 1
            opening = b"".join(line + b"\n" for line in data.split(b"\n", above)[:above])
        yield replace(table, place=lambda row, own=table.place, by=passed: _shifted(own(row), by))  # type: ignore[misc]
        passed += data.count(b"\n") - opening.count(b"\n") * (not number)


def _shifted(text: str, lines: int) -> str:
    return re.sub(r"(?:^|(?<=, ))line (\d+)", lambda found: f"line {int(found[1]) + lines}", text, count=1)


def _blocks(path: Path) -> Iterator[bytes]:
    """Each ends with a line break that no quotes enclose. The last takes in what is left."""
    check_expansion(path)
    with open_bytes(path) as stream:
        held, lines = b"", 0
        while chunk := stream.read(PIECE_BYTES // 4):
            held += chunk
            if len(held) < PIECE_BYTES * 3 // 2:
                continue
            cut = held.find(b"\n", PIECE_BYTES) + 1
            quotes = held.count(b'"', 0, cut)
            while cut and quotes % 2 and (after := held.find(b"\n", cut) + 1):
                quotes, cut = quotes + held.count(b'"', cut, after), after
            if quotes % 2:  # a stray quotation mark, which opens nothing
                cut = held.find(b"\n", PIECE_BYTES) + 1
            if cut:
                yield held[:cut]
                held, lines = held[cut:], lines + held.count(b"\n", 0, cut)
            elif len(held) > PIECE_BYTES + MAX_LINE_BYTES:
                raise refuse_long_line(path, lines + held.count(b"\n") + 1)
        yield held
