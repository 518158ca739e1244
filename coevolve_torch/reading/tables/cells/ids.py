"""Columns of ids, kinds and numbers, from the text or types that they arrive in."""

import numpy as np
import polars as pl

from coevolve_torch.reading.tables.cells.text import as_text, unescape_formulas
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.support.arrays import Array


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
