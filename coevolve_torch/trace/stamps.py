"""Times that keep every digit: whole ticks where a float64 would round."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.support.arrays import Array


@dataclass(frozen=True)
class Stamps:
    """Exact times on the file's clock: `values` (int64 or float64) times `tick`."""

    values: Array
    tick: Fraction = Fraction(1)
    dated: bool = False  # the clock is known to count Unix seconds

    def __getitem__(self, rows: Any) -> "Stamps":
        return Stamps(self.values[rows], self.tick, self.dated)

    def exact(self, row: int) -> Fraction:
        return Fraction(self.values[row].item()) * self.tick

    def count_before(self, instant: Fraction, *, inclusive: bool = False) -> int:
        """How many of the sorted times come before an instant."""
        ticks = instant / self.tick
        if self.values.dtype.kind == "f":
            return int(np.searchsorted(self.values, float(ticks), "right" if inclusive else "left"))
        last = ticks.__floor__() if inclusive else ticks.__ceil__() - 1
        return 0 if last < -(2**63) else int(np.searchsorted(self.values, min(last, 2**63 - 1), "right"))

    def snap(self, instant: Fraction) -> Fraction:
        """An instant as these times would hold it, so that equal spellings are equal."""
        return Fraction(float(instant / self.tick)) * self.tick if self.values.dtype.kind == "f" else instant

    def offsets(self, origin: Fraction, unit: Fraction) -> Array:
        """Float64 distances from an origin, subtracted before anything is rounded."""
        ticks = origin / self.tick
        if self.values.dtype.kind == "f" or abs(ticks) >= 2**62:
            elapsed = self.values - float(ticks)
        else:
            elapsed = (self.values - ticks.__floor__()) - float(ticks % 1)
        return elapsed if unit == self.tick else elapsed / float(unit / self.tick)

    def column(self) -> pl.Series:
        """The times as they were given, for writing."""
        if self.tick == 1 or self.values.dtype.kind == "f":
            return pl.Series("time", self.values if self.tick == 1 else self.values * float(self.tick))
        digits = len(str(self.tick.denominator)) - 1
        whole, part = np.divmod(np.abs(self.values), self.tick.denominator)
        text = pl.Series(whole).cast(pl.String) + "." + pl.Series(part).cast(pl.String).str.zfill(digits)
        return ("-" + text).zip_with(pl.Series(self.values < 0), text).cast(pl.Decimal(38, digits)).alias("time")


def join_stamps(parts: Sequence[Stamps]) -> Stamps:
    parts = [part for part in parts if len(part.values)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    tick, dated = min(part.tick for part in parts), any(part.dated for part in parts)
    if all(p.values.dtype.kind == "i" and int(np.abs(p.values).max()) * p.tick / tick < 2**63 for p in parts):
        return Stamps(np.concatenate([part.values * int(part.tick / tick) for part in parts]), tick, dated)
    return Stamps(np.concatenate([part.values * float(part.tick) for part in parts]), dated=dated)


def plain_time(instant: Fraction) -> int | float:
    return int(instant) if instant.denominator == 1 else float(instant)
