"""Instants and durations in words, for a trace whose clock may or may not be dates."""

from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import Protocol

_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


class Clocked(Protocol):
    """`unit` is the length of one unit of the rates on the input's clock, which counts Unix seconds if `dated`."""

    @property
    def dated(self) -> bool: ...

    @property
    def unit(self) -> Fraction: ...


def time_unit(trace: Clocked, length: float) -> tuple[str, float]:
    """A unit that suits this length, and how many of the trace's units make one of it."""
    if not trace.dated:
        return "time units", 1.0
    name, seconds = next((unit for unit in _UNITS if length * float(trace.unit) >= 2 * unit[1]), _UNITS[-1])
    return name, seconds / float(trace.unit)


def duration_text(trace: Clocked, length: float) -> str:
    name, size = time_unit(trace, length)
    return f"{float(f'{length / size:.3g}'):,.12g} {name}"


def instant_text(trace: Clocked, instant: Fraction) -> str:
    """A date and a time to the minute, in UTC, or else the number."""
    if not trace.dated or not -6e10 < instant < 2.5e11:
        return f"{int(instant)}" if instant.denominator == 1 else f"{float(instant):.6g}"
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=int(instant))
    return moment.strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")


def short_duration_text(trace: Clocked, length: float) -> str:
    """For the ticks of an axis of dates."""
    seconds = length * float(trace.unit)
    name, size = next((unit for unit in _UNITS if seconds >= 0.999 * unit[1]), _UNITS[-1])
    return f"{seconds / size:.3g} {'min' if name == 'minutes' else name[0]}"
