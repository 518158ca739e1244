"""The plan: integer indices that tie a model's terms to a trace, built once and reused for any parameters."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from coevolve_torch.data.kinds import KINDS
from coevolve_torch.data.trace import Trace
from coevolve_torch.likelihood.baselines import IdleMass, constant_mass
from coevolve_torch.likelihood.levels import Levels, on_device
from coevolve_torch.likelihood.masses import SignalMass
from coevolve_torch.likelihood.risk import Risk
from coevolve_torch.likelihood.rows import Queries, RowPlan, Rows, mixed
from coevolve_torch.likelihood.segments import segment_sum
from coevolve_torch.likelihood.streams import Index
from coevolve_torch.model.kernels import Kernel
from coevolve_torch.model.slots import Slots
from coevolve_torch.model.terms import Term
from coevolve_torch.support.arrays import Array, group_by
from coevolve_torch.support.compiled import in_threads


class Design(NamedTuple):
    """A term's signals at the scored events, and their integrals (slots, columns)."""

    rows: Rows
    mass: Tensor


class Plan:
    """Make one with `Model.plan`. Each term is indexed when first used.

    Given a mask of `sources`, it covers their events and their pairs alone, so plans of disjoint masks add up.
    """

    def __init__(
        self, trace: Trace, slots: Mapping[str, Slots], device: torch.device, sources: Array | None = None
    ) -> None:
        self.trace, self.slots, self.device, self.sources = trace, slots, device, sources
        self.index = Index(trace, sources)
        self._events: dict[str, Array] = {}
        self._terms: dict[str, tuple[RowPlan, Callable[[Levels], Tensor] | Tensor]] = {}
        self._lookups: dict[str, Tensor] = {}

    def events(self, process: str) -> Array:
        """The trace's row of each scored event, grouped by source."""
        if process not in self._events:
            trace = self.trace
            event = (np.flatnonzero(trace.kind[trace.history :] == KINDS.index(process)) + trace.history).astype(
                np.int32
            )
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

    def prepare(self, terms: Sequence[Term]) -> None:
        """Index terms of one process, on all cores."""
        if not (terms := [term for term in terms if term.name not in self._terms]):
            return
        risk, queries = Risk(self.trace, terms[0].process, self.sources), self.queries(terms[0].process)
        _ = self.trace.spells
        jobs: list[Callable[[], object]] = []
        for term in terms:
            jobs.append(partial(RowPlan, self.index, term, self.slots[term.name], queries, self.device))
            jobs.append(partial(self._mass_plan, risk, term))
        done: list[Any] = in_threads(lambda job: job(), jobs) if self.device.type == "cpu" else [job() for job in jobs]
        self._terms.update({term.name: (done[2 * at], done[2 * at + 1]) for at, term in enumerate(terms)})

    def _mass_plan(self, risk: Risk, term: Term) -> Callable[[Levels], Tensor] | Tensor:
        slots = self.slots[term.name]
        if term.heard_by == "constant":
            return on_device(constant_mass(risk, term, slots), self.device)
        return (IdleMass if term.heard_by == "idle" else SignalMass)(self.index, risk, term, slots, self.device)

    def design(self, term: Term, kernel: Kernel | None) -> Design:
        self.prepare([term])
        rows, mass = self._terms[term.name]
        if isinstance(mass, Tensor):
            return Design(rows(None), mass)
        assert kernel is not None
        decays, shares = kernel.components()
        levels = Levels(decays.double())
        if shares is None:
            return Design(rows(levels), mass(levels))
        return Design(mixed(rows(levels), shares.double()), mass(levels) @ shares.double()[:, None])

    def rows_reached(self, term: Term) -> Array:
        """Which of its process's events the term's signal reaches."""
        self.prepare([term])
        return self._terms[term.name][0].row.cpu().numpy()

    def move(self, device: torch.device) -> None:
        """Follow a model to another device."""
        self.device, self._terms, self._lookups = device, {}, {}

    def forget(self, terms: Sequence[Term]) -> None:
        """Free the indices of these terms."""
        for term in terms:
            self._terms.pop(term.name, None)


def row_shifts(entries: Sequence[Rows], usable: Sequence[Tensor | None], size: int) -> Tensor:
    """For each query, the largest exponent among its usable signals; shape (size,)."""
    shift = entries[0].mantissa.new_full((size,), -torch.inf)
    for rows, flags in zip(entries, usable, strict=True):
        exponent = torch.zeros_like(rows.mantissa) if rows.exponent is None else rows.exponent.detach()
        if flags is not None:
            exponent = exponent.masked_fill(~flags, -torch.inf)
        shift.scatter_reduce_(0, rows.row.long(), exponent.amax(1), "amax")
    return shift.nan_to_num(neginf=0.0)


def term_rates(entries: Sequence[Rows], tables: Sequence[Tensor], size: int) -> tuple[list[Tensor], Tensor]:
    """Each term's part of the intensity divided by exp(shift), and that shift; all of shape (size,)."""
    weights = [rows.weights(table) for rows, table in zip(entries, tables, strict=True)]
    shift = row_shifts(entries, [weight > 0 for weight in weights], size)
    parts = [(rows.values(shift) * weight).sum(1) for rows, weight in zip(entries, weights, strict=True)]
    return [segment_sum(part, rows.row, size) for part, rows in zip(parts, entries, strict=True)], shift


def process_log_likelihood(designs: Sequence[Design], tables: Sequence[Tensor], size: int) -> tuple[Tensor, Tensor]:
    """The log-likelihood without the events of intensity 0, and how many those are."""
    rates, shift = term_rates([design.rows for design in designs], tables, size)
    rate = sum(rates[1:], rates[0])
    impossible = rate == 0
    value = (rate.masked_fill(impossible, 1.0).log() + shift).sum()
    for design, table in zip(designs, tables, strict=True):
        value = value - (design.mass * table).sum()
    return value, impossible.sum()
