"""A model with modules set on a trace's past: how long each stretch is, and when a run stops."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from coevolve_torch.models.intensities.model import IntensityModel
from coevolve_torch.models.intensities.offspring import Draw, Emitter, TooManyPoints
from coevolve_torch.simulation.loop import Events
from coevolve_torch.simulation.simulator import Future, Paired, events_of
from coevolve_torch.simulation.stretches.posts import ready_for_posts
from coevolve_torch.simulation.stretches.stretch import (
    EVENT,
    MARGIN,
    Lineage,
    Proposal,
    Solved,
    Stretch,
    carried_on,
    columns_of,
    judge,
)
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError, warn
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.kinds import FOLLOW, KINDS, RETWEET, UNFOLLOW
from coevolve_torch.trace.trace import Trace

# Each pass indexes the whole past, so a stretch should hold a fair share of it. But passes multiply if it is too long.
_SHARE_OF_PAST = 0.2
_EVENTS = (1000, 50_000)  # the fewest and the most to aim for
_CANDIDATES_PER_EVENT = 20  # of the aim. A stretch with more is shortened, which also lowers the highest ratio in it
_MANY_PASSES = 25  # past which the next stretch is shorter
_GROWTH = 4.0  # the most by which a stretch is longer than the one before
_OVERSHOOT = 4  # times the aim, at which a stretch ends early
_FIRST_EVENTS = 100  # of a run's first stretch, before it is known how the model behaves
_TRIAL_CANDIDATES = 20_000  # by which the proposals are first set, at the least a sixteenth of this
_TRIALS = 3
_LEAPS = 6  # stretches cut short by a leap of the rate, with no calm one between them, mean an explosion
_BLANK_GROWTH = 256.0  # of a trial that had no candidate at all
_BYTES_PER_ITEM = 200  # of a pass's plan, for each event or link of the past
_FOREVER = 1e200


class StretchSimulator:
    """As `Simulator`. Its events have no parents, since a module's rate is no sum over earlier events."""

    event_limit = 1_000_000  # lower than the compiled loop's, so that an explosion ends within minutes
    knows_parents = False

    @torch.no_grad()
    def __init__(
        self,
        model: IntensityModel,
        past: Trace,
        length: float,
        newcomers: Any = None,
        cues: Events | None = None,
        gain: Array | None = None,
    ) -> None:
        if newcomers or {"join", "leave"} & set(model.processes):
            raise CoevolveError("Joins and leaves cannot be simulated beside a module. Leave them out of the model.")
        self.model = model if model.device.type == "cpu" and not model.training else copy.deepcopy(model).cpu().eval()
        past = ready_for_posts(past) if model.by_post else past
        self.trace = past
        self.known = len(past.ids)
        self.begin = past.bounds[1]
        self.end = self.begin + length
        self.gain = gain
        self.cues = _as_given(events_of([], 0, 0, 0) if cues is None else cues)
        plan = self.model.plan_aligned(past)
        self.proposals = []
        for process in model.processes:
            emitters = [Emitter(signal) for signal in self.model.sampled_signals(plan, process)]
            bound = self.model.bound(process)
            proposal = Proposal(process, emitters, np.ones(len(emitters)), bound or MARGIN, adapts=bound is None)
            if gain is not None and process == "tweet":
                proposal.gain = gain
                proposal.ceiling *= max(gain.max(), 1)
            if proposal.adapts:
                for trial in range(_TRIALS):
                    points = self._trial(proposal, trial, _TRIAL_CANDIDATES)[1]
                    judge(self.model, plan, proposal, points).adapt(proposal)
            self.proposals.append(proposal)
        self.first_length = self._first_length()

    @property
    def bytes_per_thread(self) -> int:
        return _BYTES_PER_ITEM * (len(self.trace) + len(self.trace.edges))

    def rest(self) -> None:
        """It keeps nothing between runs."""

    def _trial(self, proposal: Proposal, salt: int, most: int) -> tuple[float, Array]:
        """A length in which the past leaves up to so many candidates, and not far fewer if that can be; and those."""
        length = min(self.end - self.begin, self.trace.bounds[1] or 1.0)
        may_grow = True
        while True:
            try:
                points = proposal.draw(self.trace, Draw(self.begin, self.begin + length, len(KINDS) * salt, limit=most))
            except TooManyPoints:
                length /= _GROWTH
                may_grow = False
                continue
            if not may_grow or len(points) * _GROWTH >= most or length > _FOREVER:
                return length, points
            length *= _GROWTH if len(points) else _BLANK_GROWTH

    def _first_length(self) -> float:
        """The past's candidates say little about how a module feeds back, unless its ratio is known to be bounded."""
        is_bounded = not any(proposal.adapts for proposal in self.proposals)
        events = max(_FIRST_EVENTS, min(len(self.trace), _aim(self.trace))) if is_bounded else _FIRST_EVENTS
        wanted = [(each, math.ceil(events * min(each.ceiling, _CANDIDATES_PER_EVENT))) for each in self.proposals]
        return min(self._trial(proposal, _TRIALS, candidates)[0] for proposal, candidates in wanted)

    def runs(self, seed: Sequence[int], count: int, max_events: int, levels: Array) -> Iterator[Future]:
        """Futures in which each kind of event has its intensity multiplied by its entry of `levels`."""
        return (self.run([*seed, run], max_events, levels=levels) for run in range(count))

    def paired_runs(self, seed: Sequence[int], count: int, max_events: int, levels: Array) -> Iterator[Paired]:
        """As `runs`, without the cues and the gain and with them. The two share stretches and candidates."""
        for run in range(count):
            sides = [_Side(self.trace, self.cues[:0], None), _Side(self.trace, self.cues, self.gain)]
            unchanged, changed = self._futures(sides, [*seed, run], max_events, None, None, levels)
            yield Paired(unchanged, changed)

    def run(
        self,
        seed: Any,
        max_events: int,
        max_links: int | None = None,
        progress: Progress | None = None,
        levels: Array | None = None,
    ) -> Future:
        """One future. `progress` counts events, and its callback gets their number and the time since the begin."""
        side = _Side(self.trace, self.cues, self.gain)
        return self._futures([side], seed, max_events, max_links, progress, levels)[0]

    @torch.no_grad()
    def _futures(
        self,
        sides: list["_Side"],
        seed: Any,
        max_events: int,
        max_links: int | None,
        progress: Progress | None,
        levels: Array | None,
    ) -> list[Future]:
        random = np.random.default_rng(seed)
        levels = np.ones(len(KINDS)) if levels is None else levels
        proposals = [replace(each, level=float(levels[KINDS.index(each.process)])) for each in self.proposals]
        run = _Run(self.model, sides, proposals, self.first_length, max_events, max_links)
        while run.reason is None:
            before = sides[0].count
            run.advance(self.end, int(random.integers(1 << 62)))
            if progress is not None:
                progress.advance(sides[0].count, run.now - self.begin, by=sides[0].count - before)
        if run.was_ever_cut and run.reason == "end":
            warn(
                "A module's rate leapt too far above what its candidates are drawn from, so the "
                "simulation may lack some events of that moment. Bound the module's output."
            )
        futures = []
        for side in sides:
            events = side.events[~side.events["given"]]
            until = float(events["time"].max(initial=self.begin)) if run.reason == "silence" else run.now
            future = Future(events_of(*columns_of(events)), until, run.reason, np.empty(0, np.int32))
            futures.append(future._replace(with_posts=side.past) if self.model.by_post else future)
        return futures


class _Side:
    """One future as it grows. `past` takes in each stretch, and so do `events`. `count` leaves out the given ones."""

    def __init__(self, origin: Trace, cues: Array, gain: Array | None) -> None:
        self.origin = origin
        self.past = origin
        self.cues = cues
        self.gain = gain
        self.events = np.empty(0, EVENT)
        self.count = 0
        self.links = len(origin.links_after(len(origin))[0])

    def tallies(self, events: Array) -> tuple[Array, Array]:
        """What the count and the links would be after each of these further events."""
        changes = (events["kind"] == FOLLOW).astype(int) - (events["kind"] == UNFOLLOW)
        return self.count + np.cumsum(~events["given"]), self.links + np.cumsum(changes)

    def take_in(self, model: IntensityModel, events: Array, now: float) -> None:
        if len(events):
            counts, links = self.tallies(events)
            self.count = int(counts[-1])
            self.links = int(links[-1])
        self.past = carried_on(model, self.past, events, now).trace
        self.cues = self.cues[int(events["given"].sum()) :]
        self.events = np.concatenate([self.events, events])


class _Run:
    """One future, or two in step, a stretch at a time. `reason` is set when they must stop."""

    def __init__(
        self,
        model: IntensityModel,
        sides: list[_Side],
        proposals: list[Proposal],
        length: float,
        max_events: int,
        max_links: int | None,
    ) -> None:
        self.model = model
        self.sides = sides
        self.proposals = proposals
        self.length = length  # of the next stretch
        self.max_events = max_events
        self.max_links = np.inf if max_links is None else max_links
        self.now = sides[0].past.bounds[1]
        self.leaps = 0
        self.calm_length = 0.0  # of the stretch in which the leaps began; one as long without any ends them
        self.was_ever_cut = False
        self.reason: str | None = "sparsity" if sides[0].links >= self.max_links else None

    def advance(self, end: float, salt: int) -> None:
        """By one stretch."""
        start = self.now
        stop = min(end, max(start + self.length, np.nextafter(start, np.inf)))
        aim = _aim(self.sides[-1].past)
        solutions = []
        for side in self.sides:
            stretch = self._stretch(side, Draw(start, stop, salt), aim)
            solutions.append(stretch.solve())
        self._take_in(solutions)
        solved = solutions[-1]

        length = (self.now if self.now > start else stop) - start
        candidates = sum(stretch.candidates.values())
        load = max(len(solved.events), candidates / _CANDIDATES_PER_EVENT) / aim
        self.length = length / max(load, 1 / _GROWTH, stretch.passes / _MANY_PASSES)
        for proposal in self.proposals:
            if proposal.process in stretch.judged:
                stretch.judged[proposal.process].before(self.now).adapt(proposal)
        if any(each.was_cut for each in solutions):
            self.was_ever_cut = True
            self.leaps += 1
            self.calm_length = length if self.leaps == 1 else self.calm_length
            self.length = length / _GROWTH**2
        elif len(solved.events) * _GROWTH >= aim or length >= self.calm_length:
            self.leaps = 0
        for reason, is_met in (("end", self.now >= end), ("explosion", self.leaps >= _LEAPS)):
            if self.reason is None and is_met:
                self.reason = reason
        if self.reason is None and self.now > _FOREVER:
            self.reason = "silence"

    def _stretch(self, side: _Side, draw: Draw, aim: int) -> Stretch:
        given = side.cues[side.cues["time"] <= draw.end]
        room = min(_OVERSHOOT * aim, self.max_events - side.count) + len(given)
        for proposal in self.proposals:
            if proposal.process == "tweet":
                proposal.gain = side.gain
        lineage = Lineage(side.origin, side.events["key"].copy()) if len(self.sides) > 1 else None
        return Stretch(self.model, side.past, self.proposals, draw, given, room, lineage)

    def _take_in(self, solutions: list[Solved]) -> None:
        """Their events, as far as all are solved, and up to the first that meets a rule to stop."""
        self.now = min(solved.until for solved in solutions)
        kept = []
        for side, solved in zip(self.sides, solutions, strict=True):
            events = solved.events[solved.events["time"] <= self.now]
            counts, links = side.tallies(events)
            for rule, is_met in (("max_events", counts >= self.max_events), ("sparsity", links >= self.max_links)):
                if is_met[: len(events)].any():
                    events = events[: is_met.argmax() + 1]
                    self.now = float(events["time"][-1])
                    self.reason = rule
            kept.append(events)
        for side, events in zip(self.sides, kept, strict=True):
            side.take_in(self.model, events[events["time"] <= self.now], self.now)


def _aim(past: Trace) -> int:
    """The events that the next stretch should hold."""
    return int(np.clip(_SHARE_OF_PAST * (len(past) + len(past.edges)), *_EVENTS))


def _as_given(cues: Events) -> Array:
    if (cues.kind > RETWEET).any():
        raise CoevolveError(
            "A model with a module cannot add or cut a link unnoticed. Leave add_links and cut_links out of the "
            "scenario, or use the model rich."
        )
    given = np.ones(len(cues.time), EVENT)
    for name in ("time", "kind", "user", "source"):
        given[name] = getattr(cues, name)
    given["key"] = ~np.arange(len(given), dtype=np.uint64)
    given["post"] = -1 - np.arange(len(given))  # each is a post of its own
    return given
