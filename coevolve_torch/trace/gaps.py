"""Spans that were not observed: those that the user names, and silences that look like one."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl

from coevolve_torch.support.arguments import is_several, plain
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.messages import Setting

Gaps = tuple[tuple[Fraction, Fraction], ...]

_NEIGHBOURS = 30  # a wait is long if it outlasts so many on either side together; more would miss shorter outages
_MOST_EXAMINED = 20  # of the long waits, as each costs a search of its surroundings
_SURROUNDINGS = 7  # in the wait's own lengths, on either side: enough for a night or a weekend to come again
_LONGER_ALLOWED = 3  # the longest waits there, this one among them, that do not count as usual: outages come in groups
_TIMES_USUAL = 6  # a lower factor would name lulls, and a higher one miss outages


def parse_gaps(given: Any, instant: Callable[[Any], Fraction]) -> Gaps:
    """Sorted, with those that overlap joined. One pair may stand for a list of one."""
    spans = [_parse_span(pair, instant) for pair in _listed_pairs(given)]
    merged: list[tuple[Fraction, Fraction]] = []
    for start, end in sorted(spans):
        if merged and start < merged[-1][1]:
            earlier_start, earlier_end = merged[-1]
            merged[-1] = (earlier_start, max(end, earlier_end))
        else:
            merged.append((start, end))
    return tuple(merged)


def _listed_pairs(given: Any) -> list[Any]:
    if given is None:
        return []
    if not is_several(given):
        return [given]
    if isinstance(given, pl.DataFrame):  # which iterates over its columns
        return given.rows()
    pairs = list(given)
    is_one_pair = len(pairs) == 2 and not any(map(is_several, pairs))
    return [pairs] if is_one_pair else pairs


def _parse_span(pair: Any, instant: Callable[[Any], Fraction]) -> tuple[Fraction, Fraction]:
    given = pair if is_several(pair) else ()
    # NumPy's scalars are read as they are: as a plain value, a date in nanoseconds would be a bare number.
    ends = [instant(end if isinstance(end, np.generic) else plain(end)) for end in given]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise CoevolveError(
            f"A gap is [start, end], with the start first, not {pair!r}. Write ", Setting("data.gaps", [[3, 5]]), "."
        )
    return ends[0], ends[1]


def find_silences(time: Array) -> Array:
    """Among sorted times, the rows after which the whole log is silent for far longer than its pace allows.

    A silence must be six times as long as the third longest in the seven of its lengths on either side. So nights and
    weekends, which come again, are not named; nor is the quiet start of a log that grows.
    """
    rows = np.flatnonzero(np.diff(time) > 0)
    if len(rows) <= 2 * _NEIGHBOURS:
        return rows[:0]
    waits = time[rows + 1] - time[rows]
    elapsed = np.append(0, np.cumsum(waits))
    inner = np.arange(_NEIGHBOURS, len(rows) - _NEIGHBOURS)
    slower_side = np.maximum(
        elapsed[inner] - elapsed[inner - _NEIGHBOURS],
        elapsed[inner + 1 + _NEIGHBOURS] - elapsed[inner + 1],
    )
    long = inner[waits[inner] > slower_side]
    examined = long[np.argsort(-waits[long])[:_MOST_EXAMINED]]
    silences = [at for at in examined if waits[at] >= _TIMES_USUAL * _usual_wait(waits, elapsed, at)]
    return rows[np.sort(np.array(silences, int))]


def _usual_wait(waits: Array, elapsed: Array, at: int) -> float:
    """The longest wait around this one, but for the few that may be outages too."""
    reach = _SURROUNDINGS * waits[at]
    low, high = np.searchsorted(elapsed, [elapsed[at] - reach, elapsed[at + 1] + reach])
    place = -(_LONGER_ALLOWED + 1)
    return np.partition(waits[low:high], place)[place]
