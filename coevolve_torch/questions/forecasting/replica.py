"""A simulated twin of a trace, kept to its pace, so that a comparison shows the shape and not the level."""

from dataclasses import replace

import numpy as np

from coevolve_torch.models.additive.model import Model
from coevolve_torch.simulation.simulate import as_trace
from coevolve_torch.simulation.simulator import Simulator
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace

_STAGES, _TRIES, _PSEUDO_EVENTS = 30, 4, 10


def paced_replica(model: Model, trace: Trace, seed: int = 0) -> Trace:
    """Simulate the observed time in stages. In each, the processes' levels are tuned to the observed counts."""
    trace = model.align(trace)
    twin = replace(trace.head(trace.history, (trace.span[0], trace.span[0])), awaited=trace.awaited)
    joining = trace.ids.gather(trace.user[trace.events_of(KINDS.index("join"))]).to_list()
    ends = trace.after_observing(np.linspace(0, trace.observed, _STAGES + 1))
    rows, levels = np.searchsorted(trace.time, ends[1:], "right"), np.ones(len(KINDS))
    for stage, kinds in enumerate(np.split(np.where(trace.scored, trace.kind, len(KINDS)), rows)[:-1]):
        wanted, tries = np.bincount(kinds, minlength=len(KINDS))[: len(KINDS)] + _PSEUDO_EVENTS, []
        simulator = Simulator(model, twin, trace.observed / _STAGES, joining if "join" in model.processes else None)
        for attempt in range(_TRIES):
            future = next(simulator.runs([seed, stage, attempt], 1, 5 * int(wanted.sum()), levels))
            ratio = wanted / (np.bincount(future.events.kind, minlength=len(KINDS)) + _PSEUDO_EVENTS)
            tries.append((future.reason == "max_events", np.abs(np.log(ratio)).sum(), attempt, future))
            levels = np.clip(levels * ratio**0.4, 1e-3, 30)  # damped, as cascades multiply a change
        future = min(tries)[-1]
        twin, joining = as_trace(simulator, future), joining[int(np.sum(future.events.kind == KINDS.index("join"))) :]
        if future.reason != "end":
            break
    return replace(twin, span=(trace.span[0], twin.span[1]))
