"""For each follow or retweet: what her followees said of the source around it, and what chance would have them say.

A retweet of the event's source is *near* if the event's user follows its poster at the event's instant. Her own
retweets, and those tied with the event, are left out, so that before and after are treated alike.
"""

from typing import NamedTuple

import numpy as np

from coevolve_torch.questions.influence.streams import (
    BEFORE,
    Streams,
    around,
    fade_of,
    fill,
    lag_to,
    listen,
    next_fade,
    scan,
    squared,
)
from coevolve_torch.support.arrays import Array, first_at_least, group_by, pair_key, search_ranges
from coevolve_torch.support.compiled import kernel, lean
from coevolve_torch.support.progress import Progress
from coevolve_torch.support.threads import in_threads
from coevolve_torch.trace.kinds import RETWEET
from coevolve_torch.trace.links import Spells, holds_at
from coevolve_torch.trace.trace import Trace

VOICES = 3  # followees told apart on each side of an event; more than that seldom speak at once
_CHUNK = 50_000  # events to a thread's task; smaller ones share out better, but scan a split source twice
_PACED_SCALES = 11  # people come and go slowly, so pace is measured at the longest half-lives only
_PACE_PRIOR = 0.1  # retweets added above and below, which keep a quiet followee's pace near 1
_SEARCH_COST = 4  # a search for one poster among her spells costs about as much as walking this many

_LONGEST_PARTS = 8  # the trace is this many of the longest half-life, to leave room on both sides of an event
_FEWEST_SCALES = 4  # the test needs two longer half-lives and one shorter beside the one that it tries
_MOST_SCALES = 30  # memory and time grow with each
_LAGS_SAMPLED = 20_000  # events; enough for a low quantile of their lags
_SHORT_LAG_QUANTILE = 0.005  # not the minimum, which one chance pair would set
_SCALES_PAST_SHORT_LAG = 3  # so that the short lags are inside the grid, and not at its edge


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
        """Shape (rows, 2). It is 1 at the half-lives that are too short for pace to be measured."""
        if scale < self.pace.shape[2]:
            return self.pace[:, :, scale]
        return np.ones((len(self.event), 2), np.float32)


class Retweets(NamedTuple):
    """The trace's retweets by source and then time; `offsets` finds a source's."""

    offsets: Array
    poster: Array
    time: Array
    ordinal: Array


class _Events(NamedTuple):
    """The events asked about, in order of source and then of user. `row` is each one's in the result."""

    row: Array
    event: Array
    user: Array
    source: Array
    time: Array
    ordinal: Array


class _Paces(NamedTuple):
    """Retweets of any source: as a stream for each poster, and as one stream."""

    of_poster: Streams
    of_everyone: Streams


class _Room(NamedTuple):
    """Scratch for one source at a time, as compiled code allocates nothing. Sums have shape (2, scales)."""

    stream_of: Array  # each user's stream among the source's posters, or -1
    posters: Array  # each stream's user
    followed: Array  # the streams of the posters whom an event's user follows
    by_poster: Streams
    all_starts: Array  # with `all_counts`, the source's retweets as one stream
    all_counts: Array
    near: Array  # sums over her followees' retweets of the source
    said: Array  # over anyone's but her own
    all_busy: Array  # over all retweets of any source, and for each of them
    pace: Array
    fade: Array


def retweets_by_source(trace: Trace) -> Retweets:
    rows = np.flatnonzero(trace.kind == RETWEET)
    order, offsets = group_by(trace.source[rows], len(trace.ids))
    rows = rows[order]
    return Retweets(offsets, trace.user[rows], trace.time[rows], trace.ordinal[rows])


def half_life_grid(trace: Trace, retweets: Retweets, events: Array) -> Array:
    """Halving from an eighth of the trace's length to below the shortest lags that it has."""
    longest = float(trace.observed_between(trace.time[:1], trace.time[-1:])[0]) / _LONGEST_PARTS
    sample = events[:: len(events) // _LAGS_SAMPLED + 1]
    lags = _nearest_lags(trace, retweets, sample)
    if not len(lags):
        return (longest or 1.0) / 2.0 ** np.arange(_FEWEST_SCALES)
    short_lag = np.quantile(lags, _SHORT_LAG_QUANTILE, method="lower")
    scales = np.log2(longest / short_lag) + _SCALES_PAST_SHORT_LAG
    return longest / 2.0 ** np.arange(int(np.clip(scales, _FEWEST_SCALES, _MOST_SCALES)))


def _nearest_lags(trace: Trace, retweets: Retweets, events: Array) -> Array:
    """The times from each event to the retweets of its source just before and just after it, where above 0."""
    start = retweets.offsets[trace.source[events]]
    stop = retweets.offsets[trace.source[events] + 1]
    earlier = search_ranges(retweets.ordinal, start, stop, trace.ordinal[events]) - 1
    later = search_ranges(retweets.ordinal, start, stop, trace.ordinal[events] + 1)
    has_earlier = earlier >= start
    has_later = later < stop
    since = trace.time[events[has_earlier]] - retweets.time[earlier[has_earlier]]
    until = retweets.time[later[has_later]] - trace.time[events[has_later]]
    lags = np.concatenate([since, until])
    return lags[lags > 0]


def find_exposures(trace: Trace, retweets: Retweets, events: Array, half_lives: Array) -> Exposures:
    """`half_lives` must halve at each step. The rows come in order of source."""
    by_source, _ = group_by(trace.source[events], len(trace.ids))
    events = events[by_source]
    spells = trace.spells
    paces = _paces(trace, half_lives[:_PACED_SCALES])

    def of_chunk(chunk: Array) -> Exposures:
        # One user's events hear the same followees, whose streams are then still in the cache.
        row = np.argsort(pair_key(trace.source[chunk], trace.user[chunk]), kind="stable")
        event = chunk[row]
        asked = _Events(row, event, trace.user[event], trace.source[event], trace.time[event], trace.ordinal[event])
        sizes = retweets.offsets[asked.source + 1] - retweets.offsets[asked.source]
        room = _room(int(sizes.max(initial=0)), len(trace.ids), len(half_lives))
        found = _blank_exposures(chunk, len(half_lives))
        _expose(asked, retweets, spells, half_lives, paces, room, found)
        progress.advance(by=len(chunk))
        return found.take(found.event >= 0)

    with Progress("Finding what followees said", len(events), " events") as progress:
        parts = in_threads(of_chunk, np.array_split(events, len(events) // _CHUNK + 1))
    return Exposures(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _paces(trace: Trace, half_lives: Array) -> _Paces:
    rows = np.flatnonzero(trace.kind == RETWEET)
    order, poster_starts = group_by(trace.user[rows], len(trace.ids))
    ordinal = trace.ordinal

    def scanned(grouping: tuple[Array, Array]) -> Streams:
        starts, members = grouping
        time = trace.time[members]
        counts = np.empty((len(time), 2, len(half_lives)), np.float32)
        scan(time, starts, half_lives, counts, np.empty(len(half_lives)))
        return Streams(starts, time, ordinal[members], counts)

    by_poster = (poster_starts, rows[order])
    as_one = (np.array([0, len(rows)]), rows)
    return _Paces(*in_threads(scanned, [by_poster, as_one]))


def _blank_exposures(events: Array, scales: int) -> Exposures:
    rows = len(events)
    return Exposures(
        event=np.full_like(events, -1),
        near=np.zeros((rows, 2, scales), np.float32),
        expected=np.zeros((rows, 2, scales), np.float32),
        near_share=np.empty(rows),
        retweets=np.empty(rows),
        pace=np.zeros((rows, 2, min(scales, _PACED_SCALES)), np.float32),
        voices=np.full((rows, 2, VOICES), np.inf),
        tied=np.empty(rows),
        tied_expected=np.empty(rows),
    )


def _room(retweets: int, users: int, scales: int) -> _Room:
    """Room for a source with up to that many retweets."""
    paced_scales = min(scales, _PACED_SCALES)
    by_poster = Streams(
        starts=np.empty(retweets + 2, np.int64),
        time=np.empty(retweets),
        ordinal=np.empty(retweets, np.int32),
        counts=np.empty((retweets, 2, scales)),
    )
    return _Room(
        stream_of=np.full(users, -1, np.int32),
        posters=np.empty(retweets, np.int32),
        followed=np.empty(retweets, np.int32),
        by_poster=by_poster,
        all_starts=np.zeros(2, np.int64),
        all_counts=np.empty((retweets, 2, scales)),
        near=np.empty((2, scales)),
        said=np.empty((2, scales)),
        pace=np.empty((2, paced_scales)),
        all_busy=np.empty((2, paced_scales)),
        fade=np.empty(scales),
    )


@kernel
def _expose(
    asked: _Events, retweets: Retweets, spells: Spells, half_lives: Array, paces: _Paces, room: _Room, found: Exposures
) -> None:
    """Fill the row of `found` of each usable event, a source at a time."""
    first = np.int64(0)  # a plain 0 is a type of its own to numba, for which callees would compile again
    while first < len(asked.event):
        source = asked.source[first]
        last = first_at_least(asked.source, first, len(asked.event), source + 1)
        start = retweets.offsets[source]
        stop = retweets.offsets[source + 1]

        room.all_starts[1] = stop - start
        as_one = Streams(room.all_starts, retweets.time[start:stop], retweets.ordinal[start:stop], room.all_counts)
        scan(as_one.time, as_one.starts, half_lives, as_one.counts, room.fade)

        posters = room.posters[: _split_by_poster(retweets.poster[start:stop], as_one, room)]
        by_poster = room.by_poster
        scan(by_poster.time, by_poster.starts[: len(posters) + 1], half_lives, by_poster.counts, room.fade)

        for place in range(first, last):
            count = _find_followed(spells, asked.user[place], asked.ordinal[place], posters, room)
            if count:
                _fill_row(found, asked.row[place], asked, place, room.followed[:count], as_one, half_lives, paces, room)

        for poster in posters:
            room.stream_of[poster] = -1
        first = last


@lean
def _split_by_poster(poster: Array, as_one: Streams, room: _Room) -> int:
    """Number one source's posters in `stream_of`, and sort its retweets into their streams. Returns how many."""
    starts = room.by_poster.starts
    starts[0] = 0
    starts[1] = 0
    count = 0
    for user in poster:  # each stream's size is counted two places on
        if room.stream_of[user] < 0:
            room.stream_of[user] = count
            room.posters[count] = user
            starts[count + 2] = 0
            count += 1
        starts[room.stream_of[user] + 2] += 1
    for stream in range(count):  # so that summing leaves its start one place on, to serve as its cursor
        starts[stream + 2] += starts[stream + 1]
    for place in range(len(poster)):  # and each cursor ends at the next stream's start
        cursor = room.stream_of[poster[place]] + 1
        room.by_poster.time[starts[cursor]] = as_one.time[place]
        room.by_poster.ordinal[starts[cursor]] = as_one.ordinal[place]
        starts[cursor] += 1
    return count


@lean
def _holds(spells: Spells, spell: int, ordinal: int) -> bool:
    return holds_at(spells.opened[spell], spells.closed[spell], ordinal)


@lean
def _find_followed(spells: Spells, user: int, ordinal: int, posters: Array, room: _Room) -> int:
    """List the streams of the posters whom she follows, by a walk over the shorter list. Returns how many."""
    start = spells.offsets[user]
    stop = spells.offsets[user + 1]
    count = 0
    if stop - start <= _SEARCH_COST * len(posters):
        for spell in range(start, stop):
            its_stream = room.stream_of[spells.source[spell]]
            if its_stream >= 0 and _holds(spells, spell, ordinal):
                room.followed[count] = its_stream
                count += 1
        return count
    for stream in range(len(posters)):
        spell = first_at_least(spells.source, start, stop, posters[stream])
        while spell < stop and spells.source[spell] == posters[stream]:
            if _holds(spells, spell, ordinal):
                room.followed[count] = stream
                count += 1
            spell += 1
    return count


@lean
def _fill_row(
    found: Exposures,
    row: int,
    asked: _Events,
    place: int,
    followed: Array,
    as_one: Streams,
    half_lives: Array,
    paces: _Paces,
    room: _Room,
) -> None:
    """Fill that `row` for the event at `place`, whose user follows the posters of the streams in `followed`."""
    now = asked.time[place]
    ordinal = asked.ordinal[place]
    slow = half_lives[:_PACED_SCALES]
    only = np.int32(0)  # of the type of every other stream's number, so that `listen` compiles once for each

    fill(room.all_busy, 0.0)
    all_posted, _ = listen(paces.of_everyone, only, now, ordinal, slow, 1.0, room.all_busy)
    for side in range(2):
        for scale in range(len(slow)):
            room.all_busy[side, scale] /= max(all_posted, 1)
    near_untied, near_tied = _hear_followees(
        followed, now, ordinal, half_lives, paces.of_poster, room, found.voices[row]
    )

    fill(room.said, 0.0)
    said_untied, said_tied = listen(as_one, only, now, ordinal, half_lives, 1.0, room.said)
    own_stream = room.stream_of[asked.user[place]]
    if own_stream >= 0:
        untied, tied = listen(room.by_poster, own_stream, now, ordinal, half_lives, -1.0, room.said)
        said_untied -= untied
        said_tied -= tied

    near_share = near_untied / max(said_untied, 1)
    for side in range(2):
        for scale in range(len(slow)):
            found.pace[row, side, scale] = room.pace[side, scale] / max(near_untied, 1)
        for scale in range(len(half_lives)):
            found.near[row, side, scale] = room.near[side, scale]
            found.expected[row, side, scale] = near_share * max(room.said[side, scale], room.near[side, scale])
    found.event[row] = asked.event[place]
    found.near_share[row] = near_share
    found.retweets[row] = said_untied
    found.tied[row] = near_tied
    found.tied_expected[row] = (near_untied + near_tied) / (said_untied + said_tied) * said_tied


@kernel
def _hear_followees(
    followed: Array, now: float, ordinal: int, half_lives: Array, of_any: Streams, room: _Room, voices: Array
) -> tuple[int, int]:
    """Fill `near` and `pace` of the room, and `voices`. Returns how many near retweets are not tied, and how many are.

    A heavy user follows hundreds who retweet a celebrity, so most of the time of a long log is spent here.
    """
    of_this = room.by_poster
    near = room.near
    pace = room.pace
    usual = room.all_busy
    fill(near, 0.0)
    fill(pace, 0.0)
    near_untied = near_tied = 0
    for stream in followed:
        before, after, untied, tied = around(of_this, stream, ordinal)
        any_before, any_after, posted, _ = around(of_any, room.posters[stream], ordinal)
        near_untied += untied
        near_tied += tied
        for side in range(2):
            place = before if side == BEFORE else after
            any_place = any_before if side == BEFORE else any_after
            lag = lag_to(of_this, place, now)
            _keep_smallest(voices[side], lag)
            fade = fade_of(lag, half_lives[0])
            any_fade = fade_of(lag_to(of_any, any_place, now), half_lives[0])
            counts = of_this.counts[max(place, 0), side]  # with no such retweet, the fade is 0
            any_counts = of_any.counts[max(any_place, 0), side]
            slower = fade
            for scale in range(pace.shape[1]):
                said = fade * counts[scale]
                near[side, scale] += said
                of_others = max(any_fade * any_counts[scale] - said, 0.0)
                as_usual = (posted - untied) * usual[side, scale]
                pace[side, scale] += untied * (of_others + _PACE_PRIOR) / (as_usual + _PACE_PRIOR)
                slower = fade
                fade = squared(fade)
                any_fade = squared(any_fade)
            for scale in range(pace.shape[1], len(half_lives)):
                if slower == 0:
                    break
                slower = next_fade(lag, half_lives, scale, slower)
                near[side, scale] += slower * counts[scale]
    return near_untied, near_tied


@lean
def _keep_smallest(smallest: Array, value: float) -> None:
    """Insert the value into the sorted array, whose largest drops out."""
    if value >= smallest[-1]:
        return
    for place in range(len(smallest)):
        held = smallest[place]
        smallest[place] = min(held, value)
        value = max(held, value)
