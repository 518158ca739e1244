"""Splitting a fit by source: over the ranks of torch.distributed, and into shards that fit a memory budget."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.fitting.shards.spilling import Spill
from coevolve_torch.fitting.shards.workers import total, world
from coevolve_torch.models.interface import Fittable
from coevolve_torch.signals.plan import Plan
from coevolve_torch.signals.resident import BYTES_PER_ITEM
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.trace import Trace

_BYTES_PER_ITEM, _BYTES_PER_COLUMN = 120, 30  # of a shard's plan and design, for each event or link
_MAX_SHARDS = 4096


def balanced_parts(work: Array, parts: int) -> Array:
    """A part for each source, such that the parts have nearly equal work."""
    order = np.argsort(-work, kind="stable")
    load, part = np.zeros(parts), np.empty(len(work), np.int64)
    heavy, light = order[: 8 * parts], order[8 * parts :]
    for source in heavy:
        part[source] = np.argmin(load)
        load[part[source]] += work[source]
    room = np.maximum(work.sum() / parts - load, 0)
    filled = np.cumsum(work[light]) - work[light] / 2
    part[light] = np.searchsorted(np.cumsum(room) * work[light].sum() / max(room.sum(), 1e-300), filled)
    return np.minimum(part, parts - 1)


def bytes_needed(model: Fittable, trace: Trace) -> float:
    """Roughly, for the plan and the design of the whole trace."""
    columns = max(map(model.width, model.processes))
    return (len(trace) + len(trace.edges)) * (_BYTES_PER_ITEM + _BYTES_PER_COLUMN * columns)


class Shards:
    """This rank's plans. Under a memory budget none is kept: each is built when needed, and its rows go to disk."""

    def __init__(
        self, model: Fittable, trace: Trace, memory: float | None = None, batches: int = 1, alone: bool = False
    ) -> None:
        """`alone` ignores the other ranks."""
        self.whole, self.device, self.memory = model.plan(trace), model.device, memory
        self.trace, (rank, ranks) = self.whole.trace, (0, 1) if alone else world()
        self.total = (lambda values: values) if alone else total
        self.per_batch, self._spill = 1, Spill()
        if memory is not None:
            needed = bytes_needed(model, trace) / ranks
            if trace.share is not None:  # shares differ in size, and all ranks must agree on streaming
                needed = float(total(torch.tensor([needed], device=self.device)))
            self.per_batch = max(1, math.ceil(needed / memory / batches))
            if self.per_batch > _MAX_SHARDS:
                raise CoevolveError(
                    f"The memory budget is too small. Allow at least {needed / _MAX_SHARDS:,.0f} bytes."
                )
            if (len(trace) + len(trace.edges)) * BYTES_PER_ITEM > memory:  # no room for a copy of the trace
                self.whole.resident = False
        self.streaming, count = self.per_batch > 1, self.per_batch * batches
        self._mine, self._kept = range(rank * count, (rank + 1) * count), {0: self.whole}
        if count * ranks > 1 or trace.share is not None:
            users = len(self.trace.ids)
            work = np.bincount(trace.source, minlength=users) + np.bincount(trace.edges[:, 1], minlength=users) + 0.1
            self._part, self._kept = np.full(users, -1, np.int32), {}
            if trace.share is None:
                self._part[:] = balanced_parts(work, count * ranks)
            elif (own := np.flatnonzero(trace.share.sources)).size:
                self._part[own] = self._mine[0] + (balanced_parts(work[own], count) if count > 1 else 0)

    def plans(self, batch: int | None = None) -> Iterator[Plan]:
        chosen = slice(None) if batch is None else slice(batch * self.per_batch, (batch + 1) * self.per_batch)
        for part in self._mine[chosen]:
            plan = self._kept.get(part) or self.whole.part(self._part == part)
            if not self.streaming:
                self._kept[part] = plan
            yield plan

    def keep(self, values: Tensor) -> Tensor:
        """Where a shard's tensor waits between passes."""
        return self._spill.keep(values) if self.streaming and values.numel() else values

    def release(self, process: str) -> None:
        for plan in self._kept.values():
            plan.forget(process)
