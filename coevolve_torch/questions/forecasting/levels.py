"""The present level of each process: its recent events, over those that the model expected."""

from fractions import Fraction

import numpy as np

from coevolve_torch.models.additive.compensator import compensator
from coevolve_torch.models.additive.model import Model
from coevolve_torch.signals.plan import Plan
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import check_choice
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace

_DISCOUNT, _PSEUDO_EVENTS = 0.55, 10.0  # for each period; a level starts at 1, with the weight of this many events
_BINS, _SHORTEST_MEMORY = 1000, 0.01  # the second is a share of the window


def is_calibrated(model: Model, calibrate: bool | str) -> bool:
    check_choice("calibrate", calibrate, ("auto", True, False))
    return model.fitted if calibrate == "auto" else bool(calibrate)


def past_periods(trace: Trace, length: float, count: int, end: float | None = None) -> Array:
    """The starts of the latest periods before `end` that lie in the window and touch no gap, earliest first."""
    starts, end = list[float](), trace.bounds[1] if end is None else end
    while len(starts) < count and length > 0 and (begin := end - length) >= trace.bounds[0] - 1e-9 * length:
        touched = trace.gap_bounds[(trace.gap_bounds[:, 0] < end) & (trace.gap_bounds[:, 1] > begin)]
        if len(touched):
            end = float(touched[-1, 0])
        else:
            starts.append(end := max(begin, trace.bounds[0]))
    return np.array(starts[::-1])


def checked_periods(trace: Trace, horizon: float, count: int) -> tuple[float, Array]:
    """The length and the starts of the periods on which to try a forecast. The window's first is left as history."""
    stretches = np.diff(trace.stretches)
    length = min(horizon, trace.observed / 4, float(stretches.max()))
    return length, past_periods(trace, length, count + 1)[1:]


def until(trace: Trace, time: float) -> Trace:
    """The trace as it was known at a time on the scale of `time`."""
    end = max(trace.origin + Fraction(time) * trace.unit, trace.span[0])
    return trace.head(int(np.searchsorted(trace.time, time, "right")), (trace.span[0], end))


def levels_at(model: Model, plan: Plan, times: Array, period: float) -> Array:
    """Shape (times, kinds of event). Each uses only what came before its time."""
    trace, levels = plan.trace, np.ones((len(times), len(KINDS)))
    if trace.observed <= 0:
        return levels
    even = trace.after_observing(np.linspace(0, trace.observed, _BINS + 1))
    grid = np.union1d(even[1:], times)
    age = trace.observed_between(grid[None], times[:, None]) / max(period, _SHORTEST_MEMORY * trace.observed)
    weight = (grid <= times[:, None]) * _DISCOUNT ** np.maximum(age, 0)
    for process in model.processes:
        kind = KINDS.index(process)
        observed = np.diff(np.searchsorted(trace.time[trace.events_of(kind)], grid, "right"), prepend=0)
        expected = np.diff(compensator(model, plan, process, grid), prepend=0).clip(0)
        levels[:, kind] = (weight @ observed + _PSEUDO_EVENTS) / (weight @ expected + _PSEUDO_EVENTS)
    return levels
