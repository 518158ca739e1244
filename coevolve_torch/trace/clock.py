"""Instants and durations as people write them, for a trace whose clock may or may not be dates."""

import re
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import Any, Protocol

import numpy as np

from coevolve_torch.support.errors import CoevolveError, check_number
from coevolve_torch.support.messages import Part, Setting

Duration = float | str | timedelta  # a number of time units, or "7d", or a timedelta

_SHOWN_UNITS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}  # in seconds, longest first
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
_AMOUNT_AND_UNIT = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([A-Za-z]+)[\s,]*")
_LONGEST_DURATION_TEXT = 60  # no duration needs more, and the pattern is slow on a long run of digits

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_EARLIEST_DATE = -6e10  # Unix seconds, just inside the year 1 at which `datetime` starts
_LATEST_DATE = 2.5e11  # likewise for the year 9999
_MICROSECONDS = 10**6  # in a second


class Clocked(Protocol):
    """The lengths on the input's clock of one unit of the rates and, if it tells dates, of a second."""

    @property
    def second(self) -> Fraction | None: ...

    @property
    def unit(self) -> Fraction: ...


def seconds_in(value: Any) -> Fraction | None:
    """Of a timedelta, or of text such as 7d, 1.5 hours or 1h30m. None for anything else."""
    if isinstance(value, np.timedelta64):
        numpy_unit = np.datetime_data(value.dtype)[0]
        if np.isnat(value) or numpy_unit in ("Y", "M", "generic"):
            return None
        seconds = float(value / np.timedelta64(1, "s"))
        return Fraction(str(seconds))
    if isinstance(value, timedelta):
        return Fraction(value // timedelta(microseconds=1), _MICROSECONDS)
    if isinstance(value, str):
        return _seconds_in_text(value)
    return None


def _seconds_in_text(text: str) -> Fraction | None:
    if not 0 < len(text) <= _LONGEST_DURATION_TEXT:
        return None
    left_over = _AMOUNT_AND_UNIT.sub("", text)
    if left_over:
        return None
    total = Fraction(0)
    for amount, word in _AMOUNT_AND_UNIT.findall(text):
        if word == "M" or word.lower() not in SECONDS:  # M is often a month, of no fixed length
            return None
        total += Fraction(amount) * SECONDS[word.lower()]
    return total


def check_duration(name: Part, value: Any, *, zero: bool = False) -> None:
    """Refuse all but a positive number or duration; `zero` admits 0."""
    seconds = seconds_in(value)
    if seconds is not None and (seconds >= 0 if zero else seconds > 0):
        return
    shown = value if seconds is None else str(value)
    check_number(name, shown, zero=zero, also="a duration such as 7d or 12h")


def in_time_units(name: Part, value: Any, unit: Fraction, second: Fraction | None, *, zero: bool = False) -> float:
    """A duration in the unit of the rates. A plain number is in that unit already."""
    check_duration(name, value, zero=zero)
    seconds = seconds_in(value)
    if seconds is None:
        return value
    if second is None:
        raise CoevolveError(
            name,
            f" is {value}, but the trace's times are not dates. Give a number of its own units, or set ",
            Setting("data.time_format", "s"),
            " if they count seconds.",
        )
    return float(seconds * second / unit)


def _longest_unit(seconds: float, at_least: float) -> str:
    """The longest unit of which so many seconds make `at_least` this many."""
    for name, size in _SHOWN_UNITS.items():
        if seconds >= at_least * size:
            return name
    return "seconds"


def time_unit(trace: Clocked, length: float) -> tuple[str, float]:
    """A unit that suits this length, and how many of the trace's units make one of it."""
    if trace.second is None:
        return "time units", 1.0
    seconds_per_unit = float(trace.unit / trace.second)
    name = _longest_unit(length * seconds_per_unit, at_least=2)
    return name, _SHOWN_UNITS[name] / seconds_per_unit


def duration_text(trace: Clocked, length: float) -> str:
    """A length in the trace's units, to three digits, as in "1.5 time units" or "36 hours"."""
    name, size = time_unit(trace, length)
    rounded = float(f"{length / size:.3g}")
    return f"{rounded:,.12g} {name}"


def short_duration_text(trace: Clocked, length: float) -> str:
    """For the ticks of an axis of dates, as in "1 d" or "10 min"."""
    seconds = length * float(trace.unit / (trace.second or 1))
    name = _longest_unit(seconds, at_least=0.999)  # a tick of one day may be a rounding short of it
    symbol = "min" if name == "minutes" else name[0]
    return f"{seconds / _SHOWN_UNITS[name]:.3g} {symbol}"


def as_date(trace: Clocked, instant: Fraction) -> datetime | None:
    """In UTC. None if the clock tells no dates, or no calendar reaches so far."""
    if trace.second is None:
        return None
    seconds = instant / trace.second
    if not _EARLIEST_DATE < seconds < _LATEST_DATE:
        return None
    return _EPOCH + timedelta(microseconds=int(seconds * _MICROSECONDS))


def instant_text(trace: Clocked, instant: Fraction) -> str:
    """A date and a time to the minute, in UTC, or else the number."""
    date = as_date(trace, instant)
    if date is not None:
        return date.strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")
    return f"{int(instant)}" if instant.denominator == 1 else f"{float(instant):.6g}"


def exact_text(trace: Clocked, instant: Fraction) -> str:
    """For a setting. A date is read the same whatever unit the file's numbers were in."""
    date = as_date(trace, instant)
    is_whole_microseconds = (instant * _MICROSECONDS).denominator == 1
    if date is not None and trace.second == 1 and is_whole_microseconds:
        return date.isoformat().replace("+00:00", "Z")
    return f"{int(instant)}" if instant.denominator == 1 else repr(float(instant))
