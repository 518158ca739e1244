"""Numbers from cells, however the file's locale writes them."""

import polars as pl

from coevolve_torch.reading.tables.cells.text import as_text
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.trace.dates.numerals import plain_numbers


def try_numbers(table: Table, name: str) -> pl.Series:
    """A column as float64, null where a cell is no number."""
    column = table.frame[name]
    if column.dtype.is_numeric() or column.dtype == pl.Boolean:
        return column.cast(pl.Float64)
    text = as_text(table, name)
    numbers = text.cast(pl.Float64, strict=False)
    if numbers.null_count() > text.null_count() or table.decimal == ",":
        with table.placing_faults():
            return plain_numbers(text, table.marks).cast(pl.Float64, strict=False)
    return numbers
