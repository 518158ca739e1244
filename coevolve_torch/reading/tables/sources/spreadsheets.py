"""Workbooks of Excel and OpenDocument. Cells become text, as they would in a saved CSV."""

import io
from pathlib import Path
from typing import Any, NamedTuple

from coevolve_torch.reading.tables.files.compression import ZIP, check_workbook
from coevolve_torch.reading.tables.files.opening import read_whole
from coevolve_torch.reading.tables.sources.delimited import empty_error, text_frame, without_blank_rows
from coevolve_torch.reading.tables.sources.layout import (
    LINES_SEARCHED,
    Layout,
    Row,
    Sought,
    distinct_names,
    sheet_layout,
)
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.support.errors import CoevolveError

SPREADSHEETS = (ZIP, b"\xd0\xcf\x11\xe0")  # how xlsx and ods start, and how xls does
_EXACT_BELOW = 1e15  # a sheet keeps 15 digits


class _Sheet(NamedTuple):
    cells: list[list[Any]]
    first_rows: list[Row]  # those that are not blank
    layout: Layout


def read_spreadsheet(path: Path, sought: Sought) -> Table:
    """Read the sheet with the most known columns."""
    sheets = []
    for cells in _cells_by_sheet(path):
        first_rows = _first_rows(cells)
        if first_rows:
            sheets.append(_Sheet(cells, first_rows, sheet_layout(first_rows, sought)))
    if not sheets:
        raise empty_error(str(path))
    best = max(sheets, key=lambda sheet: sheet.layout.score)
    start = best.layout.first_data_row
    rows = [[_cell_text(cell) for cell in row] for row in best.cells[start:]]
    table = Table(
        text_frame(rows, distinct_names(best.layout.header)),
        str(path),
        place=lambda row: f"row {start + row + 1}",
        escaped=True,
        preamble=tuple(" ".join(row.cells) for row in best.first_rows if row.line < best.layout.first.line),
    )
    return without_blank_rows(table)


def _cells_by_sheet(path: Path) -> list[list[list[Any]]]:
    from python_calamine import CalamineWorkbook

    content = io.BytesIO(read_whole(path))
    if content.getvalue().startswith(ZIP):
        check_workbook(path, content)
    try:
        book = CalamineWorkbook.from_filelike(content)
        return [book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names]
    except Exception as error:
        raise CoevolveError(f"{path} is not a readable spreadsheet ({error}). Unzip it, or save it as CSV.") from None


def _first_rows(cells: list[list[Any]]) -> list[Row]:
    rows = [Row(line, [_cell_text(cell).strip() for cell in row]) for line, row in enumerate(cells[:LINES_SEARCHED])]
    return [row for row in rows if row.filled]


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        # The exponent form lets the check of ids see that digits are gone.
        return str(int(cell)) if abs(cell) < _EXACT_BELOW else f"{cell:.16E}"
    return str(cell)
