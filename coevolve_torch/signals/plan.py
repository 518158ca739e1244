"""The plan: integer indices that tie a model's covariates to a trace, built once and reused for any parameters."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import call
from typing import Any, NamedTuple

import torch
from torch import Tensor

from coevolve_torch.signals.audiences.audience import Covariate, Mass, RowPlan
from coevolve_torch.signals.decayed_counts import DecayedCounts
from coevolve_torch.signals.kernels import Kernel
from coevolve_torch.signals.resident import builds_with_torch, resident_trace
from coevolve_torch.signals.risk import Risk
from coevolve_torch.signals.rows import Queries, Rows, mixed
from coevolve_torch.signals.streams import Index
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array, take
from coevolve_torch.support.compiled import in_threads
from coevolve_torch.support.devices import on_device, resident
from coevolve_torch.support.memory import release_freed_memory
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace

_LONG = 500_000  # events, from which memory matters more than the time to get it back


class Design(NamedTuple):
    """A covariate's signals at the scored events, and their integrals (slots, columns)."""

    rows: Rows
    mass: Tensor


class Plan:
    """Make one with `Model.plan`. Each covariate is indexed when first used.

    Given a mask of `sources`, it covers their events and their pairs alone, so plans of disjoint masks add up.

    On any device but the CPU the indices are built there, from a copy of the trace. `index`, `events` and `queries`
    are the host's, for questions about single pairs.
    """

    def __init__(
        self, trace: Trace, slots: Mapping[str, WeightIndex], device: torch.device, sources: Array | None = None
    ) -> None:
        self.trace, self.slots, self.device, self.sources = trace, slots, device, sources
        self.index = Index(trace, sources)
        self.resident = builds_with_torch(device)
        self._whole: Plan | None = None
        self._on_device: Index | None = None
        self._counts: dict[str, int] = {}
        self._indexed: dict[str, tuple[RowPlan, Mass]] = {}
        self._names: dict[str, set[str]] = {}
        self._lookups: dict[str, Tensor] = {}

    def part(self, sources: Array) -> "Plan":
        """A plan of these sources alone, which shares this one's copy of the trace."""
        plan = Plan(self.trace, self.slots, self.device, sources)
        plan.resident, plan._whole = self.resident, self
        return plan

    @property
    def builder(self) -> Index:
        """The index from which designs are built."""
        if not self.resident:
            return self.index
        if self._on_device is None:
            trace = resident_trace(self.trace, self.device) if self._whole is None else self._whole.builder.trace
            self._on_device = Index(trace, None if self.sources is None else resident(self.sources, self.device))
        return self._on_device

    def events(self, process: str) -> Array:
        """The trace's row of each scored event, grouped by source."""
        return self.index.scored(KINDS.index(process))

    def count(self, process: str) -> int:
        if process not in self._counts:
            self._counts[process] = len(self.builder.scored(KINDS.index(process)))
        return self._counts[process]

    def queries(self, process: str) -> Queries:
        return _queries(self.index, process)

    def lookup(self, name: str) -> Tensor | None:
        if (lookup := self.slots[name].lookup) is not None and name not in self._lookups:
            self._lookups[name] = on_device(lookup, self.device)
        return self._lookups.get(name)

    def prepare(self, covariates: Sequence[Covariate]) -> None:
        """Index the covariates of one process, on all cores."""
        if not (covariates := [covariate for covariate in covariates if covariate.name not in self._indexed]):
            return
        if len(self.trace) > _LONG:
            release_freed_memory(self.device)
        index, process = self.builder, covariates[0].process
        # A ordinal that holds only its share wants memory more than speed.
        together: Any = in_threads if self.device.type == "cpu" and not (self.resident or self.trace.share) else map
        _ = index.trace.presence, self.count(process)
        risk = Risk(index.trace, process, index.sources)
        _, queries = together(call, [lambda: index.trace.spells, lambda: self._ready(covariates)])
        jobs: list[Callable[[], object]] = []
        for covariate in covariates:
            slots = self.slots[covariate.name].beside(index.trace.kind)
            jobs.append(partial(covariate.audience.mass, index, risk, covariate, slots, self.device))
            jobs.append(partial(covariate.audience.rows, index, covariate, slots, queries, self.device))
        done: list[Any] = list(together(call, jobs))
        if len(self.trace) > _LONG:
            del risk, queries, jobs
            release_freed_memory(self.device)
        self._names.setdefault(covariates[0].process, set()).update(covariate.name for covariate in covariates)
        self._indexed.update(
            {covariate.name: (done[2 * at + 1], done[2 * at]) for at, covariate in enumerate(covariates)}
        )

    def _ready(self, covariates: Sequence[Covariate]) -> Queries:
        """What needs no links, and so can be sorted while they are."""
        for covariate in [one for one in covariates if not one.audience.is_constant][:1]:
            covariate.audience.streams(self.builder, covariate.kinds)
        return _queries(self.builder, covariates[0].process)

    def rows_at(self, covariate: Covariate, queries: Queries) -> RowPlan:
        return covariate.audience.rows(self.index, covariate, self.slots[covariate.name], queries, self.device)

    def design(self, covariate: Covariate, kernel: Kernel | None) -> Design:
        self.prepare([covariate])
        rows, mass = self._indexed[covariate.name]
        decays, shares = (None, None) if kernel is None else kernel.components()
        counts = None if decays is None else DecayedCounts(decays.double())
        if shares is None:
            return Design(rows(counts), mass(counts))
        return Design(mixed(rows(counts), shares.double()), mass(counts) @ shares.double()[:, None])

    def rows_reached(self, covariate: Covariate) -> Tensor:
        """Which of its process's events the covariate's signal reaches."""
        self.prepare([covariate])
        return self._indexed[covariate.name][0].row

    def move(self, device: torch.device) -> None:
        """Follow a model to another device."""
        self.device, self._indexed, self._lookups = device, {}, {}
        self.resident, self._whole, self._on_device = builds_with_torch(device), None, None

    def drop(self, covariate: Covariate) -> None:
        """Free the indices of one covariate."""
        self._indexed.pop(covariate.name, None)

    def forget(self, process: str) -> None:
        """Free the indices of a process's covariates."""
        for name in self._names.pop(process, ()):
            self._indexed.pop(name, None)

    def forget_streams(self) -> None:
        """Free the sorted events. The next process sorts again those that it needs."""
        for index in filter(None, (self.index, self._on_device)):
            index.clear()


def _queries(index: Index, process: str) -> Queries:
    trace, event = index.trace, index.scored(KINDS.index(process))
    return Queries(*(take(column, event) for column in (trace.user, trace.source, trace.time, trace.ordinal)))
