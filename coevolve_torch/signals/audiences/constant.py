"""No event is heard: the signal is 1, in one bin of a schedule if there is one."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.audiences.audience import Audience, Covariate, Mass, Offspring, RowPlan
from coevolve_torch.signals.integrals.running import covering_heights, running_area
from coevolve_torch.signals.risk import Intervals, Risk
from coevolve_torch.signals.rows import FixedRows, Queries
from coevolve_torch.signals.schedules import Schedule
from coevolve_torch.signals.streams import Index
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array, distinct, rows_where
from coevolve_torch.support.devices import on_device
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace


class Constant(Audience):
    processes, offspring, is_sparse, is_constant = KINDS, Offspring(spontaneous=True), False, True

    def rows(
        self, index: Index, covariate: Covariate, slots: WeightIndex, queries: Queries, device: torch.device
    ) -> RowPlan:
        schedule = covariate.schedule
        column = None if schedule is None else schedule.column_at(index.trace, queries.user, queries.time)
        return FixedRows(slots, queries, device, column)

    def mass(self, index: Index, risk: Risk, covariate: Covariate, slots: WeightIndex, device: torch.device) -> Mass:
        net = gross = np.zeros(())
        for spans in constant_spans(risk, slots):
            lengths = span_lengths(spans, covariate.schedule, risk.trace)
            mass = np.stack([np.bincount(spans.slot, length, len(slots)) for length in lengths], axis=1)
            net, gross = net + spans.sign * mass, gross + mass
        # All that is left of a user who follows everyone is rounding.
        fixed = on_device(np.where(net > 1e-13 * gross, net, 0.0), device)
        return lambda _: fixed

    def running_mass(
        self,
        index: Index,
        risk: Risk,
        covariate: Covariate,
        slots: WeightIndex,
        weights: Tensor,
        decays: Tensor | None,
        times: Array,
    ) -> Array:
        heights = weights.cpu().numpy()
        parts = [_running(index.trace, covariate.schedule, s, heights, times) for s in constant_spans(risk, slots)]
        return sum(parts[1:], parts[0])


class Spans(NamedTuple):
    """Intervals at risk. `partners`, if given, are the (begin, end) of the users that each is paired with."""

    sign: int
    user: Array
    slot: Array
    begin: Array
    end: Array
    partners: tuple[Array, Array] | None = None


def constant_spans(risk: Risk, slots: WeightIndex) -> list[Spans]:
    def spans(sign: int, intervals: Intervals, own: bool) -> Spans:
        which, slot, begin, end = slots.split(slots.owner(intervals.user, intervals.source), *intervals[2:])
        user, source = intervals.user[which], intervals.source[which]
        return Spans(sign, user, slots.override(slot, user, source, None) if own else slot, begin, end)

    if not risk.is_dense:
        return [spans(1, risk.listed(), True)]
    side, other = ("source", "user") if slots.side == "source" else ("user", "source")
    owner, partner = (rows_where(risk.begin < risk.end[name]) for name in (side, other))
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
    marks = np.asarray(np.concatenate([trace.bounds, trace.gap_bounds.ravel(), starts]), like=spans.begin)
    grid = distinct(np.clip(np.concatenate([marks, *map(distinct, sides)]), *trace.bounds))
    count: Array = np.ones(len(grid), like=grid)
    if sides:
        count = np.searchsorted(sides[0], grid, "right") - np.searchsorted(sides[1], grid, "right")
    return grid, np.asarray(bins, like=grid)[np.searchsorted(starts, grid, "right") - 1], count


def span_lengths(spans: Spans, schedule: Schedule | None, trace: Trace) -> list[Array]:
    """The time that each span spends in each bin, times its number of partners."""
    if schedule is not None and schedule.ages:
        return [trace.observed_between(part.begin, part.end) for part in by_age(spans, schedule, trace)]
    if schedule is None and spans.partners is None:
        return [trace.observed_between(spans.begin, spans.end)]
    grid, bins, count = time_grid(spans, schedule, trace)
    lengths, observed = [], trace.observed_between(grid[:-1], grid[1:])
    for column in range(len(schedule.labels()) if schedule else 1):
        running = np.append(0, np.cumsum((count * (bins == column))[:-1] * observed))
        lengths.append(np.interp(spans.end, grid, running) - np.interp(spans.begin, grid, running))
    return lengths


def _running(trace: Trace, schedule: Schedule | None, spans: Spans, weights: Array, times: Array) -> Array:
    coarse, bins, partners = time_grid(spans, schedule, trace)
    aged = by_age(spans, schedule, trace) if schedule and schedule.ages else None
    parts = aged or [spans] * weights.shape[1]
    grid = np.unique(np.concatenate([coarse, *(edge for part in aged or [spans] for edge in (part.begin, part.end))]))
    cell, height = np.searchsorted(coarse, grid, "right") - 1, np.zeros(len(grid))
    for column, part in enumerate(parts):
        height += covering_heights(part.begin, part.end, weights[part.slot, column], grid) * (
            bool(aged) | (bins[cell] == column)
        )
    return spans.sign * running_area(grid, height * partners[cell], times)
