"""For each follow or retweet: what her followees said of the source around it, and what chance would have them say.

A retweet of the event's source is *near* if the event's user follows its poster at the event's instant. Her own
retweets, and those tied with the event, are left out, so that before and after are treated alike.
"""

from typing import NamedTuple

import numpy as np

from coevolve_torch.support.arrays import Array, first_at_least, group_by, search_ranges
from coevolve_torch.support.compiled import in_threads, kernel, lean
from coevolve_torch.trace.kinds import RETWEET
from coevolve_torch.trace.links import Spells
from coevolve_torch.trace.trace import Trace

BEFORE, AFTER = 0, 1
VOICES = 3
_MAX_HALF_LIVES, _CHUNK = 30, 50_000
_PACED, _PACE_PRIOR = 11, 0.1  # people come and go slowly, so pace is measured at the longest half-lives only
Streams = tuple[Array, Array, Array, Array]  # where each stream starts; its times and ordinals; and `_scan` of them


class Exposures(NamedTuple):
    """A row for each usable event, which is one with a near retweet at any time.

    `near` has shape (rows, 2, half-lives): Σ 2^(−lag / half-life) over the near retweets before it, and after it.
    `expected` is that sum over all the source's retweets, times `near_share`, the near ones' share of those
    `retweets`. `pace` says how much more than usual those followees were retweeting other sources, on each side.
    `voices`, of shape (rows, 2, VOICES), has the lags of the followees who spoke closest to the event.
    `tied` is the number of near retweets at the event's own instant, and `tied_expected` what chance would give.
    """

    event: Array
    near: Array
    expected: Array
    near_share: Array
    retweets: Array
    pace: Array
    voices: Array
    tied: Array
    tied_expected: Array

    def take(self, rows: Array | slice) -> "Exposures":
        return Exposures(*(column[rows] for column in self))

    def pace_at(self, scale: int) -> Array:
        return self.pace[:, :, scale] if scale < self.pace.shape[2] else np.ones((len(self.event), 2), np.float32)


class Retweets(NamedTuple):
    """The trace's retweets by source and then time; `offsets` finds a source's."""

    offsets: Array
    poster: Array
    time: Array
    ordinal: Array


def retweets_by_source(trace: Trace) -> Retweets:
    rows = np.flatnonzero(trace.kind == RETWEET)
    order, offsets = group_by(trace.source[rows], len(trace.ids))
    rows = rows[order]
    return Retweets(offsets, trace.user[rows], trace.time[rows], trace.ordinal[rows])


def half_life_grid(trace: Trace, retweets: Retweets, events: Array) -> Array:
    """Halving from an eighth of the trace's length to below the shortest lags that it has."""
    sample = events[:: len(events) // 20_000 + 1]
    low, high = retweets.offsets[trace.source[sample]], retweets.offsets[trace.source[sample] + 1]
    earlier = search_ranges(retweets.ordinal, low, high, trace.ordinal[sample]) - 1
    later = search_ranges(retweets.ordinal, low, high, trace.ordinal[sample] + 1)
    lags = np.concatenate(
        [
            trace.time[sample[earlier >= low]] - retweets.time[earlier[earlier >= low]],
            retweets.time[later[later < high]] - trace.time[sample[later < high]],
        ]
    )
    longest = float(trace.observed_between(trace.time[:1], trace.time[-1:])[0]) / 8
    if not (lags > 0).any():
        return np.full(4, longest or 1.0) / 2 ** np.arange(4)
    count = np.log2(longest / np.quantile(lags[lags > 0], 0.005, method="lower")) + 3
    return longest / 2.0 ** np.arange(int(np.clip(count, 4, _MAX_HALF_LIVES)))


def find_exposures(trace: Trace, retweets: Retweets, events: Array, half_lives: Array) -> Exposures:
    """`half_lives` must halve at each step. The rows come in order of source."""
    events = events[group_by(trace.source[events], len(trace.ids))[0]]
    spells, time, ordinal = trace.spells, trace.time, trace.ordinal
    rows = np.flatnonzero(trace.kind == RETWEET)
    order, starts = group_by(trace.user[rows], len(trace.ids))

    def paced(grouped: tuple[Array, Array]) -> Streams:
        starts, times = grouped[0], time[grouped[1]]
        counts = np.empty((len(times), 2, len(half_lives[:_PACED])), np.float32)
        _scan(times, starts, half_lives[:_PACED], counts, np.empty(counts.shape[2]))
        return starts, times, ordinal[grouped[1]], counts

    of_posters, of_all = in_threads(paced, [(starts, rows[order]), (np.array([0, len(rows)]), rows)])

    def of_chunk(rows: Array) -> tuple[Array, ...]:
        asked, size, scales = (
            (rows, trace.user[rows], trace.source[rows], time[rows], ordinal[rows]),
            len(rows),
            len(half_lives),
        )
        near, expected, pace = (np.zeros((size, 2, n), np.float32) for n in (scales, scales, min(scales, _PACED)))
        shares, totals, ties, chance_ties = np.empty((4, size))
        found = Exposures(
            np.empty_like(rows),
            near,
            expected,
            shares,
            totals,
            pace,
            np.full((size, 2, VOICES), np.inf),
            ties,
            chance_ties,
        )
        most = int((retweets.offsets[asked[2] + 1] - retweets.offsets[asked[2]]).max(initial=0))
        kept = _expose(
            *asked, retweets, spells, half_lives, of_posters, of_all, _room(most, len(trace.ids), scales), found
        )
        return found.take(slice(kept))

    chunks = np.array_split(events, len(events) // _CHUNK + 1)
    return Exposures(*(np.concatenate(column) for column in zip(*in_threads(of_chunk, chunks), strict=True)))


@lean
def _fade(lag: float, half_lives: Array, out: Array) -> None:
    """2^(−lag / half-life). Squaring gives the next; a fresh power now and then keeps rounding from growing."""
    value = 1.0
    for scale in range(len(half_lives)):
        value = np.exp2(-lag / half_lives[scale]) if scale % 12 == 0 else value * value
        value = value if value > 1e-30 else 0.0  # subnormal numbers are slow
        out[scale] = value


@kernel
def _scan(time: Array, starts: Array, half_lives: Array, counts: Array, fade: Array) -> None:
    """Fill `counts` with the faded count of a stream up to each retweet, and from it on."""
    for stream in range(len(starts) - 1):
        _fill(counts[starts[stream] : starts[stream + 1]], 1.0)
        for place in range(starts[stream] + 1, starts[stream + 1]):
            _fade(time[place] - time[place - 1], half_lives, fade)
            for scale in range(len(fade)):
                counts[place, BEFORE, scale] += fade[scale] * counts[place - 1, BEFORE, scale]
                counts[place - 1, AFTER, scale] = fade[scale]
        for place in range(starts[stream + 1] - 2, starts[stream] - 1, -1):
            for scale in range(len(fade)):
                counts[place, AFTER, scale] = 1 + counts[place, AFTER, scale] * counts[place + 1, AFTER, scale]


@lean
def _listen(
    streams: Streams,
    stream: int,
    now: float,
    ordinal: int,
    half_lives: Array,
    sign: float,
    into: Array,
    scratch: Array,
    lags: Array,
) -> tuple[int, int]:
    """Add a stream's sums around an instant, and note its nearest `lags`. Returns its untied and tied retweets."""
    starts, times, ordinals, counts = streams
    low, high = starts[stream], starts[stream + 1]
    first_tied = first_at_least(ordinals, low, high, ordinal)
    first_later = first_at_least(ordinals, first_tied, high, ordinal + 1)
    for side, place in ((BEFORE, first_tied - 1), (AFTER, first_later)):
        lags[side] = abs(now - times[place]) if low <= place < high else np.inf
        if low <= place < high:
            _fade(lags[side], half_lives, scratch)
            for scale in range(len(half_lives)):
                into[side, scale] += sign * scratch[scale] * counts[place, side, scale]
    return high - low - (first_later - first_tied), first_later - first_tied


@lean
def _followed_posters(spells: Spells, user: int, ordinal: int, posters: Array, stream_of: Array, found: Array) -> int:
    """The streams of the posters whom she follows, by a walk over the shorter of the two lists."""
    low, high, count = spells.offsets[user], spells.offsets[user + 1], 0
    if high - low <= 4 * len(posters):
        for spell in range(low, high):
            if stream_of[spells.source[spell]] >= 0 and spells.opened[spell] <= ordinal <= spells.closed[spell]:
                found[count], count = stream_of[spells.source[spell]], count + 1
        return count
    for stream in range(len(posters)):
        spell = first_at_least(spells.source, low, high, posters[stream])
        while spell < high and spells.source[spell] == posters[stream]:
            if spells.opened[spell] <= ordinal <= spells.closed[spell]:
                found[count], count = stream, count + 1
            spell += 1
    return count


@lean
def _keep_smallest(smallest: Array, value: float) -> None:
    for place in range(len(smallest)):
        other = smallest[place]
        smallest[place], value = min(other, value), max(other, value)


@lean
def _fill(values: Array, value: float) -> None:
    for place in range(values.size):
        values.flat[place] = value


class _Room(NamedTuple):
    """Scratch for one source at a time: its retweets as one stream, and as a stream for each poster."""

    stream_of: Array
    posters: Array
    followed: Array
    whole: Array
    all_counts: Array
    each: Streams
    sums: Array
    paces: Array
    scratch: Array
    lags: Array


def _room(retweets: int, users: int, scales: int) -> _Room:
    posters, followed, ordinals = np.empty((3, retweets), np.int32)
    each = np.empty(retweets + 2, np.int64), np.empty(retweets), ordinals, np.empty((retweets, 2, scales))
    sums, paces = np.empty((3, 2, scales)), np.empty((2, 2, min(scales, _PACED)))
    stream_of, whole = np.full(users, -1, np.int32), np.zeros(2, np.int64)
    return _Room(
        stream_of, posters, followed, whole, np.empty_like(each[3]), each, sums, paces, np.empty(scales), np.empty(2)
    )


@lean
def _by_poster(poster: Array, times: Array, ordinals: Array, room: _Room) -> int:
    """Number one source's posters in `stream_of`, and sort its retweets into their streams. Returns how many."""
    count, (starts, sorted_times, sorted_ordinals, _) = 0, room.each
    starts[0] = starts[1] = 0
    for one in poster:
        if room.stream_of[one] < 0:
            room.stream_of[one], room.posters[count], starts[count + 2], count = count, one, 0, count + 1
        starts[room.stream_of[one] + 2] += 1
    for stream in range(count):
        starts[stream + 2] += starts[stream + 1]
    for place in range(len(poster)):  # which leaves each cursor at the next stream's start
        cursor = room.stream_of[poster[place]] + 1
        sorted_times[starts[cursor]], sorted_ordinals[starts[cursor]] = times[place], ordinals[place]
        starts[cursor] += 1
    return count


@kernel
def _expose(
    event: Array,
    user: Array,
    source: Array,
    time: Array,
    ordinal: Array,
    retweets: Retweets,
    spells: Spells,
    grid: Array,
    of_posters: Streams,
    of_all: Streams,
    room: _Room,
    found: Exposures,
) -> int:
    """Returns how many rows of `found` it filled."""
    usable, near, expected, shares, totals, pace, voices, ties, chance_ties = found
    stream_of, followed, each, scratch, lags = room.stream_of, room.followed, room.each, room.scratch, room.lags
    heard, said, hers, busy, usual = room.sums[0], room.sums[1], room.sums[2], room.paces[0], room.paces[1]
    size, scales, slow, first, kept = len(event), len(grid), grid[:_PACED], np.int64(0), 0
    only = np.int32(0)  # of the type of every other stream's number, so that `_listen` compiles once for each
    while first < size:
        last = first_at_least(source, first, size, source[first] + 1)
        low, high = retweets.offsets[source[first]], retweets.offsets[source[first] + 1]
        times, ordinals, room.whole[1] = retweets.time[low:high], retweets.ordinal[low:high], high - low
        posters = room.posters[: _by_poster(retweets.poster[low:high], times, ordinals, room)]
        everyone = (room.whole, times, ordinals, room.all_counts)
        _scan(times, room.whole, grid, room.all_counts, scratch)
        _scan(each[1], each[0][: len(posters) + 1], grid, each[3], scratch)
        for row in range(first, last):
            count = _followed_posters(spells, user[row], ordinal[row], posters, stream_of, followed)
            if not count:
                continue
            _fill(heard, 0.0)
            _fill(said, 0.0)
            _fill(usual, 0.0)
            near_count = near_tied = 0
            overall = max(_listen(of_all, only, time[row], ordinal[row], slow, 1.0, usual, scratch, lags)[0], 1)
            for stream in followed[:count]:
                _fill(busy, 0.0)
                posted = _listen(of_posters, posters[stream], time[row], ordinal[row], slow, 1.0, busy, scratch, lags)[
                    0
                ]
                _fill(hers, 0.0)
                untied, tied = _listen(each, stream, time[row], ordinal[row], grid, 1.0, hers, scratch, lags)
                near_count, near_tied = near_count + untied, near_tied + tied
                for side in range(2):
                    _keep_smallest(voices[kept, side], lags[side])
                    for scale in range(scales):
                        heard[side, scale] += hers[side, scale]
                    for scale in range(len(slow)):
                        others = max(busy[side, scale] - hers[side, scale], 0.0)
                        as_usual = (posted - untied) * usual[side, scale] / overall
                        pace[kept, side, scale] += untied * (others + _PACE_PRIOR) / (as_usual + _PACE_PRIOR)
            total, total_tied = _listen(everyone, only, time[row], ordinal[row], grid, 1.0, said, scratch, lags)
            own = stream_of[user[row]]
            if own >= 0:
                untied, tied = _listen(each, own, time[row], ordinal[row], grid, -1.0, said, scratch, lags)
                total, total_tied = total - untied, total_tied - tied
            share = near_count / max(total, 1)
            for side in range(2):
                for scale in range(len(slow)):
                    pace[kept, side, scale] /= max(near_count, 1)
                for scale in range(scales):
                    near[kept, side, scale] = heard[side, scale]
                    expected[kept, side, scale] = share * max(said[side, scale], heard[side, scale])
            usable[kept], shares[kept], totals[kept] = event[row], share, total
            ties[kept], chance_ties[kept] = near_tied, (near_count + near_tied) / (total + total_tied) * total_tied
            kept += 1
        for poster in posters:
            stream_of[poster] = -1
        first = last
    return kept
