"""What all calibration rests on: the periods just past, and a level, which is what came over what was expected."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch

from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.models.interface import EventModel
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.budget import budget
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.errors import check_choice
from coevolve_torch.support.memory import release_after
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace

_FEWEST_PERIODS = 4  # a long horizon is tried on shorter periods, so that the window holds this many
_DISCOUNT = 0.55  # for each period: lower follows a change of pace sooner, and is noisier
PSEUDO_EVENTS = 10.0  # holds a rare process near the model's own rate
_SHORTEST_MEMORY = 0.01  # of the observed time: a tiny horizon must not leave a level with no events to go by
_BINS = 1000  # ten to the shortest memory, so that the discount is smooth


def is_calibrated(model: EventModel, calibrate: bool | str) -> bool:
    """The switch `calibrate`. "auto" corrects fitted weights, and takes given ones at their word."""
    check_choice("calibrate", calibrate, ("auto", True, False))
    return model.fitted if calibrate == "auto" else bool(calibrate)


def level_of(observed: Array | float, expected: Array | float, pseudo_events: float) -> Array:
    """Observed over expected, drawn toward 1 as if so many more events had come just as expected."""
    if np.isinf(pseudo_events):
        return np.ones(np.shape(observed))
    return np.divide(observed + pseudo_events, expected + pseudo_events)


def period_weights(count: int, discount: float) -> Array:
    """A weight for each period, earliest first. The latest has 1, and each other `discount` times the next one's."""
    return discount ** np.arange(count)[::-1]


class Periods(NamedTuple):
    """Stretches of one length, earliest first. Each holds its end, and not its start."""

    length: float
    starts: Array

    def counts(self, times: Array) -> Array:
        """How many of these sorted times lie in each period."""
        return np.searchsorted(times, self.starts + self.length, "right") - np.searchsorted(times, self.starts, "right")


def past_periods(trace: Trace, length: float, count: int, end: float) -> Periods:
    """The latest periods before `end` that lie in the window and touch no gap, at most `count` of them."""
    opening = trace.bounds[0]
    gap_starts, gap_ends = trace.gap_bounds.T
    starts: list[float] = []
    while len(starts) < count and length > 0:
        start = end - length
        if start < opening - 1e-9 * length:
            break
        touched = gap_starts[(gap_starts < end) & (gap_ends > start)]
        if len(touched):
            end = float(touched[-1])
        else:
            end = max(start, opening)
            starts.append(end)
    return Periods(length, np.array(starts[::-1]))


def checked_periods(trace: Trace, horizon: float, count: int) -> Periods:
    """The periods on which to try a forecast of this horizon. The earliest that would do is left as history."""
    longest_stretch = float(np.diff(trace.stretches).max())
    length = min(horizon, trace.observed / _FEWEST_PERIODS, longest_stretch)
    periods = past_periods(trace, length, count + 1, trace.bounds[1])
    return Periods(length, periods.starts[1:])


def until(trace: Trace, time: float) -> Trace:
    """The trace as it was known at a time on the scale of `time`."""
    start = trace.span[0]
    end = max(trace.origin + Fraction(time) * trace.unit, start)
    events = int(np.searchsorted(trace.time, time, "right"))
    return trace.head(events, (start, end))


@torch.no_grad()
def levels_at(model: EventModel, plan: Plan | Shards, times: Array, period: float, only: str | None = None) -> Array:
    """Each process's level, or `only` one's, from what came before each time. Shape (times, kinds of event).

    No term is negative, so slow signals keep rising while a community cools, and a fitted model expects too much.
    Cascades that are nearly critical multiply that excess, so it is taken out before they are simulated.
    """
    trace = plan.trace
    levels = np.ones((len(times), len(KINDS)))
    if trace.observed <= 0:
        return levels
    even_edges = trace.after_observing(np.linspace(0, trace.observed, _BINS + 1))
    bin_ends = np.union1d(even_edges[1:], times)
    weight = event_weights(trace, bin_ends, times[:, None], period)  # (times, bins)
    processes = model.processes if only is None else [only]
    compensators = np.zeros((len(processes), len(bin_ends)))
    for part in plan.plans() if isinstance(plan, Shards) else [plan]:
        compensators += [on_host(model.compensator(part, process, bin_ends)) for process in processes]
    for process, compensator in zip(processes, compensators, strict=True):
        kind = KINDS.index(process)
        event_times = trace.time[trace.events_of(kind)]
        observed = np.diff(np.searchsorted(event_times, bin_ends, "right"), prepend=0)
        expected = np.diff(compensator, prepend=0).clip(0)
        levels[:, kind] = level_of(weight @ observed, weight @ expected, PSEUDO_EVENTS)
    return levels


def levels_of_trace(model: EventModel, trace: Trace, times: Array, period: float) -> Array:
    """As `levels_at`, a few sources at a time if the budget of memory asks for it. It leaves nothing in memory."""
    with Progress("Finding the present levels"):
        levels = levels_at(model, Shards(model, trace, budget(), alone=True), times, period)
    release_after(len(trace))
    return levels


def event_weights(trace: Trace, times: Array, now: Array | float, period: float) -> Array:
    """What an event at each of the times counts for in the level of `now`."""
    memory = max(period, _SHORTEST_MEMORY * trace.observed)
    age = trace.observed_between(times, np.asarray(now)) / memory
    return np.where(times <= now, _DISCOUNT ** np.maximum(age, 0), 0)
