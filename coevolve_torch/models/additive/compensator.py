"""The integral of a process's intensity: up to many times of the window, or for pairs over a time to come."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import torch

from coevolve_torch.models.additive.model import Model
from coevolve_torch.signals.audiences.constant import Spans, span_lengths
from coevolve_torch.signals.decayed_counts import DecayedCounts
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.risk import Risk
from coevolve_torch.signals.rows import Queries
from coevolve_torch.signals.scan import integrated
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.segments import gather, segment_sum


@torch.no_grad()
def compensator(model: Model, plan: Plan, process: str, times: Array, users: Array | None = None) -> Array:
    """From the window's start to each of the sorted times, over the plan's sources and the flagged users."""
    if not len(gaps := plan.trace.gap_bounds):
        return _through_gaps(model, plan, process, times, users)
    grid = np.union1d(times, gaps)
    steps = np.diff(_through_gaps(model, plan, process, grid, users), prepend=0)
    hidden = np.searchsorted(gaps.ravel(), grid) % 2 == 1
    return np.cumsum(np.where(hidden, 0, steps))[np.searchsorted(grid, times)]


def _through_gaps(model: Model, plan: Plan, process: str, times: Array, users: Array | None) -> Array:
    risk, result = Risk(plan.trace, process, plan.sources, users), np.zeros(len(times))
    for term in model.terms_of(process) if len(times) else ():
        signal = model.weighted(plan, term)
        result += term.audience.running_mass(plan.index, risk, term, signal.slots, signal.heights, signal.decays, times)
    return result


@torch.no_grad()
def expected_events(model: Model, plan: Plan, process: str, pairs: Queries, horizon: float) -> Array:
    """The integral of each pair's intensity over the horizon from its own time, if nothing else happens."""
    trace, device, count = plan.trace, plan.device, len(pairs.user)
    ahead = replace(trace, span=(trace.span[0], trace.span[1] + Fraction(horizon) * trace.unit), gaps=())
    expected = torch.zeros(count, dtype=torch.float64, device=device)
    spans = Spans(1, pairs.user, pairs.user, pairs.time, pairs.time + horizon)
    for term in model.terms_of(process):
        signal, row_plan = model.weighted(plan, term), plan.rows_at(term, pairs)
        if (decays := signal.decays) is None:
            rows = row_plan(None)
            integral = gather(on_device(np.stack(span_lengths(spans, term.schedule, ahead), axis=1), device), rows.row)
        else:
            rows = row_plan(DecayedCounts(decays))
            integral = rows.values() * integrated(decays.new_full((1,), horizon), decays)
        expected += segment_sum((integral * gather(signal.heights, rows.slot)).sum(1), rows.row, count)
    return expected.cpu().numpy()
