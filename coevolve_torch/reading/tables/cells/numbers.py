"""Numbers from cells."""

import polars as pl

from coevolve_torch.reading.tables.cells.text import as_text
from coevolve_torch.reading.tables.table import Table

_GROUPING = "[ \u00a0\u202f'\u2019_]"


def plain_numbers(table: Table, text: pl.Series) -> pl.Series:
    """Numbers spelled with a decimal point and no grouping, whichever way the column spells them."""
    text = text.str.strip_chars().str.replace("\u2212", "-", literal=True)
    text = text.str.replace_all(f"([0-9]){_GROUPING}([0-9]{{3}})", "$1$2").str.replace_all(
        f"([0-9]){_GROUPING}([0-9]{{3}})", "$1$2"
    )
    spelled = {
        point: text.str.contains(
            rf"^[+-]?([0-9]*|[1-9][0-9]{{0,2}}([{group}][0-9]{{3}})+)([{point}][0-9]*)?([eE][+-]?[0-9]+)?$"
        )
        for point, group in (".,", ",.")
    }
    point = table.decimal
    if point is None:
        for_point, for_comma = (spelled["."] & ~spelled[","]).sum(), (spelled[","] & ~spelled["."]).sum()
        point = "," if for_comma > for_point else "."
        if not for_point and not for_comma:
            if table.separator == ";" and not text.str.contains(".", literal=True).any():
                point = ","  # semicolons are what spreadsheets use where the comma is the decimal mark
            else:
                unclear = spelled[","] & text.str.contains(",", literal=True)
                table.refuse_first(
                    unclear, text, "{} could have a decimal comma or not. Set data.decimal=comma or point."
                )
    plain = text.str.replace_all("," if point == "." else ".", "", literal=True).str.replace(",", ".", literal=True)
    return plain.zip_with(spelled[point].fill_null(False), pl.Series([None], dtype=pl.String)).alias(text.name)


def try_numbers(table: Table, name: str) -> pl.Series:
    """A column as float64, null where a cell is no number."""
    column = table.frame[name]
    if column.dtype.is_numeric() or column.dtype == pl.Boolean:
        return column.cast(pl.Float64)
    text = as_text(table, name)
    numbers = text.cast(pl.Float64, strict=False)
    if numbers.null_count() > text.null_count() or table.decimal == ",":
        return plain_numbers(table, text).cast(pl.Float64, strict=False)
    return numbers
