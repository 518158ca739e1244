"""Spans that were not observed: those that the user names, and silences that look like one."""

from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any

import numpy as np

from coevolve_torch.support.arrays import Array, expand_ranges
from coevolve_torch.support.errors import CoevolveError

Gaps = tuple[tuple[Fraction, Fraction], ...]
_NEIGHBOURS, _CANDIDATES = 30, 20
_FLANK, _TIMES_USUAL = 7, 6


def parse_gaps(given: Any, instant: Callable[[Any], Fraction]) -> Gaps:
    """Sorted, with those that overlap joined. One pair may stand for a list of one."""
    pairs = [] if given is None else list(given) if _is_listing(given) else [given]
    merged: list[tuple[Fraction, Fraction]] = []
    if len(pairs) == 2 and not any(map(_is_listing, pairs)):
        pairs = [pairs]
    spans = [tuple(map(instant, pair)) if _is_listing(pair) else () for pair in pairs]
    for pair, span in zip(pairs, spans, strict=True):
        if len(span) != 2 or span[0] >= span[1]:
            raise CoevolveError(f"A gap is [start, end], with the start first, not {pair!r}. Write data.gaps=[[3,5]].")
    for start, end in sorted(spans):
        if merged and start < merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return tuple(merged)


def _is_listing(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | dict)


def observed_parts(gaps: Array, begin: Array, end: Array) -> tuple[Array, Array, Array]:
    """Cut the gaps out of intervals: for each part its interval's number, its begin and its end."""
    stretches = np.append(-np.inf, gaps[:, 1]), np.append(gaps[:, 0], np.inf)
    opens, closes = (np.asarray(ends, like=begin) for ends in stretches)
    first = np.searchsorted(closes, begin, "right")
    which, stretch = expand_ranges(first, np.maximum(np.searchsorted(opens, end), first))
    return which, np.maximum(begin[which], opens[stretch]), np.minimum(end[which], closes[stretch])


def find_silences(time: Array) -> Array:
    """Among sorted times, the rows after which the whole log is silent for far longer than its pace allows.

    A silence must be six times as long as the third longest in the seven of its lengths on either side. So nights and
    weekends, which come again, are not named; nor is the quiet start of a log that grows.
    """
    rows = np.flatnonzero(np.diff(time) > 0)
    waits = time[rows + 1] - time[rows]
    if len(rows) <= 2 * _NEIGHBOURS:
        return rows[:0]
    inner, total = np.arange(_NEIGHBOURS, len(rows) - _NEIGHBOURS), np.append(0, np.cumsum(waits))
    slower_side = np.maximum(
        total[inner] - total[inner - _NEIGHBOURS], total[inner + 1 + _NEIGHBOURS] - total[inner + 1]
    )
    long = inner[waits[inner] > slower_side]
    found = []
    for at in long[np.argsort(-waits[long])[:_CANDIDATES]]:
        low, high = np.searchsorted(total, [total[at] - _FLANK * waits[at], total[at + 1] + _FLANK * waits[at]])
        if waits[at] >= _TIMES_USUAL * np.partition(waits[low:high], -4)[-4]:
            found.append(at)
    return rows[np.sort(np.array(found, int))]
