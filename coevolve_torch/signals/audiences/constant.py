"""No event is heard: the signal is 1, in one bin of a schedule if there is one."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.signals.audiences.audience import Audience, Covariate, Mass, Offspring, RowPlan
from coevolve_torch.signals.fading.schedules import Schedule
from coevolve_torch.signals.integrals.observed import observed_lengths
from coevolve_torch.signals.integrals.running import covering_heights, running_area
from coevolve_torch.signals.queries import Queries
from coevolve_torch.signals.risk import Intervals, Risk
from coevolve_torch.signals.rows import FixedRows
from coevolve_torch.signals.streams import Index
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.indexing import distinct, interpolate, offsets_of, search, sort, take
from coevolve_torch.support.segments import segment_sum
from coevolve_torch.trace.kinds import KINDS, other_end
from coevolve_torch.trace.trace import Trace

_ROUNDING = 1e-13  # relative to the sum of a mass's parts; it is all that is left of a user who follows everyone


class Constant(Audience):
    processes = KINDS
    offspring = Offspring(spontaneous=True)
    is_sparse = False
    is_constant = True

    def rows(
        self, index: Index, covariate: Covariate, slots: WeightIndex, queries: Queries, device: torch.device
    ) -> RowPlan:
        column = None if covariate.schedule is None else covariate.schedule.column_at(index, queries)
        return FixedRows(slots, queries, device, column)

    def mass(self, risk: Risk, covariate: Covariate, slots: WeightIndex, device: torch.device) -> Mass:
        net = gross = risk.begin.new_zeros(())
        for spans in _spans_at_risk(risk, slots):
            lengths = span_lengths(spans, covariate.schedule, risk.index.trace, risk.index.columns.presence.begin)
            mass = segment_sum(lengths, spans.slot, len(slots))
            net = net + spans.sign * mass
            gross = gross + mass
        fixed = torch.where(net > _ROUNDING * gross, net, 0.0).to(device)
        return lambda _: fixed

    def running_mass(
        self,
        risk: Risk,
        covariate: Covariate,
        slots: WeightIndex,
        weights: Tensor,
        decays: Tensor | None,
        times: Tensor,
    ) -> Tensor:
        parts = [
            _running(risk.index, covariate.schedule, spans, weights, times) for spans in _spans_at_risk(risk, slots)
        ]
        return sum(parts[1:], parts[0])


class Spans(NamedTuple):
    """Intervals at risk. `partners`, if given, are the (begin, end) of the users that each is paired with."""

    sign: int
    user: Tensor
    slot: Tensor
    begin: Tensor
    end: Tensor
    partners: tuple[Tensor, Tensor] | None = None


class _Grid(NamedTuple):
    """The times at which the schedule's bin or the number of partners changes; that bin and number after each."""

    time: Tensor
    bin: Tensor
    partners: Tensor


def _spans_at_risk(risk: Risk, slots: WeightIndex) -> list[Spans]:
    """Signed spans that add up to each slot's time at risk."""

    def spans(sign: int, intervals: Intervals, own_weights: bool = False) -> Spans:
        pieces = slots.split(slots.owner(intervals.user, intervals.source), intervals.begin, intervals.end)
        user = pieces.of(intervals.user)
        slot = slots.override(pieces.slot, user, pieces.of(intervals.source), None) if own_weights else pieces.slot
        return Spans(sign, user, slot, pieces.begin, pieces.end)

    if not risk.is_dense:
        return [spans(1, risk.listed(), own_weights=True)]
    side = "source" if slots.side == "source" else "user"
    owner = risk.ever(side)
    partner = risk.ever(other_end(side))
    stays = Intervals(owner, owner, take(risk.begin, owner), take(risk.end[side], owner))
    partners = take(risk.begin, partner), take(risk.end[other_end(side)], partner)
    parts = [spans(1, stays)._replace(partners=partners)]
    parts += [spans(-1, intervals) for intervals in risk.blocked()]
    if len(slots.keys):
        connected = risk.of_pairs(*slots.pairs)
        parts += [spans(1, connected, own_weights=True), spans(-1, connected)]
    return parts


def _by_age(spans: Spans, schedule: Schedule, join_times: Tensor) -> list[Spans]:
    """The part of the spans in each bin of account age."""
    joined = take(join_times, spans.user)
    birthdays = [(joined + age).clamp(spans.begin, spans.end) for age in schedule.ages]
    return [spans._replace(begin=begin, end=end) for begin, end in pairwise([spans.begin, *birthdays, spans.end])]


def _time_grid(spans: Spans, schedule: Schedule | None, trace: Trace) -> _Grid:
    device = spans.begin.device
    starts = np.array([-np.inf])
    bins = np.zeros(1, np.int64)
    if schedule is not None and not schedule.ages:
        starts, bins = schedule.segments(trace, *trace.bounds)
    marks = on_device(np.concatenate([trace.bounds, trace.gap_bounds.ravel(), starts]), device)
    partner_times = [sort(times) for times in spans.partners or ()]
    time = distinct(torch.cat([marks, *map(distinct, partner_times)]).clamp(*trace.bounds))
    partners = torch.ones_like(time)
    if partner_times:
        arrived, departed = (search(times, time, "right") for times in partner_times)
        partners = (arrived - departed).double()
    segment = search(on_device(starts, device), time, "right") - 1
    return _Grid(time, take(on_device(bins, device), segment), partners)


def span_lengths(spans: Spans, schedule: Schedule | None, trace: Trace, join_times: Tensor) -> Tensor:
    """The observed time that each span spends in each bin, times its number of partners; shape (spans, bins)."""
    if schedule is not None and schedule.ages:
        parts = _by_age(spans, schedule, join_times)
        return torch.stack([observed_lengths(trace, part.begin, part.end) for part in parts], 1)
    if schedule is None and spans.partners is None:
        return observed_lengths(trace, spans.begin, spans.end)[:, None]
    grid = _time_grid(spans, schedule, trace)
    observed = observed_lengths(trace, grid.time[:-1], grid.time[1:])
    lengths = []
    for column in range(len(schedule.labels()) if schedule else 1):
        pairs = grid.partners * (grid.bin == column)
        so_far = offsets_of(pairs[:-1] * observed)
        lengths.append(interpolate(spans.end, grid.time, so_far) - interpolate(spans.begin, grid.time, so_far))
    return torch.stack(lengths, 1)


def _running(index: Index, schedule: Schedule | None, spans: Spans, weights: Tensor, times: Tensor) -> Tensor:
    coarse = _time_grid(spans, schedule, index.trace)
    is_by_age = schedule is not None and bool(schedule.ages)
    parts = _by_age(spans, schedule, index.columns.presence.begin) if schedule and is_by_age else [spans]
    grid = distinct(torch.cat([coarse.time, *(part.begin for part in parts), *(part.end for part in parts)]))
    cell = search(coarse.time, grid, "right") - 1
    height = torch.zeros_like(grid)
    for column, column_weights in enumerate(weights.T):
        part = parts[column] if is_by_age else spans
        covering = covering_heights(part.begin, part.end, take(column_weights, part.slot), grid)
        height += covering if is_by_age else covering * (take(coarse.bin, cell) == column)
    return spans.sign * running_area(grid, height * take(coarse.partners, cell), times)
