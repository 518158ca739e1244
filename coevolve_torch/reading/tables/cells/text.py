"""Cells as text."""

import polars as pl

from coevolve_torch.reading.tables.table import Table

_FORMULA = r"[=+\-@\t\r]"


def as_text(table: Table, name: str) -> pl.Series:
    column = table.frame[name]
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary):
        table.refuse(0, f"the {name} column holds {column.dtype}. Give text or numbers.")
    return column.cast(pl.String)


def escape_formulas(text: pl.Series) -> pl.Series:
    """Put an apostrophe before what a spreadsheet would run. Reading takes it off again."""
    risky = text.str.contains(f"^'*{_FORMULA}") & ~text.str.contains(r"^-[0-9]+$")
    return ("'" + text).zip_with(risky.fill_null(False), text).alias(text.name) if risky.any() else text


def unescape_formulas(text: pl.Series) -> pl.Series:
    return text.str.replace(f"^'('*{_FORMULA})", "$1")
