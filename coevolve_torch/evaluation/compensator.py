"""The integral of a process's intensity up to many times, from the same pieces as the likelihood's masses."""

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.evaluation.reach import slice_values
from coevolve_torch.likelihood.baselines import IdleMass, Spans, by_age, constant_spans, time_grid
from coevolve_torch.likelihood.levels import Levels, on_device
from coevolve_torch.likelihood.masses import split_ranges
from coevolve_torch.likelihood.model import Model
from coevolve_torch.likelihood.pieces import Pieces, term_pieces
from coevolve_torch.likelihood.plan import Plan
from coevolve_torch.likelihood.risk import Risk
from coevolve_torch.likelihood.scan import faded, integrated, previous, scan
from coevolve_torch.likelihood.segments import gather, segment_sum
from coevolve_torch.model.terms import Term
from coevolve_torch.support.arrays import Array

Jumps = list[tuple[Array, Tensor]]  # times, and the steps (n, K) that the weighted signal takes there


@torch.no_grad()
def compensator(model: Model, plan: Plan, process: str, times: Array, users: Array | None = None) -> Array:
    """From the window's start to each of the sorted times, over the plan's sources and the flagged users."""
    risk, result = Risk(plan.trace, process, plan.sources, users), np.zeros(len(times))
    for term in model._terms_of(process) if len(times) else ():
        weights, slots = model._slot_weights(plan, term), plan.slots[term.name]
        if (kernel := model._kernel(term)) is None:
            result += sum(
                _constant(plan, term, spans, weights.cpu().numpy(), times) for spans in constant_spans(risk, slots)
            )
            continue
        decays, shares = kernel.components()
        levels = Levels(decays.double())
        if term.heard_by == "idle":
            result += _idle(IdleMass(plan.index, risk, term, slots, plan.device), levels, weights, times)
        else:
            weights = weights if shares is None else weights * shares
            jumps = [
                j
                for pieces in term_pieces(plan.index, risk, term, slots)
                for j in _jumps(pieces, levels, weights, times[-1])
            ]
            result += _integrate(jumps, levels.decays, times)
    return result


def _jumps(pieces: Pieces, levels: Levels, weights: Tensor, until: float) -> Jumps:
    """A piece raises the intensity as it begins and at each event in it, and lowers it as it ends."""
    streams, device = pieces.streams, weights.device
    middle, high = split_ranges(streams.time, pieces.low, pieces.stop, pieces.begin, pieces.end)
    live = np.flatnonzero(high > pieces.low)
    first, low, middle, high, begin, end = (
        x[live] for x in (pieces.first, pieces.low, middle, high, pieces.begin, pieces.end)
    )
    arrivals, factor = levels.arrivals(streams), weights.new_full((len(live), weights.shape[1]), pieces.sign)
    if pieces.by_event:
        arrivals = arrivals * gather(weights, on_device(pieces.slot, device))
    else:
        factor = factor * gather(weights, on_device(pieces.slot[live], device))
    level = scan(levels.factor(streams), arrivals) if pieces.by_event else levels.level(streams)
    opens, closes = (segment_sum(factor, on_device(edge, device), len(level) + 1) for edge in (middle, high))
    jumps = [(streams.time, (opens - closes).cumsum(0)[:-1] * arrivals)]
    for sign, at, stop in ((1, begin, middle), (-1, end, high)):
        rows = np.flatnonzero((stop > low) & (at < until))
        value = slice_values(level, streams.time, first[rows], low[rows], stop[rows], at[rows], levels.decays)
        jumps.append((at[rows], sign * value * gather(factor, on_device(rows, device))))
    return jumps


def _integrate(jumps: Jumps, decays: Tensor, times: Array) -> Array:
    """Σ step · ∫ exp(-ω τ) dτ from each jump to each later time."""
    device = decays.device
    level, spent = decays.new_zeros(2, len(times), len(decays))
    for at, steps in jumps:
        following = np.minimum(np.searchsorted(times, at), len(times) - 1)
        wait, slot = on_device(np.maximum(times[following] - at, 0), device), on_device(following, device)
        level = level + segment_sum(steps * faded(wait, decays), slot, len(times))
        spent = spent + segment_sum(steps * integrated(wait, decays), slot, len(times))
    gaps = on_device(np.diff(times, prepend=times[0]), device)
    carried = previous(scan(faded(gaps, decays), level)) * integrated(gaps, decays)
    return (spent + carried).sum(1).cumsum(0).cpu().numpy()


def _steps(begin: Array, end: Array, height: Array, grid: Array) -> Array:
    """The sum of the heights of the intervals that cover each cell of a grid that holds their ends."""
    opens, closes = (np.bincount(np.searchsorted(grid, edge), height, len(grid)) for edge in (begin, end))
    return np.cumsum(opens - closes)


def _area(grid: Array, height: Array, times: Array) -> Array:
    return np.interp(times, grid, np.append(0, np.cumsum(height[:-1] * np.diff(grid))))


def _constant(plan: Plan, term: Term, spans: Spans, weights: Array, times: Array) -> Array:
    schedule = term.schedule
    coarse, bins, partners = time_grid(spans, schedule, plan.trace)
    aged = by_age(spans, schedule, plan.trace) if schedule and schedule.ages else None
    parts = aged or [spans] * weights.shape[1]
    grid = np.unique(np.concatenate([coarse, *(edge for part in aged or [spans] for edge in (part.begin, part.end))]))
    cell, height = np.searchsorted(coarse, grid, "right") - 1, np.zeros(len(grid))
    for column, part in enumerate(parts):
        height += _steps(part.begin, part.end, weights[part.slot, column], grid) * (bool(aged) | (bins[cell] == column))
    return spans.sign * _area(grid, height * partners[cell], times)


def _idle(gaps: IdleMass, levels: Levels, weights: Tensor, times: Array) -> Array:
    wait, level = gaps.crossings(levels)
    weight, begin = gather(weights, gaps.slot), np.minimum(gaps.begin + wait.cpu().numpy(), gaps.end)
    start = weight * level[:, None]
    jumps = [(begin, -start), (gaps.end, start * faded(gaps.length - wait, levels.decays))]
    grid = np.unique(np.concatenate([begin, gaps.end, times[:1]]))
    height = _steps(begin, gaps.end, gaps.threshold * weight[:, 0].cpu().numpy(), grid)
    return _area(grid, height, times) + _integrate(jumps, levels.decays, times)
