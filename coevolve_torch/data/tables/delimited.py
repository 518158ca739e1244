"""Text tables and spreadsheets as people save them: find the separator and the header, keep cells as text."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.data.tables.opening import HEAD_BYTES, MAX_LINE_BYTES, open_bytes
from coevolve_torch.data.tables.table import Table
from coevolve_torch.support.errors import CoevolveError

HeaderScore = Callable[[Sequence[str]], int]
_SEPARATORS = (",", "\t", ";", "|", " ")
_LINES_SEARCHED = 100


def read_delimited(name: str, data: bytes, score: HeaderScore) -> Table:
    """Read UTF-8 text. `score` counts the known columns in a line; with none, columns are named by position."""
    lines = data[:HEAD_BYTES].decode(errors="replace").split("\n")[:_LINES_SEARCHED]
    filled = [number for number, line in enumerate(lines) if line.strip()]
    if not filled:
        raise CoevolveError(f"{name} is empty. Give a table with a header and rows.")
    candidates = [(number, mark) for number in filled for mark in _SEPARATORS if not lines[number].startswith("sep=")]
    # Any sentence splits at spaces, so they win only where no other separator finds as much.
    scores = [(score(_split(lines[number], mark)), mark != " ") for number, mark in candidates]
    has_header = bool(scores) and max(scores)[0] > 0
    if has_header:
        first, separator = candidates[scores.index(max(scores))]
    else:
        first = next((number for number in filled if lines[number].lstrip()[0] not in "#%"), filled[0])
        separator = max(_SEPARATORS, key=lambda mark: (mark != " " and mark in lines[first], lines[first].count(mark)))
    cells = _split(lines[first], separator)
    if separator == " " and cells[0] in ("#", "%"):  # a header written as a comment
        cells = cells[1:] or cells
    if len(cells) == 1 and separator == " ":
        separator = ","
    header = _distinct_names(cells if has_header else [""] * len(cells))
    skipped = first + has_header
    start = 0
    for _ in range(skipped):
        start = data.find(b"\n", start) + 1 or len(data)
    body = data[start:]
    if separator == " " and (b"  " in body or b"\t" in body or b"\n " in body or b" \n" in body or body[:1] == b" "):
        body = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", body))

    def place(row: int) -> str:
        records = _records(name, body, separator, skipped)
        return f"line {next((line for index, (line, _) in enumerate(records) if index == row), skipped + row + 1)}"

    frame = _parse(name, body, separator, header, skipped)
    return _without_blank_rows(Table(frame, name, place, separator=separator, escaped=True))


def read_spreadsheet(path: Path, score: HeaderScore) -> Table:
    """Read the sheet with the most known columns."""
    from python_calamine import CalamineWorkbook

    with open_bytes(path) as stream:
        content = io.BytesIO(stream.read())
    try:
        book = CalamineWorkbook.from_filelike(content)
        sheets = [book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names]
    except Exception as error:
        raise CoevolveError(f"{path} is not a readable spreadsheet ({error}). Unzip it, or save it as CSV.") from None
    places = [(sheet, row) for sheet in sheets for row in range(min(len(sheet), _LINES_SEARCHED))]
    if not places:
        raise CoevolveError(f"{path} is empty. Give a table with a header and rows.")
    sheet, first = max(places, key=lambda place: score([str(cell) for cell in place[0][place[1]]]))
    header = _distinct_names([str(cell) for cell in sheet[first]])
    frame = _text_frame([[_cell_text(cell) for cell in row] for row in sheet[first + 1 :]], header)
    return _without_blank_rows(Table(frame, str(path), lambda row: f"row {first + row + 2}", escaped=True))


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        # A sheet keeps 15 digits. The exponent form lets the id check see that the rest are gone.
        return str(int(cell)) if abs(cell) < 1e15 else f"{cell:.16E}"
    return str(cell)


def _split(line: str, separator: str) -> list[str]:
    text = " ".join(line.split()) if separator == " " else line
    return [cell.strip() for cell in next(csv.reader([text[:100_000]], delimiter=separator, skipinitialspace=True), [])]


def _distinct_names(cells: Sequence[str]) -> list[str]:
    names: dict[str, None] = {}
    for position, cell in enumerate(cells):
        name = cell.strip() or f"column {position + 1}"
        while name in names:
            name += "_"
        names[name] = None
    return list(names)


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


def _parse(name: str, body: bytes, separator: str, header: list[str], skipped: int) -> pl.DataFrame:
    quoted = b'"' in body
    mark = re.escape(separator.encode())
    # Polars is lenient with quotes in odd places, so it gets only files whose quotes enclose plain cells.
    if not quoted or b'"' not in re.sub(rb'(?<![^\n%b])"[^"\n]*"(?![^\n%b])' % (mark, mark), b"", body):
        try:
            frame = pl.read_csv(body, has_header=False, separator=separator, schema=dict.fromkeys(header, pl.String))
            if frame.height == np.count_nonzero(np.frombuffer(body, np.uint8) == ord("\n")) + (
                not body.endswith(b"\n")
            ):
                return frame
        except pl.exceptions.PolarsError:
            pass
    rows = []
    for line, cells in _records(name, body, separator, skipped):
        if any(cell.strip() for cell in cells[len(header) :]) and not cells[0].startswith("#"):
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
