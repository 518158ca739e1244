"""Bins of time in which a baseline takes different values."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor

from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.streams import Index
from coevolve_torch.support.arguments import listed
from coevolve_torch.support.arrays import Array, run_starts
from coevolve_torch.support.choices import PERIODS
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.errors import CoevolveError, check_choice, check_number
from coevolve_torch.support.indexing import search, take
from coevolve_torch.support.messages import Setting
from coevolve_torch.trace.dates import parse_instant, parse_zone
from coevolve_torch.trace.stamps import plain_time
from coevolve_torch.trace.trace import Trace

_PHASES = {
    "hour": [f"{hour:02}:00" for hour in range(24)],
    "weekday": ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"],
}
_STEP = 900  # every zone's offset is a whole number of quarter hours
_MAX_YEARS = 200  # from 1970; a clock that reads more counts something finer than seconds


@dataclass(frozen=True)
class Schedule:
    """Bins of time in which a baseline takes different values.

    Args:
        period: "hour" or "weekday". It reads the clock as Unix seconds.
        breaks: Times on the trace's clock at which the baseline changes.
        time_zone: Of the period.
        ages: Bins of account age, in place of those. A user with no join is in the oldest.

    Examples:
        >>> ct.Term("eta", "tweet", schedule=ct.Schedule("hour", time_zone="Europe/Paris"))
    """

    period: str | None = None
    breaks: tuple[float, ...] = ()
    time_zone: str = "UTC"
    ages: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if self.period is not None:
            check_choice("rhythm", self.period, PERIODS)
        parse_zone(self.time_zone)
        ages = listed(self.ages)
        for age in ages:
            check_number("An age", age)
        instants = {parse_instant(value, "breaks", None, self.time_zone) for value in _times(self.breaks)}
        object.__setattr__(self, "breaks", tuple(plain_time(instant) for instant in sorted(instants)))
        object.__setattr__(self, "ages", tuple(sorted(set(ages))))
        if self.ages and (self.period or self.breaks):
            raise CoevolveError("One baseline cannot vary with both age and the calendar. Give each a term of its own.")

    def labels(self) -> list[str]:
        """A name for each bin."""
        if self.ages:
            return [f"age from {age:.6g}" for age in (0, *self.ages)]
        pieces = [f"before {self.breaks[0]}", *(f"from {at}" for at in self.breaks)] if self.breaks else [""]
        phases = [""] if self.period is None else _PHASES[self.period]
        return [f"{piece} {phase}".strip() for piece in pieces for phase in phases]

    def segments(self, trace: Trace, begin: float, end: float) -> tuple[Array, Array]:
        """When each run of one bin starts, on the scale of `trace.time` and from -inf, and its bin."""
        breaks = np.array([trace.offset(trace.instant(value)) for value in self.breaks])
        phase_starts, phases = self._phases(trace, begin, end)
        starts = np.union1d(phase_starts, breaks)
        piece = np.searchsorted(breaks, starts, "right")
        phase = phases[np.searchsorted(phase_starts, starts, "right") - 1]
        return starts, piece * PERIODS.get(self.period or "", 1) + phase

    def _phases(self, trace: Trace, begin: float, end: float) -> tuple[Array, Array]:
        """When the local hour or weekday changes, and to what."""
        if self.period is None:
            return np.array([-np.inf]), np.zeros(1, np.int64)
        first = int((trace.origin + Fraction(begin) * trace.unit) // _STEP)
        last = int((trace.origin + Fraction(end) * trace.unit) // _STEP)
        if max(-first, last) * _STEP > _MAX_YEARS * 365 * 86400:
            raise CoevolveError(
                f"A rhythm needs times in Unix seconds, and {last * _STEP} is centuries away. Set ",
                Setting("data.time_format"),
                " to ms, us or ns.",
            )
        seconds = np.arange(first, last + 2) * _STEP
        local = pl.Series(seconds * 1000).cast(pl.Datetime("ms", "UTC")).dt.convert_time_zone(self.time_zone)
        phase = local.dt.hour() if self.period == "hour" else local.dt.weekday() - 1
        phases = phase.to_numpy().astype(np.int64)
        changes = run_starts(phases)
        starts = (seconds[changes] - float(trace.origin)) / float(trace.unit)
        starts[0] = -np.inf
        return starts, phases[changes]

    def column_at(self, index: Index, pairs: Queries) -> Tensor:
        """The bin of each pair's user at her time."""
        if self.ages:
            age = pairs.time - take(index.columns.presence.begin, pairs.user)
            return search(on_device(np.array(self.ages, float), index.device), age, "right")
        earliest, latest = torch.nn.functional.pad(pairs.time, (0, 1)).aminmax()
        starts, bins = self.segments(index.trace, float(earliest), float(latest))
        segment = search(on_device(starts, index.device), pairs.time, "right") - 1
        return take(on_device(bins, index.device), segment)


def _times(given: Any) -> list[Any]:
    """NumPy's dates stay dates, where a plain list would turn their nanoseconds into a number."""
    is_dated = isinstance(given, np.ndarray | np.datetime64) and given.dtype.kind == "M"
    return list(np.ravel(given)) if is_dated else listed(given)
