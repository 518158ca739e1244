"""A cell that cannot be read, known by its row. Whoever knows where the column came from words the place."""

from collections.abc import Callable

import polars as pl

Cause = Callable[[str], str]  # from a cell, as it is shown, to what is wrong with it
_SHOWN_CHARACTERS = 60  # enough to recognise a cell, and no screenful of someone's text


class BadCell(Exception):
    """Never shown as it is: it becomes a `CoevolveError` that names the file and the line."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(row, cause)
        self.row = row
        self.cause = cause


def check_cells(bad: pl.Series, column: pl.Series, cause: Cause) -> None:
    """Raise `BadCell` for the first row where `bad` holds."""
    if not bad.any():
        return
    row = int(bad.fill_null(False).arg_true()[0])
    cell = column[row]
    shown = "an empty cell" if cell in (None, "") else repr(str(cell)[:_SHOWN_CHARACTERS])
    raise BadCell(row, cause(shown))
