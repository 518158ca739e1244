"""A model as flat arrays for the event loop: one channel for each exponential or bin of each term."""

from collections.abc import Collection
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from coevolve_torch.models.interface import EventModel, WeightedSignal
from coevolve_torch.signals.audiences.audience import ANYONE, Offspring
from coevolve_torch.signals.fading.schedules import Schedule
from coevolve_torch.simulation.alias import alias_table
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.memory import release_after
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace

SIDES = ("shared", "user", "source")
SHARED, OF_USER, OF_SOURCE = range(len(SIDES))

# Candidates are drawn at `share` times an owner's bound, and thinned to the true weight if that can be lower.
CHANNEL = np.dtype(
    [
        ("decay", "f8"),  # 0 for a constant
        ("share", "f8"),
        ("total", "f8"),  # of all owners' bounds
        ("threshold", "f8"),  # the activity below which a user is idle
        ("from_age", "f8"),  # it acts on users from this long after their join
        ("to_age", "f8"),
        ("process", "i8"),  # the kind of its offspring
        ("side", "i8"),  # whose weight applies, as a position in SIDES
        ("bounds", "i8"),  # where its part of `Channels.bounds` starts
        ("alias", "i8"),  # likewise, or -1 if no owner is drawn among all users
        ("sums", "i8"),  # its column of the graph's sums, or -1 if followers are drawn evenly
        ("weights", "i8"),  # where its weights start, or -1 if the bounds are the weights
        ("owned", "i8"),  # how many slots come before those of connections
        ("keys", "i8"),  # where its connections' keys start
        ("keys_end", "i8"),
        ("by_path", "i8"),  # whether a connection is a path, and not a pair
        ("timed", "i8"),  # whether an owner's weight changes with her features
        ("calendar", "i8"),  # where its segments of time start
        ("calendar_end", "i8"),  # 0 if it acts at all times
        ("bin", "i8"),  # the calendar's bin in which it acts; for idleness, its column of activity
        *((name, "i8") for name in Offspring._fields),
    ]
)
Fields = dict[str, Any]  # some of a channel's; those that are never given are 0


class Channels(NamedTuple):
    """`rows` (channels,) has a CHANNEL for each, which points into the flat arrays that all share.

    `listeners[kind]` lists the channels that an event of that kind excites, then -1. `calendar` has the time at which
    each segment starts, and `bins` its bin. `epoch_since` has the times at which features change, grouped by owner at
    `epoch_offsets`.
    """

    rows: Array
    listeners: Array
    bounds: Array
    alias: Array
    weights: Array
    keys: Array
    calendar: Array
    bins: Array
    epoch_offsets: Array
    epoch_since: Array


class Wiring(NamedTuple):
    """A model's channels on some users, without a calendar, so that they serve futures from any time.

    `summed` (users, columns) are the bounds to add up along follower lists. `scheduled` has each schedule with the
    rows of its channels.
    """

    channels: Channels
    summed: Array
    scheduled: list[tuple[Schedule, slice]]

    def between(self, trace: Trace, begin: float, end: float) -> Channels:
        """With the calendar of that time."""
        rows = self.channels.rows.copy()
        calendar = _Flat(np.empty(0))
        all_bins = _Flat(np.empty(0, np.int64))
        for schedule, own in self.scheduled:
            if schedule.period and not np.isfinite(end):
                raise CoevolveError("A model with a rhythm needs a calendar. Give the simulation an end.")
            starts, bins = schedule.segments(trace, begin, end)
            all_bins.add(bins)
            rows["calendar"][own] = calendar.add(starts)
            rows["calendar_end"][own] = calendar.size
        return self.channels._replace(rows=rows, calendar=calendar.whole(), bins=all_bins.whole())


@torch.no_grad()
def build_wiring(model: EventModel, trace: Trace, gain: Array | None = None) -> Wiring:
    """`gain` scales users' tweets."""
    size = len(trace) + len(trace.edges)
    release_after(size)  # the weights are about to be copied
    builder = _Builder(len(trace.ids))
    signals = model.signals(trace)[::-1]
    while signals:  # so that each one's weights are freed once they are used
        builder.add(signals.pop(), gain)
    wiring = builder.finish()
    release_after(size)
    return wiring


class _Flat:
    """A flat array, gathered in parts."""

    def __init__(self, empty: Array) -> None:
        self.parts = [empty]
        self.size = 0

    def add(self, values: Array) -> int:
        """Returns where the values start."""
        start = self.size
        self.parts.append(values)
        self.size += len(values)
        return start

    def whole(self) -> Array:
        """It takes the parts away as it goes, so that nothing is held twice."""
        whole = np.empty((self.size, *self.parts[0].shape[1:]), self.parts[0].dtype)
        end = self.size
        while self.parts:
            part = self.parts.pop()
            whole[end - len(part) : end] = part
            end -= len(part)
        return whole


class _Builder:
    """Gathers the channels, a signal at a time."""

    def __init__(self, users: int) -> None:
        self.users = users
        self.rows: list[Fields] = []
        self.heard_kinds: list[Collection[int]] = []  # for each channel
        self.summed: list[Array] = []
        self.bounds = _Flat(np.empty(0))
        self.alias = _Flat(np.empty((0, 2)))
        self.weights = _Flat(np.empty(0))
        self.keys = _Flat(np.empty(0, np.int64))
        self.scheduled: list[tuple[Schedule, slice]] = []
        self.epoch_offsets: Array = np.empty(0, np.int64)
        self.epoch_since: Array = np.empty(0)

    def add(self, signal: WeightedSignal, gain: Array | None) -> None:
        term = signal.covariate
        slots = signal.slots
        table = signal.weights.cpu().numpy()
        if not np.isfinite(table).all():
            raise CoevolveError(f"The weights of {term.name} are not finite. Check its features, or fit again.")
        side = slots.side
        owners = on_host(slots.owners)
        if gain is not None and term.process == "tweet":
            if side == "shared":
                owners = np.arange(slots.users)
            side = "user"
            table = table * gain[owners, None]
        if slots.timeline is not None:
            self.epoch_offsets = on_host(slots.timeline.offsets).astype(np.int64)
            self.epoch_since = on_host(slots.timeline.since)

        offspring = signal.offspring
        timed = slots.timeline is not None
        keys_start = self.keys.add(on_host(slots.keys))
        of_signal = {
            **offspring._asdict(),
            "share": 1.0,
            "to_age": np.inf,
            "process": KINDS.index(term.process),
            "side": SIDES.index(side),
            "owned": slots.owned,
            "by_path": slots.by_path,
            "timed": timed,
            "keys": keys_start,
            "keys_end": self.keys.size,
        }
        first_row = len(self.rows)
        for weights, variants in zip(np.ascontiguousarray(table.T), _variants(signal), strict=True):
            if not weights.any():
                continue
            bounds = weights
            weights_start = -1
            if len(slots.keys) or timed:  # an owner has several weights, and the largest bounds them
                bounds = np.zeros(slots.users)
                np.maximum.at(bounds, owners, weights)
                weights_start = self.weights.add(weights)
            of_column = {"weights": weights_start, **self._add_bounds(bounds, side, offspring, weights_start >= 0)}
            for variant in variants:
                self.rows.append(of_signal | of_column | variant)
                self.heard_kinds.append(() if offspring.spontaneous else term.kinds)
        if signal.decays is None and term.schedule is not None and not term.schedule.ages:
            self.scheduled.append((term.schedule, slice(first_row, len(self.rows))))

    def _add_bounds(self, bounds: Array, side: str, offspring: Offspring, is_thinned: bool) -> Fields:
        """Keep what it takes to draw an owner in proportion to her bound, and the bounds if they are looked up."""
        fields = {"total": bounds.sum(), "alias": -1, "sums": -1}
        is_drawn = True
        if offspring.to_followers and side == "user":
            fields["sums"] = len(self.summed)
            self.summed.append(bounds[:, None])
        elif side != "shared" and getattr(offspring, side) == ANYONE:
            fields["alias"] = self.alias.add(alias_table(bounds))
        else:
            is_drawn = False
        if is_thinned or offspring.spontaneous or not is_drawn:
            fields["bounds"] = self.bounds.add(bounds)
        return fields

    def finish(self) -> Wiring:
        names = CHANNEL.names or ()
        rows = np.array([tuple(row.get(name, 0) for name in names) for row in self.rows], CHANNEL)
        idle = np.flatnonzero(rows["shortfall"])
        rows["bin"][idle] = np.arange(len(idle))

        listeners = np.full((len(KINDS), len(rows) + 1), -1)
        for kind in range(len(KINDS)):
            excited = [channel for channel, heard in enumerate(self.heard_kinds) if kind in heard]
            listeners[kind, : len(excited)] = excited

        channels = Channels(
            rows=rows,
            listeners=listeners,
            bounds=self.bounds.whole(),
            alias=self.alias.whole(),
            weights=self.weights.whole(),
            keys=self.keys.whole(),
            calendar=np.empty(0),
            bins=np.empty(0, np.int64),
            epoch_offsets=self.epoch_offsets,
            epoch_since=self.epoch_since,
        )
        no_columns = np.empty((self.users, 0))
        return Wiring(channels, np.hstack([no_columns, *self.summed]), self.scheduled)


def _variants(signal: WeightedSignal) -> list[list[Fields]]:
    """For each column of weights, what sets its channels apart."""
    term = signal.covariate
    if signal.decays is not None:
        decays = signal.decays.tolist()
        if signal.shares is None:
            return [[{"decay": decay, "threshold": term.threshold}] for decay in decays]
        mixture = zip(decays, signal.shares.tolist(), strict=True)
        return [[{"decay": decay, "share": share} for decay, share in mixture]]

    schedule = term.schedule
    if schedule is None:
        return [[{}]]
    if schedule.ages:
        ages = (0.0, *schedule.ages, np.inf)
        return [[{"from_age": younger, "to_age": older}] for younger, older in pairwise(ages)]
    return [[{"bin": column}] for column in range(len(schedule.labels()))]
