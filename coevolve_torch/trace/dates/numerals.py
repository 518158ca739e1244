"""Numbers as locales write them: with a decimal point or comma, and with their digits in groups."""

from dataclasses import dataclass

import polars as pl

from coevolve_torch.support.messages import Message, Setting
from coevolve_torch.trace.dates.faults import check_cells

_GROUP_MARK = "[ \u00a0\u202f'\u2019_]"  # those that are never a decimal mark
_GROUP = f"([0-9]){_GROUP_MARK}([0-9]{{3}})"


@dataclass(frozen=True)
class Marks:
    """What is known of a column's punctuation: its decimal mark if the user named it, and what separated its cells."""

    decimal: str | None = None
    separator: str | None = None


def null_unless(text: pl.Series, keep: pl.Series) -> pl.Series:
    return text.zip_with(keep.fill_null(False), pl.Series([None], dtype=pl.String))


def plain_numbers(text: pl.Series, marks: Marks) -> pl.Series:
    """Numbers spelled with a decimal point and no grouping, whichever way the column spells them. Others are null."""
    text = text.str.strip_chars().str.replace("\u2212", "-", literal=True)
    for _ in range(2):  # matches cannot overlap, so one pass takes every other mark
        text = text.str.replace_all(_GROUP, "$1$2")
    fits_point = _is_number(text, decimal=".", group=",")
    fits_comma = _is_number(text, decimal=",", group=".")
    decimal = marks.decimal or _decimal_mark(text, fits_point, fits_comma, marks.separator)
    group = "," if decimal == "." else "."
    plain = text.str.replace_all(group, "", literal=True).str.replace(",", ".", literal=True)
    return null_unless(plain, fits_point if decimal == "." else fits_comma).alias(text.name)


def _is_number(text: pl.Series, decimal: str, group: str) -> pl.Series:
    whole = rf"([0-9]*|[1-9][0-9]{{0,2}}([{group}][0-9]{{3}})+)"
    return text.str.contains(rf"^[+-]?{whole}([{decimal}][0-9]*)?([eE][+-]?[0-9]+)?$")


def _decimal_mark(text: pl.Series, fits_point: pl.Series, fits_comma: pl.Series, separator: str | None) -> str:
    """The mark that more cells need. A column that fits both, and would differ by it, is refused."""
    need_point = (fits_point & ~fits_comma).sum()
    need_comma = (fits_comma & ~fits_point).sum()
    if need_point or need_comma:
        return "," if need_comma > need_point else "."
    if separator == ";" and not text.str.contains(".", literal=True).any():
        return ","  # semicolons are what spreadsheets use where the comma is the decimal mark
    check_cells(
        fits_comma & text.str.contains(",", literal=True),
        text,
        lambda cell: Message(
            f"{cell} could have a decimal comma or not. Set ", Setting("data.decimal", "comma"), " or point."
        ),
    )
    return "."
