"""Cells as text, and the guard against text that a spreadsheet would run."""

import polars as pl

from coevolve_torch.reading.tables.table import Table

_FORMULA_START = r"[=+\-@\t\r]"


def check_flat(table: Table, name: str) -> None:
    """Refuse a column of lists, objects or bytes."""
    dtype = table.frame[name].dtype
    if dtype.is_nested() or dtype in (pl.Object, pl.Binary):
        table.refuse(0, f"the {name} column holds {dtype}. Give text or numbers.")


def as_text(table: Table, name: str) -> pl.Series:
    check_flat(table, name)
    return table.frame[name].cast(pl.String)


def empty_cells(count: int) -> pl.Series:
    return pl.Series([None], dtype=pl.String).new_from_index(0, count)


def escape_formulas(text: pl.Series) -> pl.Series:
    """Put an apostrophe before what a spreadsheet would run. Reading takes it off again."""
    risky = text.str.contains(f"^'*{_FORMULA_START}")
    if not risky.any():
        return text
    risky &= ~text.str.contains(r"^-[0-9]+$")  # a negative number is harmless
    return ("'" + text).zip_with(risky.fill_null(False), text).alias(text.name)


def unescape_formulas(text: pl.Series) -> pl.Series:
    return text.str.replace(f"^'('*{_FORMULA_START})", "$1")
