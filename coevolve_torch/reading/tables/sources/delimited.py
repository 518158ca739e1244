"""Text tables and spreadsheets as people save them: find the separator and the header, keep cells as text."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.reading.tables.files.compression import ZIP, check_workbook
from coevolve_torch.reading.tables.files.opening import HEAD_BYTES, MAX_LINE_BYTES, read_whole
from coevolve_torch.reading.tables.sources.layout import (
    LINES_SEARCHED,
    HeaderScore,
    Row,
    distinct_names,
    sheet_layout,
    text_layout,
)
from coevolve_torch.reading.tables.table import Table, plain_name
from coevolve_torch.support.errors import CoevolveError

_JODIE_FEATURES = "listoffeatures"  # the end of a name that stands for many columns


def read_delimited(name: str, data: bytes, score: HeaderScore, enough: int) -> Table:
    """Read UTF-8 text. Without a header that `score` knows, columns are named by position."""
    lines = data[:HEAD_BYTES].decode(errors="replace").split("\n")
    lines = lines[: min(LINES_SEARCHED, len(lines) - (len(data) > HEAD_BYTES and len(lines) > 1))]
    if not any(line.strip() for line in lines):
        raise CoevolveError(f"{name} is empty. Give a table with a header and rows.")
    separator, first, has_header, width = text_layout(lines, score, enough)
    cells, skipped = first.cells if has_header else [""] * width, first.line + has_header
    skipped += has_header * sum(cell.count("\n") for cell in cells)
    start = 0
    for _ in range(skipped):
        start = data.find(b"\n", start) + 1 or len(data)
    body = data[start:]
    if separator == " " and (b"  " in body or b"\t" in body or b"\n " in body or b" \n" in body or body[:1] == b" "):
        body = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", body))
    if width == len(cells) + 1 and re.match(rb'"?1"?%b.*\n"?2"?%b' % ((re.escape(separator.encode()),) * 2), body):
        cells = ["", *cells]  # R leaves the column of row numbers out of the header

    def place(row: int) -> str:
        records = _records(name, body, separator, skipped)
        return f"line {next((line for index, (line, _) in enumerate(records) if index == row), skipped + row + 1)}"

    ragged = any(plain_name(cell).endswith(_JODIE_FEATURES) for cell in cells) or cells[-1].lower() == "features"
    frame = _parse(name, body, separator, distinct_names(cells), skipped, ragged)
    preamble = tuple(line for line in lines[: first.line] if line.strip(f"{separator} \t"))
    return _without_blank_rows(Table(frame, name, place, separator=separator, escaped=True, preamble=preamble))


def read_spreadsheet(path: Path, score: HeaderScore, enough: int) -> Table:
    """Read the sheet with the most known columns."""
    from python_calamine import CalamineWorkbook

    content = io.BytesIO(read_whole(path))
    if content.getvalue().startswith(ZIP):
        check_workbook(path, content)
    try:
        book = CalamineWorkbook.from_filelike(content)
        sheets = [book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names]
    except Exception as error:
        raise CoevolveError(f"{path} is not a readable spreadsheet ({error}). Unzip it, or save it as CSV.") from None
    found = []
    for sheet in sheets:
        rows = [Row(at, [_cell_text(cell).strip() for cell in row]) for at, row in enumerate(sheet[:LINES_SEARCHED])]
        if rows := [row for row in rows if row.filled]:
            found.append((*sheet_layout(rows, score, enough), sheet, rows))
    if not found:
        raise CoevolveError(f"{path} is empty. Give a table with a header and rows.")
    _, (_, first, has_header, width), sheet, rows = max(found, key=lambda one: one[0])
    header, start = distinct_names(first.cells if has_header else [""] * width), first.line + has_header
    frame = _text_frame([[_cell_text(cell) for cell in row] for row in sheet[start:]], header)
    preamble = tuple(" ".join(row.cells) for row in rows if row.line < first.line)
    table = Table(frame, str(path), lambda row: f"row {start + row + 1}", escaped=True, preamble=preamble)
    return _without_blank_rows(table)


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        # A sheet keeps 15 digits. The exponent form lets the id check see that the rest are gone.
        return str(int(cell)) if abs(cell) < 1e15 else f"{cell:.16E}"
    return str(cell)


def _text_frame(rows: list[list[str]], header: list[str]) -> pl.DataFrame:
    return pl.DataFrame(rows, schema=dict.fromkeys(header, pl.String), orient="row")


def _records(name: str, body: bytes, separator: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    """Each record with the line on which it starts."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    reader = csv.reader(io.StringIO(body.decode()), delimiter=separator, skipinitialspace=True, strict=True)
    line = skipped + 1
    try:
        for cells in reader:
            yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error:
        raise CoevolveError(f"{name}, line {line}: a quotation mark is not closed properly. Mend the quotes.") from None


def _parse(name: str, body: bytes, separator: str, header: list[str], skipped: int, ragged: bool) -> pl.DataFrame:
    """If `ragged`, cells past the header's are expected, and left out."""
    quoted = b'"' in body
    mark = re.escape(separator.encode())
    # Polars is lenient with quotes in odd places, so it gets only files whose quotes enclose plain cells.
    if not quoted or b'"' not in re.sub(
        rb'(?<![^\n%b])"[^"\n]*+(?:""[^"\n]*+)*+"(?![^\n%b])' % (mark, mark), b"", body
    ):
        try:
            options: dict[str, Any] = {"schema": dict.fromkeys(header, pl.String)}
            if ragged:
                options = {"columns": range(len(header)), "new_columns": header, "infer_schema": False}
            frame = pl.read_csv(body, has_header=False, separator=separator, truncate_ragged_lines=ragged, **options)
            if frame.height == np.count_nonzero(np.frombuffer(body, np.uint8) == ord("\n")) + (
                not body.endswith(b"\n")
            ):
                return frame
        except pl.exceptions.PolarsError:
            pass
    rows = []
    for line, cells in _records(name, body, separator, skipped):
        if not ragged and any(cell.strip() for cell in cells[len(header) :]) and not cells[0].startswith("#"):
            raise CoevolveError(
                f"{name}, line {line}: {len(cells)} cells, where the header has {len(header)}. "
                f"Put quotes around a cell that holds {separator!r}."
            )
        rows.append((cells + [""] * len(header))[: len(header)])
    return _text_frame(rows, header)


def _without_blank_rows(table: Table) -> Table:
    """Drop empty rows, and the header where joined files repeat it."""
    frame = table.frame
    first = frame.to_series(0)
    if not (first.has_nulls() or ((first < "!") | (first == first.name) | (first.tail(1) == "```").any()).any()):
        return table
    cells = [pl.nth(position).fill_null("").str.strip_chars() for position in range(frame.width)]
    idle = pl.all_horizontal(cell == "" for cell in cells)
    idle |= cells[0] == "```"  # the end of a table pasted from Markdown
    if frame.width > 1:
        idle |= pl.all_horizontal(cell == name for cell, name in zip(cells, frame.columns, strict=True))
    return table.keep(frame.select(~idle).to_series())
