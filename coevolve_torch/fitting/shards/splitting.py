"""Splitting a fit by source: over the workers of torch.distributed, and into shards that fit a memory budget."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.fitting.shards.spilling import Spill
from coevolve_torch.fitting.shards.workers import total, world
from coevolve_torch.models.interface import EventModel
from coevolve_torch.signals.plan import Plan
from coevolve_torch.storage.opening import read_trace
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.placement import ALONE
from coevolve_torch.trace.columns import BYTES_PER_ITEM
from coevolve_torch.trace.trace import Trace

_PLAN_BYTES = 120  # of a shard's plan, for each event or link
_COLUMN_BYTES = 30  # and of its design, for each column too
_MAX_SHARDS = 4096  # each is planned anew in every pass, so with more the fit would hardly end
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


def bytes_needed(model: EventModel, trace: Trace) -> float:
    """Roughly, for the plan and the design of the whole trace."""
    columns = max(map(model.width, model.processes))
    return _events_and_links(trace) * (_PLAN_BYTES + _COLUMN_BYTES * columns)


def _events_and_links(trace: Trace) -> int:
    return len(trace) + len(trace.edges)


class Shards:
    """This worker's plans, of which each of Adam's batches has `per_batch`.

    If a memory budget makes that several, the fit is `streaming`: no plan is kept, each is built when needed, and its
    rows go to disk. `whole` is the plan from which they are cut.
    """

    def __init__(
        self, model: EventModel, trace: Trace, memory: float | None = None, batches: int = 1, alone: bool = False
    ) -> None:
        """`memory` is in bytes. `alone` ignores the other workers."""
        self.whole = model.plan(trace)
        self.trace = self.whole.trace
        self.device = model.device
        self.memory = memory
        self._alone = alone
        self._spill = Spill()
        worker, workers = ALONE if alone else world()

        self.per_batch = 1
        if memory is not None:
            self.per_batch = self._shards_within(memory, bytes_needed(model, trace) / workers, batches)
            if _events_and_links(trace) * BYTES_PER_ITEM > memory:  # no room for a copy of the trace
                self.whole.resident = False
        self.streaming = self.per_batch > 1

        per_worker = self.per_batch * batches
        self._mine = range(worker * per_worker, (worker + 1) * per_worker)
        self._kept: dict[int, Plan] = {}
        if per_worker * workers == 1 and trace.share is None:
            self._kept[0] = self.whole
        else:
            self._shard_of_source = self._deal_sources(trace, workers)

    def _shards_within(self, memory: float, needed: float, batches: int) -> int:
        """How many shards a batch needs, if this worker's would take `needed` bytes in all."""
        if self.trace.share is not None:  # shares differ in size, and all workers must agree on streaming
            needed = float(total(torch.tensor([needed], device=self.device)))
        shards = max(1, math.ceil(needed / memory / batches))
        if shards > _MAX_SHARDS:
            raise CoevolveError(f"The memory budget is too small. Allow at least {needed / _MAX_SHARDS:,.0f} bytes.")
        return shards

    def _deal_sources(self, trace: Trace, workers: int) -> Array:
        """Each source's shard, or -1 if it is in another worker's share of the trace."""
        users = len(self.trace.ids)
        work = np.bincount(trace.source, minlength=users) + np.bincount(trace.edges[:, 1], minlength=users) + IDLE_WORK
        shard = np.full(users, -1, np.int32)
        if trace.share is None:
            shard[:] = balanced_parts(work, len(self._mine) * workers)
            return shard
        own = np.flatnonzero(trace.share.sources)
        shard[own] = self._mine[0]
        if own.size and len(self._mine) > 1:
            shard[own] += balanced_parts(work[own], len(self._mine))
        return shard

    def plans(self, batch: int | None = None) -> Iterator[Plan]:
        """Those of one batch, or all."""
        chosen = self._mine if batch is None else self._mine[batch * self.per_batch : (batch + 1) * self.per_batch]
        for shard in chosen:
            plan = self._kept.get(shard) or self.whole.part(self._shard_of_source == shard)
            if not self.streaming:
                self._kept[shard] = plan
            yield plan

    def total(self, values: Tensor) -> Tensor:
        """Sum, in place, over the workers among which these shards are split."""
        return values if self._alone else total(values)

    def keep(self, values: Tensor) -> Tensor:
        """Where a shard's tensor waits between passes."""
        return self._spill.keep(values) if self.streaming and values.numel() else values

    def release(self, process: str) -> None:
        """Free what the kept plans hold for one process."""
        for plan in self._kept.values():
            plan.forget(process)
