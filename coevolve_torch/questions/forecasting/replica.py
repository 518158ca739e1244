"""A simulated twin of a trace, kept to its pace, so that a comparison shows the shape and not the level."""

from dataclasses import replace

import numpy as np

from coevolve_torch.models.interface import EventModel
from coevolve_torch.questions.forecasting.levels import level_of
from coevolve_torch.simulation.choosing import AnySimulator, simulator_for
from coevolve_torch.simulation.simulate import as_trace
from coevolve_torch.simulation.simulator import Future
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.kinds import JOIN, KINDS
from coevolve_torch.trace.trace import Trace

_STAGES = 30  # more follow the trace's pace more closely, and each costs a simulator of its own
_FEWEST_STAGES = 3  # for a large network, over all of which each stage must go
_LARGE_NETWORK = 250_000  # links, beyond which the stages become fewer
_LINKS_PER_USER = 4  # that cost as much as her weights
_TRIES = 4  # for each stage: more come nearer to its counts, and each costs a run
_PSEUDO_EVENTS = 10  # keeps the level of a rare kind from chasing noise
_DAMPING = 0.4  # the power to which a correction is taken: below 1, as cascades multiply a change
_LEVEL_RANGE = (1e-3, 30)  # a kind that the model cannot match must not push its level without end
_LIMIT_OVER_OBSERVED = 5  # a try with so many times the stage's events has exploded


def paced_replica(model: EventModel, trace: Trace, seed: int = 0) -> Trace:
    """Simulate the observed time in stages. In each, the processes' levels are tuned to the observed counts."""
    trace = model.align(trace)
    start = trace.span[0]
    twin = replace(trace.head(trace.history, (start, start)), awaited=trace.awaited)
    yet_to_join = trace.ids.gather(trace.user[trace.events_of(JOIN)]).to_list()
    levels = np.ones(len(KINDS))
    size = len(trace.edges) + trace.history + _LINKS_PER_USER * len(trace.ids)
    stages = int(np.clip(_STAGES * _LARGE_NETWORK // size, _FEWEST_STAGES, _STAGES))
    simulator = None
    with Progress("Simulating a replica", stages, " stages") as progress:
        for stage, observed in enumerate(_counts_by_stage(trace, stages)):
            newcomers = yet_to_join if "join" in model.processes else None
            simulator = simulator_for(model, twin, trace.observed / stages, newcomers, like=simulator)
            future, levels = _nearest_try(simulator, observed, levels, [seed, stage])
            simulator.rest()
            twin = as_trace(simulator, future)
            yet_to_join = yet_to_join[int(np.sum(future.events.kind == JOIN)) :]
            progress.advance()
            if future.reason != "end":
                break
    return replace(twin, span=(start, twin.span[1]))


def _counts_by_stage(trace: Trace, stages: int) -> list[Array]:
    """For each stage, how many scored events it has of each kind."""
    edges = trace.after_observing(np.linspace(0, trace.observed, stages + 1))
    stops = np.searchsorted(trace.time, edges[1:], "right")
    unscored = len(KINDS)
    of_stages = np.split(np.where(trace.scored, trace.kind, unscored), stops)[:-1]
    return [np.bincount(kinds, minlength=unscored)[:unscored] for kinds in of_stages]


def _nearest_try(simulator: AnySimulator, observed: Array, levels: Array, seed: list[int]) -> tuple[Future, Array]:
    """The run whose counts came nearest to those observed, and the levels as all the tries have tuned them."""
    limit = _LIMIT_OVER_OBSERVED * int((observed + _PSEUDO_EVENTS).sum())
    futures = []
    faults = []
    for attempt in range(_TRIES):
        future = next(simulator.runs([*seed, attempt], 1, limit, levels))
        simulated = np.bincount(future.events.kind, minlength=len(KINDS))
        correction = level_of(observed, simulated, _PSEUDO_EVENTS)
        exploded = future.reason == "max_events"
        futures.append(future)
        faults.append((exploded, np.abs(np.log(correction)).sum()))
        levels = np.clip(levels * correction**_DAMPING, *_LEVEL_RANGE)
    return futures[faults.index(min(faults))], levels
