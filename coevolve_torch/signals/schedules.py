"""Bins of time in which a baseline takes different values."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import polars as pl

from coevolve_torch.support.arrays import Array, run_starts
from coevolve_torch.support.choices import PERIODS
from coevolve_torch.support.errors import CoevolveError, check_choice, check_number
from coevolve_torch.trace.dates import parse_instant, parse_zone
from coevolve_torch.trace.stamps import plain_time
from coevolve_torch.trace.trace import Trace

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_STEP = 900  # every zone's offset is a whole number of quarter hours
_MAX_YEARS = 200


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
        for age in self.ages:
            check_number("An age", age)
        instants = {parse_instant(value, "breaks", None, self.time_zone) for value in self.breaks}
        object.__setattr__(self, "breaks", tuple(plain_time(instant) for instant in sorted(instants)))
        object.__setattr__(self, "ages", tuple(sorted(set(self.ages))))
        if self.ages and (self.period or self.breaks):
            raise CoevolveError("One baseline cannot vary with both age and the calendar. Give each a term of its own.")

    def labels(self) -> list[str]:
        if self.ages:
            return [f"age from {age:.6g}" for age in (0, *self.ages)]
        pieces = [f"before {self.breaks[0]}", *(f"from {at}" for at in self.breaks)] if self.breaks else [""]
        phases = {"hour": [f"{hour:02}:00" for hour in range(24)], "weekday": _WEEKDAYS}.get(self.period or "", [""])
        return [f"{piece} {phase}".strip() for piece in pieces for phase in phases]

    def segments(self, trace: Trace, begin: float, end: float) -> tuple[Array, Array]:
        """When each run of one bin starts, on the scale of `trace.time` and from -inf, and its bin."""
        breaks = np.array([trace.offset(trace.instant(value)) for value in self.breaks])
        starts, phases = np.array([-np.inf]), np.zeros(1, np.int64)
        if self.period:
            first, last = (int((trace.origin + Fraction(at) * trace.unit) // _STEP) for at in (begin, end))
            if max(-first, last) * _STEP > _MAX_YEARS * 365 * 86400:
                raise CoevolveError(
                    f"A rhythm needs times in Unix seconds, and {last * _STEP} is centuries away. "
                    "Set data.time_format to ms, us or ns."
                )
            seconds = np.arange(first, last + 2) * _STEP
            local = pl.Series(seconds * 1000).cast(pl.Datetime("ms", "UTC")).dt.convert_time_zone(self.time_zone)
            phases = (local.dt.hour() if self.period == "hour" else local.dt.weekday() - 1).to_numpy().astype(np.int64)
            changes = run_starts(phases)
            starts, phases = (seconds[changes] - float(trace.origin)) / float(trace.unit), phases[changes]
            starts[0] = -np.inf
        times = np.union1d(starts, breaks)
        piece = np.searchsorted(breaks, times, "right")
        return times, piece * PERIODS.get(self.period or "", 1) + phases[np.searchsorted(starts, times, "right") - 1]

    def column_at(self, trace: Trace, user: Array, time: Array) -> Array:
        if self.ages:
            return np.searchsorted(np.array(self.ages, float), time - trace.presence.begin[user], "right")
        starts, bins = self.segments(trace, time.min(initial=0), time.max(initial=0))
        return np.asarray(bins, like=time)[np.searchsorted(starts, time, "right") - 1]
