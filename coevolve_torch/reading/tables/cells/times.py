"""Times from cells: numbers with all their digits, and dates as people spell them."""

import warnings
from contextlib import suppress
from datetime import datetime
from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo

import dateutil.parser
import numpy as np
import polars as pl

from coevolve_torch.reading.tables.cells.numbers import plain_numbers
from coevolve_torch.reading.tables.cells.text import as_text
from coevolve_torch.reading.tables.table import Table
from coevolve_torch.support.errors import CoevolveError, check_choice, check_number
from coevolve_torch.trace.clock import SECONDS, Duration, seconds_in
from coevolve_torch.trace.stamps import Stamps

NANOSECOND = Fraction(1, 10**9)
TICKS = {"s": Fraction(1), "ms": Fraction(1, 10**3), "us": Fraction(1, 10**6), "ns": NANOSECOND}
_DAY_AND_MONTH = r"^([0-9]{1,2})[-/.]([0-9]{1,2})[-/.]([0-9]{4}|[0-9]{2})\b,?"
_FORMATS = (
    "%Y-%m-%dT%H:%M:%S%.f%#z",
    "%Y-%m-%d %H:%M:%S%.f%#z",
    "%a %b %d %H:%M:%S %z %Y",
    "%Y-%m-%dT%H:%M:%S%.f",
    "%Y-%m-%d %H:%M:%S%.f",
    "%Y-%m-%d %H:%M",
    "%Y-%m-%d",
)


def parse_unit(unit: Duration | None) -> Fraction:
    """How many units of the file's clock make one unit of the rates. Words take that clock to count seconds."""
    if seconds := seconds_in(unit):
        return seconds
    if isinstance(unit, str):
        check_choice("time_unit", unit, SECONDS)
        return SECONDS[unit]
    if unit is not None:
        check_number("time_unit", unit)
    return Fraction(str(unit or 1))


def parse_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise CoevolveError(f"{name!r} is not a time zone. Use a name such as UTC or Europe/Paris.") from None


def parse_instant(value: Any, name: str, time_format: str | None = None, time_zone: str = "UTC") -> Fraction:
    """One time, given as a number or a date."""
    if isinstance(value, Fraction):
        return value
    if time_format != "excel":
        with suppress(ValueError):
            return Fraction(str(value) if "/" not in str(value) else "") * TICKS.get(time_format or "s", 1)
    table = Table(pl.DataFrame({"time": [str(value)]}), name, lambda row: "as given")
    spelling = time_format if time_format in ("dayfirst", "monthfirst", "excel") else None
    return parse_times(table, spelling, time_zone).exact(0)


def parse_times(table: Table, time_format: str | None = None, time_zone: str = "UTC") -> Stamps:
    """The time column. `time_format` is s, ms, us, ns or excel for numbers, or else how dates are spelled."""
    column = table.frame["time"]
    if column.dtype in (pl.Datetime, pl.Date):
        return _from_dates(table, _in_utc(column.cast(pl.Datetime) if column.dtype == pl.Date else column, time_zone))
    if column.dtype.is_integer() or column.dtype.is_float():
        stamps = _from_numbers(table, column, column)
    else:
        text = as_text(table, "time")
        head = text.head(1000).str.strip_chars()
        numeric = head.str.contains("^[-+\u2212]?[0-9.,][0-9.,' \u00a0\u202f_]*([eE][-+]?[0-9]+)?$")
        if "%" in (time_format or "") or (numeric & ~head.str.contains(_DAY_AND_MONTH)).sum() < len(head) / 2:
            return _from_dates(table, _parse_dates(table, text.str.strip_chars(), time_format, time_zone))
        stamps = _from_text(table, text)
    if time_format == "excel":
        return _from_dates(table, _in_utc(_from_day_numbers(stamps), time_zone))
    return Stamps(stamps.values, stamps.tick * TICKS[time_format], True) if time_format in TICKS else stamps


def _from_day_numbers(stamps: Stamps) -> pl.Series:
    """A spreadsheet counts days from 30 December 1899, and is saved with too few digits for less than a second."""
    seconds = (stamps.values * float(stamps.tick)).clip(-1e6, 1e6) * 86400 - 25569 * 86400
    whole = np.abs(seconds - seconds.round()).max(initial=0) < 0.05
    return pl.Series((seconds.round(0 if whole else 3) * 1000).round().astype(np.int64)).cast(pl.Datetime("ms"))


def _from_numbers(table: Table, numbers: pl.Series, cells: pl.Series) -> Stamps:
    numbers = numbers.cast(pl.Int64 if numbers.dtype.is_integer() else pl.Float64, strict=False)
    bad = ~numbers.cast(pl.Float64).abs().lt(1e300).fill_null(False)
    table.refuse_first(bad, cells, "{} is not a time. Give a finite number or a date, and check the columns' order.")
    return Stamps(numbers.to_numpy())


def _from_text(table: Table, cells: pl.Series) -> Stamps:
    text = cells
    if not text.head(100).cast(pl.Int64, strict=False).has_nulls():
        whole = text.cast(pl.Int64, strict=False)
        if not whole.has_nulls():
            return Stamps(whole.to_numpy())
    numbers = text.cast(pl.Float64, strict=False)
    if numbers.has_nulls() or table.decimal == ",":
        text = plain_numbers(table, text)
        numbers = text.cast(pl.Float64, strict=False)
    stamps = _from_numbers(table, numbers, cells)
    largest = np.abs(stamps.values).max(initial=0)
    if largest < 1e7:
        return stamps
    if text.str.contains(r"^[0-9](\.[0-9]{1,5})?E\+[0-9]+$").all():
        table.refuse(0, f"a spreadsheet has rounded the time to {text[0]}. Export it again with all its digits.")
    whole = text.str.replace(r"\.0*$", "").cast(pl.Int64, strict=False)
    if not whole.has_nulls():
        return Stamps(whole.to_numpy())
    digits = min(9, int(np.log10(9e18 / largest)))
    if digits > 0 and text.str.contains(rf"^[+-]?[0-9]+(\.[0-9]{{0,{digits}}}0*)?$").all():
        ticks = text.cast(pl.Decimal(38, digits)).to_physical().cast(pl.Int64)
        return Stamps(ticks.to_numpy(), Fraction(1, 10**digits))
    return stamps


def _in_utc(dates: pl.Series, time_zone: str) -> pl.Series:
    if getattr(dates.dtype, "time_zone", None) is None:
        dates = dates.dt.replace_time_zone(parse_zone(time_zone).key, ambiguous="null", non_existent="null")
    return dates.dt.convert_time_zone("UTC")


def _from_dates(table: Table, dates: pl.Series) -> Stamps:
    table.refuse_first(
        ~dates.dt.year().is_between(1678, 2261).fill_null(False),
        table.frame["time"],
        "{} is not one definite time. Give a number or a date such as 2024-01-31T12:00:00Z, check the order of the "
        "columns, or set data.time_format.",
    )
    ticks = dates.dt.epoch("ns").to_numpy()
    return Stamps(ticks, NANOSECOND, True) if (ticks % 10**9).any() else Stamps(ticks // 10**9, dated=True)


def _parse_dates(table: Table, text: pl.Series, time_format: str | None, time_zone: str) -> pl.Series:
    def attempt(pattern: str) -> pl.Series:
        try:
            return _in_utc(text.str.to_datetime(pattern, time_unit="ns", strict=False), time_zone)
        except pl.exceptions.PolarsError:
            raise CoevolveError(f"data.time_format={pattern} is not a pattern such as '%d/%m/%Y %H:%M'.") from None

    if time_format and "%" in time_format:
        return attempt(time_format)
    text = _year_first(table, text, time_format).str.replace(r" ?(UTC|GMT|Z)$", "+00:00")
    text = text.zip_with(
        text.str.contains(r"\b(1[7-9]|2[01])[0-9]{2}").fill_null(False), pl.Series([None], dtype=pl.String)
    )
    dates = attempt(_FORMATS[0])
    for pattern in _FORMATS[1:]:
        if dates.has_nulls():
            dates = dates.fill_null(attempt(pattern))
    if dates.has_nulls():
        spelled: dict[str, datetime] = {}
        for cell in text.filter(dates.is_null()).unique(maintain_order=True):
            if (date := _parse_spelled_date(cell, parse_zone(time_zone))) is None:
                break  # the caller refuses this row
            spelled[cell] = date
        if spelled:
            found = pl.Series(list(spelled.values())).cast(dates.dtype)
            dates = dates.fill_null(text.replace_strict(pl.Series(list(spelled)), found, default=None))
    return dates


def _year_first(table: Table, text: pl.Series, order: str | None) -> pl.Series:
    """Rewrite 31/01/2024 and 01/31/2024 as 2024-01-31, if the column shows which is meant."""
    first, second = (text.str.extract(_DAY_AND_MONTH, group).cast(pl.Int32) for group in (1, 2))
    if first.null_count() == len(first):
        return text
    if order not in ("dayfirst", "monthfirst"):
        if (first > 12).any() == (second > 12).any():
            cause = "day and month could be swapped in {}. Set data.time_format=dayfirst or monthfirst."
            table.refuse_first(first != second, text, cause)
        order = "dayfirst" if (first > 12).any() else "monthfirst"
    year = text.str.extract(_DAY_AND_MONTH, 3)
    number = year.cast(pl.Int32)
    year = (number + (number < 100).cast(pl.Int32) * 1900 + (number < 70).cast(pl.Int32) * 100).cast(pl.String)
    day, month = (first, second) if order == "dayfirst" else (second, first)
    rewritten = year + "-" + month.cast(pl.String).str.zfill(2) + "-" + day.cast(pl.String).str.zfill(2)
    return (rewritten + text.str.replace(_DAY_AND_MONTH, "")).fill_null(text)


def _parse_spelled_date(cell: str | None, zone: ZoneInfo) -> datetime | None:
    """Any other spelling, provided that it names a whole date and no zone that we would have to guess."""
    if cell is None or len(cell) > 80:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            date, again = (dateutil.parser.parse(cell, default=datetime(2000 + n, 1 + n, 1 + n)) for n in (0, 2))
        if date != again or (date.tzinfo is None and zone.utcoffset(date) != zone.utcoffset(date.replace(fold=1))):
            return None
        return (date if date.tzinfo else date.replace(tzinfo=zone)).astimezone(ZoneInfo("UTC"))
    except (ValueError, ArithmeticError, Warning):
        return None
