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
from coevolve_torch.simulation.simulator import Future, events_of
from coevolve_torch.simulation.stretches.stretch import EVENT, MARGIN, Proposal, Stretch, columns_of, judge
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.kinds import FOLLOW, KINDS, TWEET, UNFOLLOW
from coevolve_torch.trace.selection import continued
from coevolve_torch.trace.trace import Trace

# Each pass indexes the whole past, so a stretch should hold a fair share of it. But passes multiply if it is too long.
_SHARE_OF_PAST = 0.2
_EVENTS = (1000, 50_000)  # the fewest and the most to aim for
_MANY_PASSES = 30  # past which the next stretch is shorter
_GROWTH = 4.0  # the most by which a stretch is longer than the one before
_OVERSHOOT = 4  # times the aim, at which a stretch ends early
_FIRST_EVENTS = 50  # where no past says how the model behaves
_TRIAL_CANDIDATES = 20_000  # by which the proposals are first set, at the least a sixteenth of this
_TRIALS = 3
_SHORTER = 16.0  # a stretch that took too many candidates is drawn anew, so many times shorter
_FAILURES = 8  # such failures with no full stretch between them mean an explosion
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
        self.trace = past
        self.known = len(past.ids)
        self.begin = past.bounds[1]
        self.end = self.begin + length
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
            length *= _GROWTH if len(points) else _SHORTER**2

    def _first_length(self) -> float:
        events = max(_FIRST_EVENTS, min(len(self.trace), self._aim(self.trace)))
        wanted = [(proposal, math.ceil(events * proposal.ceiling)) for proposal in self.proposals]
        return min(self._trial(proposal, _TRIALS, candidates)[0] for proposal, candidates in wanted)

    def _aim(self, past: Trace) -> int:
        return int(np.clip(_SHARE_OF_PAST * (len(past) + len(past.edges)), *_EVENTS))

    def runs(self, seed: Sequence[int], count: int, max_events: int, levels: Array) -> Iterator[Future]:
        """Futures in which each kind of event has its intensity multiplied by its entry of `levels`."""
        return (self.run([*seed, run], max_events, levels=levels) for run in range(count))

    @torch.no_grad()
    def run(
        self,
        seed: Any,
        max_events: int,
        max_links: int | None = None,
        progress: Progress | None = None,
        levels: Array | None = None,
    ) -> Future:
        """One future. `progress` counts events, and its callback gets their number and the time since the begin."""
        random = np.random.default_rng(seed)
        levels = np.ones(len(KINDS)) if levels is None else levels
        proposals = [replace(each, level=float(levels[KINDS.index(each.process)])) for each in self.proposals]
        past = self.trace
        links = len(past.links_after(len(past))[0])
        cues = self.cues
        parts = [np.empty(0, EVENT)]
        count = 0
        failures = 0
        now = self.begin
        length = self.first_length
        reason = "sparsity" if max_links is not None and links >= max_links else None
        while reason is None:
            stop = min(self.end, max(now + length, np.nextafter(now, np.inf)))
            aim = self._aim(past)
            given = cues[cues["time"] <= stop]
            room = min(_OVERSHOOT * aim, max_events - count) + len(given)
            tried = [replace(proposal) for proposal in proposals]
            stretch = Stretch(self.model, past, tried, Draw(now, stop, int(random.integers(1 << 62))), given, room)
            try:
                events = stretch.solve()
            except TooManyPoints:
                failures += 1
                length /= _SHORTER
                reason = "explosion" if failures == _FAILURES else None
                continue
            proposals = tried
            for proposal in proposals:
                stretch.judged[proposal.process].adapt(proposal)

            is_full = len(events) == room
            new = np.cumsum(~events["given"])
            held = links + np.cumsum((events["kind"] == FOLLOW).astype(int) - (events["kind"] == UNFOLLOW))
            for rule, is_met in (
                ("max_events", count + new >= max_events),
                ("sparsity", held >= (max_links or np.inf)),
            ):
                if is_met[: len(events)].any():
                    events = events[: is_met.argmax() + 1]
                    reason = rule
            if is_full or reason is not None:
                stop = float(events["time"][-1])
            past = continued(past, *columns_of(events), stop)
            cues = cues[int(events["given"].sum()) :]
            parts.append(events[~events["given"]])
            count += len(parts[-1])
            links = int(held[len(events) - 1]) if len(events) else links
            if progress is not None:
                progress.advance(count, stop - self.begin, by=len(parts[-1]))
            if len(events) * _GROWTH >= aim:
                failures = 0
            length = (stop - now) * min(aim / max(len(events), 1), _GROWTH, _MANY_PASSES / stretch.passes)
            now = stop
            if reason is None and now >= self.end:
                reason = "end"
            elif reason is None and now > _FOREVER:
                reason = "silence"

        events = np.concatenate(parts)
        if reason == "silence":
            now = float(events["time"].max(initial=self.begin))
        found = events_of(*columns_of(events))
        return Future(found, now, reason, np.empty(0, np.int32))


def _as_given(cues: Events) -> Array:
    if (cues.kind != TWEET).any():
        raise CoevolveError(
            "A model with a module cannot add or cut a link unnoticed. Leave add_links and cut_links out of the "
            "scenario, or use the model rich."
        )
    given = np.ones(len(cues.time), EVENT)
    for name in ("time", "kind", "user", "source"):
        given[name] = getattr(cues, name)
    given["key"] = ~np.arange(len(given), dtype=np.uint64)
    return given
