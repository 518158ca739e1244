"""The plan: integer indices that tie a model's covariates to a trace, built once and reused for any parameters."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.data.kinds import KINDS
from coevolve_torch.data.trace import Trace
from coevolve_torch.signals.audiences.audience import Covariate, Mass, RowPlan
from coevolve_torch.signals.decayed_counts import DecayedCounts
from coevolve_torch.signals.kernels import Kernel
from coevolve_torch.signals.risk import Risk
from coevolve_torch.signals.rows import Queries, Rows, mixed
from coevolve_torch.signals.streams import Index
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array, group_by
from coevolve_torch.support.compiled import in_threads
from coevolve_torch.support.devices import on_device


class Design(NamedTuple):
    """A covariate's signals at the scored events, and their integrals (slots, columns)."""

    rows: Rows
    mass: Tensor


class Plan:
    """Make one with `Model.plan`. Each covariate is indexed when first used.

    Given a mask of `sources`, it covers their events and their pairs alone, so plans of disjoint masks add up.
    """

    def __init__(
        self, trace: Trace, slots: Mapping[str, WeightIndex], device: torch.device, sources: Array | None = None
    ) -> None:
        self.trace, self.slots, self.device, self.sources = trace, slots, device, sources
        self.index = Index(trace, sources)
        self._events: dict[str, Array] = {}
        self._indexed: dict[str, tuple[RowPlan, Mass]] = {}
        self._names: dict[str, set[str]] = {}
        self._lookups: dict[str, Tensor] = {}

    def events(self, process: str) -> Array:
        """The trace's row of each scored event, grouped by source."""
        if process not in self._events:
            trace = self.trace
            event = trace.events_of(KINDS.index(process)).astype(np.int32)
            if self.sources is not None:
                event = event[self.sources[trace.source[event]]]
            self._events[process] = event.take(group_by(trace.source.take(event), len(trace.ids))[0])
        return self._events[process]

    def queries(self, process: str) -> Queries:
        trace, event = self.trace, self.events(process)
        return Queries(*(column.take(event) for column in (trace.user, trace.source, trace.time, trace.rank)))

    def lookup(self, name: str) -> Tensor | None:
        if (lookup := self.slots[name].lookup) is not None and name not in self._lookups:
            self._lookups[name] = on_device(lookup, self.device)
        return self._lookups.get(name)

    def prepare(self, covariates: Sequence[Covariate]) -> None:
        """Index the covariates of one process, on all cores."""
        if not (covariates := [covariate for covariate in covariates if covariate.name not in self._indexed]):
            return
        risk, queries = Risk(self.trace, covariates[0].process, self.sources), self.queries(covariates[0].process)
        _ = self.trace.spells
        jobs: list[Callable[[], object]] = []
        for covariate in covariates:
            jobs.append(partial(self.rows_at, covariate, queries))
            jobs.append(
                partial(covariate.audience.mass, self.index, risk, covariate, self.slots[covariate.name], self.device)
            )
        done: list[Any] = in_threads(lambda job: job(), jobs) if self.device.type == "cpu" else [job() for job in jobs]
        self._names.setdefault(covariates[0].process, set()).update(covariate.name for covariate in covariates)
        self._indexed.update(
            {covariate.name: (done[2 * at], done[2 * at + 1]) for at, covariate in enumerate(covariates)}
        )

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

    def rows_reached(self, covariate: Covariate) -> Array:
        """Which of its process's events the covariate's signal reaches."""
        self.prepare([covariate])
        return self._indexed[covariate.name][0].row.cpu().numpy()

    def move(self, device: torch.device) -> None:
        """Follow a model to another device."""
        self.device, self._indexed, self._lookups = device, {}, {}

    def forget(self, process: str) -> None:
        """Free the indices of a process's covariates."""
        for name in self._names.pop(process, ()):
            self._indexed.pop(name, None)
