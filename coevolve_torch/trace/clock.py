"""Instants and durations as people write them, for a trace whose clock may or may not be dates."""

import re
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import Any, Protocol

import numpy as np

from coevolve_torch.support.errors import CoevolveError, check_number

Duration = float | str | timedelta  # a number of time units, or "7d", or a timedelta
_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
_SPELLINGS = {
    "w wk week weeks": "604800",
    "d day days": "86400",
    "h hr hrs hour hours": "3600",
    "m min mins minute minutes": "60",
    "s sec secs second seconds": "1",
    "ms": "1e-3",
    "us": "1e-6",
    "ns": "1e-9",
}
SECONDS = {word: Fraction(seconds) for words, seconds in _SPELLINGS.items() for word in words.split()}
_PART = r"\s*(\d+\.?\d*|\.\d+)\s*([A-Za-z]+)[\s,]*"


class Clocked(Protocol):
    """The lengths on the input's clock of one unit of the rates and, if it tells dates, of a second."""

    @property
    def second(self) -> Fraction | None: ...

    @property
    def unit(self) -> Fraction: ...


def seconds_in(value: Any) -> Fraction | None:
    """Of a timedelta, or of text such as 7d, 1.5 hours or 1h30m. None for anything else."""
    if isinstance(value, np.timedelta64):
        known = not np.isnat(value) and np.datetime_data(value.dtype)[0] not in ("Y", "M", "generic")
        return Fraction(str(float(value / np.timedelta64(1, "s")))) if known else None
    if isinstance(value, timedelta):
        return Fraction(value // timedelta(microseconds=1), 10**6)
    if not isinstance(value, str) or len(value) > 60 or re.sub(_PART, "", value) or not value:
        return None
    parts = re.findall(_PART, value)
    if any(word == "M" or word.lower() not in SECONDS for _, word in parts):  # M is often a month, of no fixed length
        return None
    return sum((Fraction(number) * SECONDS[word.lower()] for number, word in parts), Fraction(0))


def check_duration(name: str, value: Any, *, zero: bool = False) -> None:
    if (seconds := seconds_in(value)) is None or seconds < 0 or not (seconds or zero):
        check_number(name, value if seconds is None else str(value), zero=zero, also="a duration such as 7d or 12h")


def in_time_units(name: str, value: Any, unit: Fraction, second: Fraction | None, *, zero: bool = False) -> float:
    """A duration in the unit of the rates. A plain number is in that unit already."""
    check_duration(name, value, zero=zero)
    if (seconds := seconds_in(value)) is None:
        return value
    if second is None:
        raise CoevolveError(
            f"{name} is {value}, but the trace's times are not dates. Give a number of its own units, or set "
            "data.time_format=s if they count seconds."
        )
    return float(seconds * second / unit)


def time_unit(trace: Clocked, length: float) -> tuple[str, float]:
    """A unit that suits this length, and how many of the trace's units make one of it."""
    if trace.second is None:
        return "time units", 1.0
    scale = float(trace.unit / trace.second)
    name, seconds = next((unit for unit in _UNITS if length * scale >= 2 * unit[1]), _UNITS[-1])
    return name, seconds / scale


def duration_text(trace: Clocked, length: float) -> str:
    name, size = time_unit(trace, length)
    return f"{float(f'{length / size:.3g}'):,.12g} {name}"


def short_duration_text(trace: Clocked, length: float) -> str:
    """For the ticks of an axis of dates."""
    seconds = length * float(trace.unit / (trace.second or 1))
    name, size = next((unit for unit in _UNITS if seconds >= 0.999 * unit[1]), _UNITS[-1])
    return f"{seconds / size:.3g} {'min' if name == 'minutes' else name[0]}"


def as_date(trace: Clocked, instant: Fraction) -> datetime | None:
    if trace.second is None or not -6e10 < instant / trace.second < 2.5e11:
        return None
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=int(instant / trace.second * 10**6))


def instant_text(trace: Clocked, instant: Fraction) -> str:
    """A date and a time to the minute, in UTC, or else the number."""
    if (date := as_date(trace, instant)) is None:
        return f"{int(instant)}" if instant.denominator == 1 else f"{float(instant):.6g}"
    return date.strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")


def exact_text(trace: Clocked, instant: Fraction) -> str:
    """For a setting. A date is read the same whatever unit the file's numbers were in."""
    if trace.second == 1 and (instant * 10**6).denominator == 1 and (date := as_date(trace, instant)) is not None:
        return date.isoformat().replace("+00:00", "Z")
    return f"{int(instant)}" if instant.denominator == 1 else repr(float(instant))
