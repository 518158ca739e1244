"""Columns of ids, kinds and numbers, from the text or types that they arrive in."""

import numpy as np
import polars as pl

from coevolve_torch.reading.tables.table import Table
from coevolve_torch.support.arrays import Array

_FORMULA = r"[=+\-@\t\r]"
_GROUPING = "[ \u00a0\u202f'\u2019_]"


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


def parse_ids(table: Table, name: str) -> tuple[pl.Series, Array]:
    """The distinct ids of a column as text, and each row's position among them, -1 for an empty cell."""
    column = table.frame[name]
    if column.dtype.is_float():
        column = column.fill_nan(None)
        inexact = (column != column.round()) | (column.abs() >= 2 ** (24 if column.dtype == pl.Float32 else 53))
        table.refuse_first(inexact, column, f"the {name} {{}} is a float that may have lost digits. Give ids as text.")
        column = column.cast(pl.Int64)
    elif not column.dtype.is_integer():
        column = as_text(table, name)
    ids, codes = _encode(column)
    if not table.verbatim:
        ids = ids.str.strip_chars()
        rounded = ids.str.contains(r"^[0-9]([.,][0-9]+)?[Ee]\+[0-9]{2}$")
        if rounded.any():
            table.refuse_first(
                pl.Series(np.append(rounded.to_numpy(), False)[codes]),
                column,
                f"a spreadsheet has rounded the {name} id to {{}}. Export it again with the id columns as text.",
            )
        if ids.str.contains(r"^([0-9]+\.0)?$").all():  # whole numbers that a column with gaps turned into floats
            ids = ids.str.strip_suffix(".0")
    if table.escaped:
        ids = unescape_formulas(ids)
    if (empty := ids == "").any():
        kept = ~empty.to_numpy()
        ids, codes = ids.filter(kept), np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[codes]
    return ids, codes.astype(np.int32, copy=False)


def _encode(column: pl.Series) -> tuple[pl.Series, Array]:
    """Distinct values and codes, by table lookup for small whole numbers and by hashing for the rest."""
    numbers = column if column.dtype.is_integer() else plain_integers(column)
    if numbers is not None and numbers.null_count() < len(numbers):
        limit = 4 * len(numbers) + 1000
        if numbers.is_between(0, limit).all():
            values = numbers.cast(pl.Int64).fill_null(-1).to_numpy()
            seen = np.zeros(values.max() + 2, bool)
            seen[values] = True
            lookup = np.cumsum(seen, dtype=np.int32) - 1
            lookup[-1] = -1
            return pl.Series(np.flatnonzero(seen[:-1])).cast(pl.String), lookup[values]
    text = column.cast(pl.String)
    categories = pl.Categories.random()
    coded = text.cast(pl.Categorical(categories))
    # Polars 2 removed the older way.
    distinct = categories.to_series() if hasattr(categories, "to_series") else coded.cat.get_categories()  # type: ignore[attr-defined]
    return distinct, coded.to_physical().cast(pl.Int32).fill_null(-1).to_numpy()


def plain_integers(text: pl.Series) -> pl.Series | None:
    """The column as numbers if nothing is lost by it, as the zeros of 007 would be."""
    if text.head(100).cast(pl.UInt32, strict=False).null_count() > text.head(100).null_count():
        return None
    numbers = text.cast(pl.UInt32, strict=False)
    if numbers.null_count() > text.null_count():
        return None
    values = numbers.drop_nulls().to_numpy()
    digits = len(values) + sum(np.count_nonzero(values >= 10**power) for power in range(1, 10))
    return numbers if digits == text.str.len_bytes().cast(pl.Int64).sum() else None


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
