"""The plan: integer indices that tie a model's covariates to a trace, built once and reused for any parameters."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from operator import call
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from coevolve_torch.signals.audiences.audience import Covariate, Mass, RowPlan
from coevolve_torch.signals.fading.decayed_counts import DecayedCounts
from coevolve_torch.signals.fading.kernels import Kernel
from coevolve_torch.signals.history import History
from coevolve_torch.signals.queries import Queries, pairs_of
from coevolve_torch.signals.risk import Risk
from coevolve_torch.signals.rows import Rows, mixed
from coevolve_torch.signals.streams import Index
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.indexing import CPU, is_compiled, on_all_cores, plan_setting
from coevolve_torch.support.memory import LONG_TRACE, release_freed_memory
from coevolve_torch.support.threads import in_torchs_threads
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace

Built = TypeVar("Built")
_WORTH_THREADS = 1 << 15  # pairs


class Design(NamedTuple):
    """A covariate's signals at the scored events, and their integrals (slots, columns)."""

    rows: Rows
    mass: Tensor


class _Indexed(NamedTuple):
    process: str
    rows: RowPlan
    mass: Mass


class Plan:
    """A trace's `History`, with what one model has indexed in it. Make one with `model.plan`.

    Given a mask of `sources`, it covers their events and their pairs alone, so plans of disjoint masks add up.

    The history is on the model's `device`, from a copy of the trace, unless it is told that this is not `resident`.
    Then it stays on the CPU, and only the finished indices go to the device.
    """

    def __init__(
        self, trace: Trace, slots: Mapping[str, WeightIndex], device: torch.device, sources: Array | None = None
    ) -> None:
        self.trace = trace
        self.sources = sources
        self._given_slots = slots
        self._counts: dict[str, int] = {}
        self.move(device)

    def move(self, device: torch.device) -> None:
        """Follow a model to a device. All is indexed anew there."""
        self.device = device
        self.resident = plan_setting() != "compiled"
        self._whole: Plan | None = None
        self._history: History | None = None
        self._indexed: dict[str, _Indexed] = {}
        self._built: dict[Hashable, Any] = {}

    def part(self, sources: Array) -> "Plan":
        """A plan of these sources alone, which shares this one's copy of the trace."""
        plan = Plan(self.trace, self._given_slots, self.device, sources)
        plan.resident = self.resident
        plan._whole = self
        return plan

    @property
    def whole(self) -> "Plan":
        """The plan of all sources."""
        return self._whole or self

    @property
    def history(self) -> History:
        if self._history is None:
            device = self.device if self.resident else CPU
            columns = None if self._whole is None else self._whole.history.columns
            self._history = History(self.trace, device, self.sources, columns)
        return self._history

    @property
    def index(self) -> Index:
        return self.history.index

    @property
    def term_names(self) -> list[str]:
        return list(self._given_slots)

    @property
    def slots(self) -> dict[str, WeightIndex]:
        """Each term's, beside the history."""
        device = self.device if self.resident else CPU
        return self.once(("slots", device), lambda: {name: s.to(device) for name, s in self._given_slots.items()})

    def once(self, key: Hashable, build: Callable[[], Built]) -> Built:
        """For whatever else a model wants to keep as long as the plan."""
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]

    def events(self, process: str) -> Tensor:
        """The trace's row of each scored event, grouped by source."""
        return self.index.scored(KINDS.index(process))

    def count(self, process: str) -> int:
        """How many events are scored."""
        if process not in self._counts:
            self._counts[process] = len(self.events(process))
        return self._counts[process]

    def queries(self, process: str) -> Queries:
        """The scored events, in the order of `events`."""
        return pairs_of(self.history.columns, self.events(process))

    def lookup(self, name: str) -> Tensor | None:
        """What a term's weight module needs for each slot, on the model's device."""
        lookup = self._given_slots[name].lookup
        return None if lookup is None else self.once(("lookup", name), lambda: lookup.to(self.device))

    def prepare(self, covariates: Sequence[Covariate]) -> None:
        """Index the covariates of one process, on all cores."""
        covariates = [covariate for covariate in covariates if covariate.name not in self._indexed]
        if covariates:
            self._release_memory()
            self._index(covariates)
            self._release_memory()

    def _release_memory(self) -> None:
        if len(self.trace) > LONG_TRACE:
            release_freed_memory(self.device)

    def _index(self, covariates: Sequence[Covariate]) -> None:
        process = covariates[0].process
        # A worker that holds only its share wants memory more than speed.
        in_parallel = is_compiled(self.device) and self.trace.share is None
        run_all: Any = partial(in_torchs_threads if in_parallel else map, call)
        self.count(process)
        risk = Risk(self.index, process)
        _, queries = run_all([lambda: self.history.network, lambda: self._sorted_events(covariates)])
        jobs: list[Callable[[], Any]] = []
        for covariate in covariates:
            slots = self.slots[covariate.name]
            jobs.append(partial(covariate.audience.mass, risk, covariate, slots, self.device))
            jobs.append(partial(self.rows_at, covariate, queries))
        done = iter(run_all(jobs))
        for covariate in covariates:
            self._indexed[covariate.name] = _Indexed(process, mass=next(done), rows=next(done))

    def _sorted_events(self, covariates: Sequence[Covariate]) -> Queries:
        """What needs no links, and so can be sorted while they are."""
        fading = [covariate for covariate in covariates if not covariate.audience.is_constant]
        if fading:
            fading[0].audience.streams(self.index, fading[0].kinds)
        return self.queries(covariates[0].process)

    def rows_at(self, covariate: Covariate, queries: Queries) -> RowPlan:
        """The indices of a covariate's signal at any pairs."""
        return covariate.audience.rows(self.index, covariate, self.slots[covariate.name], queries, self.device)

    def rows_of_each(self, covariates: Sequence[Covariate], queries: Queries) -> list[RowPlan]:
        """`rows_at` for several, on all cores if the pairs are many."""
        rows_of = partial(self.rows_at, queries=queries)
        if len(queries.user) < _WORTH_THREADS:
            return list(map(rows_of, covariates))
        _ = self.slots, self.history.network  # which all share, so that no two threads build them
        return on_all_cores(self.device, rows_of, covariates)

    def design(self, covariate: Covariate, kernel: Kernel | None) -> Design:
        self.prepare([covariate])
        indexed = self._indexed[covariate.name]
        if kernel is None:
            return Design(indexed.rows(None), indexed.mass(None))
        decays, shares = kernel.components()
        counts = DecayedCounts(decays.double())
        rows = indexed.rows(counts)
        mass = indexed.mass(counts)
        if shares is None:
            return Design(rows, mass)
        return Design(mixed(rows, shares.double()), mass @ shares.double()[:, None])

    def rows_reached(self, covariate: Covariate) -> Tensor:
        """Which of its process's events the covariate's signal reaches."""
        self.prepare([covariate])
        return self._indexed[covariate.name].rows.row

    def drop(self, covariate: Covariate) -> None:
        """Free the indices of one covariate."""
        self._indexed.pop(covariate.name, None)
        if covariate.audience.offspring.to_followers:  # whose indices are by far the largest
            self._release_memory()

    def forget(self, process: str) -> None:
        """Free the indices of a process's covariates."""
        self._indexed = {name: indexed for name, indexed in self._indexed.items() if indexed.process != process}

    def forget_streams(self) -> None:
        """Free the sorted events. The next process sorts again those that it needs."""
        self.index.clear()
        self._release_memory()
