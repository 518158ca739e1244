"""Columns whose cells are vectors. A trace holds one as an Array of float64, with null for a missing vector."""

import numpy as np
import polars as pl

from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError

MISSING = ["NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None"]
_SEPARATORS = [",", ";", "\n", "\r", "\t"]
_TYPED_NUMBER = r"np\.\w+\(([^()]*)\)"  # as NumPy prints one in a list
_WRAPPED = r"(?s)^(?:array|tensor)\((\[.*\])[^\[\]]*\)$"


def width_of(column: pl.Series) -> int | None:
    """How many components its vectors have, or None for a column of numbers or text."""
    return column.dtype.size if isinstance(column.dtype, pl.Array) else None


def check_width(name: str, fitted: int | None, given: int | None) -> None:
    """Refuse a column whose vectors, or lack of them, are not as the model knows them."""
    if fitted != given:
        wanted, found = (f"vectors of length {width:,}" if width else "single values" for width in (fitted, given))
        raise CoevolveError(
            f"The model takes {name} as {wanted}, but it holds {found}. Give the column as it was, or fit again."
        )


def holds_lists(column: pl.Series) -> bool:
    """Whether its cells are flat lists, of any lengths."""
    return isinstance(column.dtype, pl.List | pl.Array) and not column.dtype.inner.is_nested()


def as_lists(column: pl.Series) -> pl.Series:
    return column.arr.to_list() if isinstance(column.dtype, pl.Array) else column


def component_names(name: str, width: int) -> list[str]:
    return [f"{name}[{index}]" for index in range(width)]


def matrix_of(column: pl.Series) -> Array:
    """Shape (rows, width), with NaN for what is missing."""
    is_filled = column.is_not_null().to_numpy()
    matrix = np.full((len(column), width_of(column) or 0), np.nan)
    matrix[is_filled] = column.drop_nulls().to_numpy()
    return matrix


def to_text(column: pl.Series) -> pl.Series:
    """Lists as "[0.1, 0.2]", with every digit."""
    items = as_lists(column).cast(pl.List(pl.String)).list.eval(pl.element().fill_null("NaN"))
    return ("[" + items.list.join(", ") + "]").alias(column.name)


def items_of(text: pl.Series) -> pl.Series:
    """The texts between a cell's square brackets, as Python, NumPy and torch print them. Null without brackets."""
    text = text.str.strip_chars().str.replace(_WRAPPED, "$1").str.replace_all(_TYPED_NUMBER, "$1")
    is_bracketed = text.str.starts_with("[") & text.str.ends_with("]")
    inside = text.set(~is_bracketed.fill_null(False), None).str.strip_chars("[]")
    items = inside.str.replace_many(_SEPARATORS, [" "] * len(_SEPARATORS)).str.split(" ")
    return items.list.eval(pl.element().filter(pl.element() != ""))


def spelt_by(text: str, width: int) -> Array:
    """The vector that a text spells, or NaNs. It serves a model that was fitted while the column was read as text."""
    numbers = items_of(pl.Series([text])).cast(pl.List(pl.Float64), strict=False)[0]
    if numbers is None or len(numbers) != width:
        return np.full(width, np.nan)
    return np.array(numbers.to_numpy())
