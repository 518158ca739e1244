"""Faded counts of a stream of retweets, on both sides of an instant and at many half-lives at once.

Half-lives halve from one to the next, and a `scale` is a place in that grid.
"""

from typing import NamedTuple

import numpy as np

from coevolve_torch.support.arrays import Array, first_at_least
from coevolve_torch.support.compiled import kernel, lean

BEFORE = 0
AFTER = 1
_SQUARINGS = 12  # between fresh powers; each squaring is cheaper than a power, but doubles the rounding error
_NEGLIGIBLE = 1e-30  # smaller fades count as 0, as subnormal numbers are slow


class Streams(NamedTuple):
    """Retweets by stream and then time. `starts` finds a stream's, and `scan` fills `counts`."""

    starts: Array
    time: Array
    ordinal: Array
    counts: Array


@lean
def fill(values: Array, value: float) -> None:
    for place in range(values.size):
        values.flat[place] = value


@lean
def _fade(lag: float, half_lives: Array, out: Array) -> None:
    """2^(−lag / half-life) at each scale. Squaring one gives the next."""
    value = 1.0
    for scale in range(len(half_lives)):
        value = np.exp2(-lag / half_lives[scale]) if scale % _SQUARINGS == 0 else value * value
        value = value if value > _NEGLIGIBLE else 0.0
        out[scale] = value


@kernel
def scan(time: Array, starts: Array, half_lives: Array, counts: Array, fade: Array) -> None:
    """Fill `counts`, of shape (retweets, 2, scales), with a stream's faded count up to each retweet, and from it on.

    `fade` is scratch, of shape (scales,).
    """
    for stream in range(len(starts) - 1):
        start = starts[stream]
        stop = starts[stream + 1]
        fill(counts[start:stop], 1.0)
        for place in range(start + 1, stop):
            _fade(time[place] - time[place - 1], half_lives, fade)
            for scale in range(len(fade)):
                counts[place, BEFORE, scale] += fade[scale] * counts[place - 1, BEFORE, scale]
                counts[place - 1, AFTER, scale] = fade[scale]  # kept there for the way back
        for place in range(stop - 2, start - 1, -1):
            for scale in range(len(fade)):
                counts[place, AFTER, scale] = 1 + counts[place, AFTER, scale] * counts[place + 1, AFTER, scale]


@lean
def listen(
    streams: Streams,
    stream: int,
    now: float,
    ordinal: int,
    half_lives: Array,
    sign: float,
    into: Array,
    fade: Array,
    lags: Array,
) -> tuple[int, int]:
    """Add `sign` times a stream's faded counts around an instant to `into`, of shape (2, scales).

    `lags`, of shape (2,), gets the time to the nearest retweet on each side, and `fade` is scratch. Returns how many of
    the stream's retweets are not tied with the instant, and how many are.
    """
    start = streams.starts[stream]
    stop = streams.starts[stream + 1]
    first_tied = first_at_least(streams.ordinal, start, stop, ordinal)
    first_later = first_at_least(streams.ordinal, first_tied, stop, ordinal + 1)
    for side, nearest in ((BEFORE, first_tied - 1), (AFTER, first_later)):
        if start <= nearest < stop:
            lags[side] = abs(now - streams.time[nearest])
            _fade(lags[side], half_lives, fade)
            for scale in range(len(half_lives)):
                into[side, scale] += sign * fade[scale] * streams.counts[nearest, side, scale]
        else:
            lags[side] = np.inf
    tied = first_later - first_tied
    return stop - start - tied, tied
