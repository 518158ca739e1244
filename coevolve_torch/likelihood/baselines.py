"""Masses of the signals that are not decayed counts: constants, with or without a schedule, and idleness."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.data.trace import Trace
from coevolve_torch.likelihood.hearing import streams_of
from coevolve_torch.likelihood.levels import Levels, on_device
from coevolve_torch.likelihood.risk import Intervals, Risk
from coevolve_torch.likelihood.scan import faded, integrated
from coevolve_torch.likelihood.segments import gather, segment_sum
from coevolve_torch.likelihood.streams import Index
from coevolve_torch.model.schedules import Schedule
from coevolve_torch.model.slots import Slots
from coevolve_torch.model.terms import Term
from coevolve_torch.support.arrays import Array, expand_ranges, search_ranges


class Spans(NamedTuple):
    """Intervals at risk. `partners`, if given, are the (begin, end) of the users that each is paired with."""

    sign: int
    user: Array
    slot: Array
    begin: Array
    end: Array
    partners: tuple[Array, Array] | None = None


def constant_spans(risk: Risk, slots: Slots) -> list[Spans]:
    def spans(sign: int, intervals: Intervals, own: bool) -> Spans:
        which, slot, begin, end = slots.split(slots.owner(intervals.user, intervals.source), *intervals[2:])
        user, source = intervals.user[which], intervals.source[which]
        return Spans(sign, user, slots.override(slot, user, source, None) if own else slot, begin, end)

    if not risk.is_dense:
        return [spans(1, risk.listed(), True)]
    side, other = ("source", "user") if slots.side == "source" else ("user", "source")
    owner, partner = (np.flatnonzero(risk.begin < risk.end[name]).astype(np.int32) for name in (side, other))
    total = spans(1, Intervals(owner, owner, risk.begin[owner], risk.end[side][owner]), False)
    parts = [total._replace(partners=(risk.begin[partner], risk.end[other][partner]))]
    parts += [spans(-1, intervals, False) for intervals in risk.blocked()]
    if len(slots.keys):
        connected = risk.of_pairs(*slots.pairs)
        parts += [spans(1, connected, True), spans(-1, connected, False)]
    return parts


def by_age(spans: Spans, schedule: Schedule, trace: Trace) -> list[Spans]:
    """The part of the spans in each bin of account age."""
    joined = trace.presence.begin[spans.user]
    edges = [spans.begin, *(np.clip(joined + age, spans.begin, spans.end) for age in schedule.ages), spans.end]
    return [spans._replace(begin=edges[column], end=edges[column + 1]) for column in range(len(edges) - 1)]


def time_grid(spans: Spans, schedule: Schedule | None, trace: Trace) -> tuple[Array, Array, Array]:
    """Times at which the schedule's bin or the number of partners changes; that bin and number after each."""
    starts, bins = np.array([-np.inf]), np.zeros(1, np.int64)
    if schedule is not None and not schedule.ages:
        starts, bins = schedule.segments(trace, *trace.bounds)
    sides = [np.sort(times) for times in spans.partners or ()]
    grid = np.unique(np.clip(np.concatenate([trace.bounds, starts, *sides]), *trace.bounds))
    count: Array = np.ones(len(grid))
    if sides:
        count = np.searchsorted(sides[0], grid, "right") - np.searchsorted(sides[1], grid, "right")
    return grid, bins[np.searchsorted(starts, grid, "right") - 1], count


def span_lengths(spans: Spans, schedule: Schedule | None, trace: Trace) -> list[Array]:
    """The time that each span spends in each bin, times its number of partners."""
    if schedule is not None and schedule.ages:
        return [part.end - part.begin for part in by_age(spans, schedule, trace)]
    if schedule is None and spans.partners is None:
        return [spans.end - spans.begin]
    grid, bins, count = time_grid(spans, schedule, trace)
    lengths = []
    for column in range(len(schedule.labels()) if schedule else 1):
        running = np.concatenate([[0], np.cumsum((count * (bins == column))[:-1] * np.diff(grid))])
        lengths.append(np.interp(spans.end, grid, running) - np.interp(spans.begin, grid, running))
    return lengths


def constant_mass(risk: Risk, term: Term, slots: Slots) -> Array:
    """Shape (slots, bins)."""
    net = gross = np.zeros(())
    for spans in constant_spans(risk, slots):
        lengths = span_lengths(spans, term.schedule, risk.trace)
        mass = np.stack([np.bincount(spans.slot, length, len(slots)) for length in lengths], axis=1)
        net, gross = net + spans.sign * mass, gross + mass
    return np.where(net > 1e-13 * gross, net, 0.0)  # all that is left of a user who follows everyone is rounding


class IdleMass:
    """∫ max(0, h - activity), over the gaps between each user's posts. Activity only falls within a gap."""

    def __init__(self, index: Index, risk: Risk, term: Term, slots: Slots, device: torch.device) -> None:
        self.streams, self.threshold, self.size = streams_of(index, term), term.threshold, len(slots)
        user, _, begin, end = risk.listed()
        which, slot, begin, end = slots.split(slots.owner(user, user), begin, end)
        first, stop = self.streams.offsets[user[which]], self.streams.offsets[user[which] + 1]
        low, high = (search_ranges(self.streams.time, first, stop, bound) for bound in (begin, end))
        span, following = expand_ranges(low, high + 1)
        times = np.append(self.streams.time, 0.0)
        self.begin = np.where(following > low[span], times[following - 1], begin[span])
        self.end = np.where(following < high[span], times[following], end[span])
        posted = following > first[span]
        # Place 0 of the padded levels stands for no post at all.
        columns = (following * posted, (self.begin - times[following - 1]) * posted, self.end - self.begin, slot[span])
        self.place, self.elapsed, self.length, self.slot = (on_device(column, device) for column in columns)

    def crossings(self, levels: Levels) -> tuple[Tensor, Tensor]:
        """For each gap, the wait until activity is below the threshold, and its value then; shapes (gaps,)."""
        level = torch.nn.functional.pad(levels.level(self.streams), (0, 0, 1, 0))
        start = (gather(level, self.place) * faded(self.elapsed, levels.decays))[:, 0]
        wait = (start / self.threshold).clamp(min=1).log() / levels.decays
        return torch.minimum(wait, self.length), start.clamp(max=self.threshold)

    def __call__(self, levels: Levels) -> Tensor:
        wait, level = self.crossings(levels)
        idle = self.length - wait
        mass = self.threshold * idle[:, None] - level[:, None] * integrated(idle, levels.decays)
        return segment_sum(mass, self.slot, self.size).clamp(min=0)
