"""Where a table starts among the first lines of a file, and what separates its cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

HeaderScore = Callable[[Sequence[str]], int]  # how many of the wanted columns a row names
LINES_SEARCHED = 100
_SEPARATORS = (",", "\t", ";", "|", " ")
_VALUE = re.compile(r"[-+]?\d[\d.,:/ T+-]*(Z|UTC|[eE][-+]?\d+)?$")  # a number or a date
_NUMBERS_WITH_COMMAS = re.compile(r"(?=.*[\t;|].*[\t;|])([^,]|(?<=\d),(?=\d))*")


class Row(NamedTuple):
    line: int  # the first of its lines, from 0
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def has_values(self) -> bool:
        return any(_VALUE.match(cell) for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        return self.cells[0][:1] in ("#", "%") or self.cells[0].startswith("```")


class Layout(NamedTuple):
    """`first` is the header, or else the first row of data. `width` is the usual number of cells below it."""

    separator: str
    first: Row
    has_header: bool
    width: int


def text_layout(lines: list[str], score: HeaderScore, enough: int) -> Layout:
    """`enough` known columns make a header even of a row that looks like data."""
    split = {mark: _rows(lines, mark) for mark in _SEPARATORS}
    # Any sentence splits at spaces, so they win only where no other separator finds as much.
    headers = [
        (*found, mark != " ", mark) for mark in _SEPARATORS if (found := _header(split[mark], score, enough, mark))
    ]
    if headers:
        _, header, width, _, mark = max(headers, key=lambda found: (found[0], found[3]))
        return Layout(mark, header, True, width)
    mark = max(_SEPARATORS, key=lambda mark: _evenness(split[mark], mark))
    mark = mark if _evenness(split[mark], mark)[0] else ","
    return _without_header(split[mark] or [Row(0, [""])], mark)


def sheet_layout(rows: list[Row], score: HeaderScore, enough: int) -> tuple[int, Layout]:
    """With the header's score, or 0."""
    if found := _header(rows, score, enough, ","):
        return found[0], Layout(",", found[1], True, found[2])
    return 0, _without_header(rows, ",")


def distinct_names(cells: Sequence[str]) -> list[str]:
    names: dict[str, None] = {}
    for position, cell in enumerate(cells):
        name = cell.strip() or f"column {position + 1}"
        while name in names:
            name += "_"
        names[name] = None
    return list(names)


def _rows(lines: list[str], mark: str) -> list[Row]:
    """The records that are not blank. A quoted cell may hold line breaks, so its lines never pass for rows."""
    text = "\n".join(
        "" if line.startswith("sep=") else " ".join(line.split()) if mark == " " else line for line in lines
    )
    reader, rows, line = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True), [], 0
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                rows.append(Row(line, cells))
            line = reader.line_num
    except csv.Error:  # a cell too long for a header
        pass
    return rows


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows if not row.is_comment)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _header(rows: list[Row], score: HeaderScore, enough: int, mark: str) -> tuple[int, Row, int] | None:
    """The best row that names known columns, stands above the data, and is as wide as the rows below it."""
    best = None
    for at, row in enumerate(rows):
        if mark == " " and row.cells[0] in ("#", "%") and len(row.cells) > 1:  # a header written as a comment
            row = Row(row.line, row.cells[1:])
        if not (found := score(row.cells)) or (best is not None and found <= best[0]):
            continue
        width = _usual_width(rows[at + 1 :]) or len(row.cells)
        like_it = [other for other in rows[:at] if other.filled >= row.filled > 1 and not other.is_comment]
        if mark == " ":
            below = [other for other in rows[at + 1 :] if not other.is_comment][:5]
            fits = len(row.cells) > 1 and (
                not below or any(0 <= len(other.cells) - len(row.cells) <= 1 for other in below)
            )
            fits &= not any(re.search("[,;|]", cell) for cell in row.cells)
        else:
            fits = width == len(row.cells) or (found > 1 and width > 1)
        follows_data = len(like_it) > 1 and like_it[-1].has_values and like_it[-2].has_values
        if fits and not follows_data and (found >= enough or not (row.has_values or like_it)):
            best = (found, row, width)
    return best


def _evenness(rows: list[Row], mark: str) -> tuple[float, bool, int]:
    data, width = [row for row in rows if not row.is_comment], _usual_width(rows)
    even = sum(len(row.cells) == width for row in data) / len(data) if width > 1 else 0.0
    decimal = (
        mark == "," and width == 2 and all(re.search(r"\d[ \t;|]+\w|\w[ \t;|]+\d", ",".join(r.cells)) for r in data)
    )
    in_numbers = (decimal and all(map(_splits_a_number, data))) or (
        mark == "," and all(_NUMBERS_WITH_COMMAS.fullmatch(",".join(row.cells)) for row in data)
    )
    return float(even > 0) + (even > 0.5), mark != " " and not in_numbers, width


def _splits_a_number(row: Row) -> bool:
    return (
        len(row.cells) == 2 and row.cells[0][-1:].isdigit() and row.cells[1][:1].isdigit() and ":" not in row.cells[0]
    )


def _without_header(rows: list[Row], mark: str) -> Layout:
    """Comments are passed over, and so are titles: first rows with other widths, or with far fewer cells filled."""
    data, width = [row for row in rows if not row.is_comment] or rows, _usual_width(rows)
    fewest = min(row.filled for row in data[len(data) // 2 :])
    first = next((row for row in data if len(row.cells) == width and row.filled >= min(fewest, 3)), data[0])
    return Layout(mark, first, False, len(first.cells))
