"""Splitting a fit by source: over the workers of torch.distributed, and into shards that fit a memory budget."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.fitting.shards.pooling import Traces, as_traces
from coevolve_torch.fitting.shards.spilling import Spill
from coevolve_torch.fitting.shards.workers import agreed, total, world
from coevolve_torch.models.interface import EventModel
from coevolve_torch.signals.audiences import AUDIENCES
from coevolve_torch.signals.history import History
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.queries import pairs_of
from coevolve_torch.storage.opening import read_trace
from coevolve_torch.support.arrays import Array, take
from coevolve_torch.support.budget import OF_WHAT_IS_FREE
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.memory import free_memory
from coevolve_torch.support.placement import ALONE, World
from coevolve_torch.trace.columns import BYTES_PER_ITEM
from coevolve_torch.trace.kinds import FOLLOW, RETWEET, TWEET
from coevolve_torch.trace.trace import Trace

_PLAN_BYTES = 120  # of a shard's plan, for each event or link
_COLUMN_BYTES = 30  # and of its design, for each column too
_HELD_COLUMN_BYTES = 6  # of which about so many are held at once; the rest is room for the worst case
_MEETING_BYTES = 20  # of a plan, for each followee of its user through whom an event may have heard of its source
_SAMPLED_RETWEETS = 20_000
_NEVER_SHORT = 1e-3  # a plan below this share of the free memory is not worth a closer estimate
_MOST_OWN_SHARDS = 256  # that a fit chooses for itself: with more, it is not the shards that fill the memory
_MAX_SHARDS = 4096  # each is planned anew in every pass, so with more the fit would hardly end
_MOST_FOR_A_QUESTION = 64  # with more, a shard is mostly what it holds of all users
_HEAVY_PER_PART = 8  # sources that are placed one by one; the rest are light enough to deal out in runs
IDLE_WORK = 0.1  # of a source or partition with no events, so that those are spread too


def balanced_parts(work: Array, parts: int) -> Array:
    """A part for each source, such that the parts have nearly equal work."""
    heaviest_first = np.argsort(-work, kind="stable")
    heavy = heaviest_first[: _HEAVY_PER_PART * parts]
    light = heaviest_first[_HEAVY_PER_PART * parts :]
    load = np.zeros(parts)
    part = np.empty(len(work), np.int64)
    for source in heavy:
        part[source] = np.argmin(load)
        load[part[source]] += work[source]
    # The light ones lie end to end, and that line is cut in proportion to each part's room.
    room = np.maximum(work.sum() / parts - load, 0)
    cuts = np.cumsum(room) * work[light].sum() / max(room.sum(), 1e-300)
    middles = np.cumsum(work[light]) - work[light] / 2
    part[light] = np.searchsorted(cuts, middles)
    return np.minimum(part, parts - 1)


def whole_trace(trace: Trace) -> Trace:
    """A worker's share is replaced by all that its folder holds."""
    return trace if trace.share is None else read_trace(trace.share.folder)


def bytes_needed(model: EventModel, traces: Traces) -> float:
    """At the most, for the plans and the design of the whole traces."""
    meetings = sum(_meetings_by_source(trace).sum() for trace in as_traces(traces))
    return _bytes_of_items(model, traces, _COLUMN_BYTES) + _MEETING_BYTES * float(meetings)


def _bytes_of_items(model: EventModel, traces: Traces, column_bytes: int) -> int:
    columns = max(map(model.width, model.processes))
    return _events_and_links(traces) * (_PLAN_BYTES + column_bytes * columns)


def _likely_meetings(trace: Trace) -> float:
    """From a sample of the retweets. On a large log it is a small part of the bound, but takes a sort to find."""
    retweets = trace.events_of(RETWEET)
    step = len(retweets) // _SAMPLED_RETWEETS + 1
    history = History(trace)
    user, source, _, ordinal = pairs_of(history.columns, torch.from_numpy(retweets[::step].copy()))
    parts = AUDIENCES["followers"].joins(history.index, (TWEET, RETWEET), user, source, ordinal)
    return step * sum(len(slices.query) for slices in parts)


def _meetings_by_source(trace: Trace) -> Array:
    """At most so many (event, followee who posted about its source) has each source. Celebrities have most."""
    users = len(trace.ids)
    followees = np.bincount(trace.edges[:, 0], minlength=users)
    followees += np.bincount(trace.user[trace.kind == FOLLOW], minlength=users)
    posters = np.bincount(trace.source, minlength=users)
    meetings = np.minimum(take(followees, trace.user), take(posters, trace.source))
    return np.bincount(trace.source, meetings * (trace.kind != TWEET), users)


def _budget_of_the_machine(model: EventModel, traces: Traces, place: World) -> float | None:
    """None if the whole will fit, as it nearly always does. A GPU says so itself when it does not."""
    if model.device.type != "cpu":
        return None
    traces = as_traces(traces)
    free = free_memory()
    short = 0
    if _is_too_much(model, traces, free * (place.size if traces[0].share is None else 1)):
        short = int(max(free * OF_WHAT_IS_FREE, bytes_needed(model, traces) / _MOST_OWN_SHARDS))
    return (agreed(short, model.device) if place.size > 1 else short) or None


def _is_too_much(model: EventModel, traces: Sequence[Trace], room: float) -> bool:
    """Each estimate is closer and dearer than the one before."""
    if _events_and_links(traces) * _PLAN_BYTES <= room * _NEVER_SHORT:
        return False
    meetings_that_fit = (room - _bytes_of_items(model, traces, _HELD_COLUMN_BYTES)) / _MEETING_BYTES
    if meetings_that_fit < 0:
        return True
    if sum(_meetings_by_source(trace).sum() for trace in traces) <= meetings_that_fit:
        return False
    return sum(map(_likely_meetings, traces)) > meetings_that_fit


def _events_and_links(traces: Traces) -> int:
    return sum(len(trace) + len(trace.edges) for trace in as_traces(traces))


class _Cut:
    """One trace's `whole` plan, cut by source into `per_batch` shards for each batch of each worker."""

    def __init__(self, whole: Plan, per_batch: int, batches: int, place: World, streaming: bool) -> None:
        self.whole = whole
        self.per_batch = per_batch
        self.streaming = streaming
        self.kept: dict[int, Plan] = {}
        worker, workers = place
        per_worker = per_batch * batches
        self._mine = range(worker * per_worker, (worker + 1) * per_worker)
        if per_worker * workers == 1 and whole.trace.share is None and not streaming:
            self.kept[0] = whole
        else:
            self._shard_of_source = self._deal_sources(whole.trace, workers)

    def _deal_sources(self, trace: Trace, workers: int) -> Array:
        """Each source's shard, or -1 if it is in another worker's share of the trace."""
        users = len(trace.ids)
        work = np.bincount(trace.source, minlength=users) + np.bincount(trace.edges[:, 1], minlength=users) + IDLE_WORK
        if self.streaming:
            work += _meetings_by_source(trace) * (_MEETING_BYTES / _PLAN_BYTES)
        shard = np.full(users, -1, np.int32)
        if trace.share is None:
            shard[:] = balanced_parts(work, len(self._mine) * workers)
            return shard
        own = np.flatnonzero(trace.share.sources)
        shard[own] = self._mine[0]
        if own.size and len(self._mine) > 1:
            shard[own] += balanced_parts(work[own], len(self._mine))
        return shard

    def plans(self, batch: int | None) -> Iterator[Plan]:
        chosen = self._mine if batch is None else self._mine[batch * self.per_batch : (batch + 1) * self.per_batch]
        for shard in chosen:
            plan = self.kept.get(shard) or self.whole.part(self._shard_of_source == shard)
            if not self.streaming:
                self.kept[shard] = plan
            yield plan


class Shards:
    """This worker's plans, of one trace or of several `pooled` ones. Each of Adam's batches has `per_batch`.

    If they would not fit a memory budget all at once, the fit is `streaming`: no plan is kept, each is built when
    needed, and its rows go to disk. `wholes` are the plans from which they are cut, one for each of the `traces`.
    `whole` and `trace` are the first of those, and serve for what all have in common: users, slots and the time unit.
    """

    def __init__(
        self, model: EventModel, traces: Traces, memory: float | None = None, batches: int = 1, alone: bool = False
    ) -> None:
        """`memory` is in bytes; without it the limit is what the machine has free. `alone` ignores other workers.

        That is for a question of a model, and not for its fit.
        """
        self.wholes = [model.plan(trace) for trace in as_traces(traces)]
        self.traces = [whole.trace for whole in self.wholes]
        self.whole = self.wholes[0]
        self.trace = self.whole.trace
        self.device = model.device
        self.memory = memory
        self._alone = alone
        self._spill = Spill()
        place = ALONE if alone else world()

        per_batch = [1] * len(self.traces)
        self.streaming = False
        if memory is None:
            memory = _budget_of_the_machine(model, self.traces, place)
        if memory is not None:
            needs = [self._agreed(bytes_needed(model, trace) / place.size) for trace in self.traces]
            per_batch = [_shards_within(memory, needed, batches, alone) for needed in needs]
            self.streaming = sum(needs) / memory / batches > 1
            if _events_and_links(self.traces) * BYTES_PER_ITEM > memory:  # no room for a copy of the traces
                for whole in self.wholes:
                    whole.resident = False
        self.per_batch = sum(per_batch)
        self._batches = batches
        self._cuts = [
            _Cut(whole, shards, batches, place, self.streaming)
            for whole, shards in zip(self.wholes, per_batch, strict=True)
        ]

    def __len__(self) -> int:
        """How many plans this worker has."""
        return self.per_batch * self._batches

    def _agreed(self, needed: float) -> float:
        """Shares differ in size, and all workers must agree on streaming."""
        return needed if self.trace.share is None else float(total(torch.tensor([needed], device=self.device)))

    def plans(self, batch: int | None = None) -> Iterator[Plan]:
        """Those of one batch, or all."""
        for cut in self._cuts:
            yield from cut.plans(batch)

    def total(self, values: Tensor) -> Tensor:
        """Sum, in place, over the workers among which these shards are split."""
        return values if self._alone else total(values)

    def keep(self, values: Tensor) -> Tensor:
        """Where a shard's tensor waits between passes."""
        return self._spill.keep(values) if self.streaming and values.numel() else values

    def release(self, process: str) -> None:
        """Free what the kept plans hold for one process."""
        for cut in self._cuts:
            for plan in cut.kept.values():
                plan.forget(process)


def _shards_within(memory: float, needed: float, batches: int, alone: bool) -> int:
    """How many shards of a trace a batch needs, if this worker's would take `needed` bytes in all."""
    shards = max(1, math.ceil(needed / memory / batches))
    if alone:
        return min(shards, _MOST_FOR_A_QUESTION)
    if shards > _MAX_SHARDS:
        raise CoevolveError(f"The memory budget is too small. Allow at least {needed / _MAX_SHARDS:,.0f} bytes.")
    return shards
