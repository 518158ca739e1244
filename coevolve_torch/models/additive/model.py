"""The model that users hold: a table of terms with their kernels and weights."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor, nn

from coevolve_torch.models.additive.likelihood import process_log_likelihood, term_rates
from coevolve_torch.models.additive.ranking import scores_of_all, scores_of_few
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.additive.weights import Linear, Network, WeightTable, new_weights
from coevolve_torch.models.interface import WeightedSignal, as_two_mode, pairs_at, with_ids
from coevolve_torch.signals.candidates import Asked, SparseScores
from coevolve_torch.signals.decayed_counts import DecayedCounts
from coevolve_torch.signals.kernels import Exponential, Kernel
from coevolve_torch.signals.plan import Design, Plan
from coevolve_torch.signals.risk import at_risk
from coevolve_torch.signals.rows import Queries, mixed
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_device
from coevolve_torch.support.errors import CoevolveError, check_choice
from coevolve_torch.support.files import PathLike
from coevolve_torch.support.tensor_files import store, text_as_tensor
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace, check_trace, locate_ids


class Model(nn.Module):
    """Each process has the intensity Σ weight × signal over its terms.

    Get one from `fit`, `load_model`, `paper_model` or `build_model`. Its users count as users of any trace that it
    scores, and its rates are in the time unit of the trace that it was built on.
    """

    def __init__(
        self,
        name: str,
        terms: Sequence[Term],
        ids: pl.Series,
        unit: Fraction = Fraction(1),
        duration: float = 1.0,
        descriptions: Mapping[str, dict[str, Any]] | None = None,
        device: torch.device | None = None,
    ) -> None:
        """The large tables are made on `device` at once, to save copying them. `to` moves the rest."""
        super().__init__()
        self.name, self.terms, self.ids, self.unit, self.duration = name, tuple(terms), ids, unit, duration
        self.closed = False  # a table of given weights says nothing about other users
        self.fitted = False  # whether the weights are estimates, which forecasts should doubt
        self.two_mode = False  # whether it was built on users and items
        self.options: dict[str, Any] = {}  # the prior and background of its fit, for the next one
        self.kernels, self.tables = nn.ModuleDict(), nn.ModuleDict()
        for term in terms:
            if (kernel := term.new_kernel(duration)) is not None:
                self.kernels[term.name] = copy.deepcopy(kernel)
            description = (descriptions or {}).get(term.name, {})
            self.tables[term.name] = new_weights(term, len(ids), len(self.columns_of(term)), description, device)

    @property
    def users(self) -> list[str]:
        return self.ids.to_list()

    @property
    def processes(self) -> list[str]:
        return [kind for kind in KINDS if self.terms_of(kind)]

    @property
    def device(self) -> torch.device:
        return self.table_of(self.terms[0]).scale.device

    @property
    def decays(self) -> dict[str, float]:
        """The decay of each process that has just one."""
        found = {p: [self.kernels[t.name] for t in self.terms_of(p) if t.name in self.kernels] for p in self.processes}
        single = {process: kernels[0] for process, kernels in found.items() if len(kernels) == 1}
        rates = {process: k.decays() for process, k in single.items() if isinstance(k, Exponential)}
        return {process: rate.item() for process, rate in rates.items() if len(rate) == 1}

    def weights(self) -> dict[str, Tensor]:
        """Each term's weights.

        Returns:
            Tensors by name, of shape (users or 1, columns) or (columns, 1 + features), without the axes of 1.

        Examples:
            >>> model = ct.paper_model(ct.draw_parameters(50), retweet_decay=1, follow_decay=1)
            >>> print(model.weights()["eta"][:3])
        """
        return {term.name: self.table_of(term).coefficients().squeeze() for term in self.terms}

    def set_weights(self, **weights: Any) -> "Model":
        """Set weights in place.

        Args:
            **weights: By term, a number or an array shaped as in `weights`.

        Returns:
            The model.

        Examples:
            >>> model = ct.paper_model(ct.draw_parameters(50), retweet_decay=1, follow_decay=1)
            >>> model.set_weights(beta=0.05)
        """
        for name, given in weights.items():
            check_choice("A term", name, self.tables)
            table = self.table_of(next(term for term in self.terms if term.name == name))
            values = (given.detach() if isinstance(given, Tensor) else torch.tensor(np.array(given))).double()
            shape = table.scale.squeeze().shape
            if values.shape not in (shape, shape[1:], ()) or not (values.isfinite() & (values >= 0)).all():
                raise CoevolveError(f"{name} takes finite numbers of 0 or more, in the shape {tuple(shape)}.")
            table.assign(values.expand(shape))
            self.fitted = False
            if isinstance(table, WeightTable):
                table.fallback.copy_(table.scale[: table.owned].mean(0))
        return self

    def plan(self, trace: Trace) -> Plan:
        """Index a trace once, for repeated calls of `log_likelihood`.

        Args:
            trace: The events, from `read_trace`.

        Returns:
            A plan, which stands in for the trace.

        Examples:
            >>> model = ct.paper_model(ct.draw_parameters(50), retweet_decay=1, follow_decay=1)
            >>> trace = ct.simulate(model, end=10.0)
            >>> value = model.log_likelihood(model.plan(trace))
        """
        return self._plan_aligned(self.align(trace))

    def log_likelihood(self, trace: Trace | Plan, process: str | None = None) -> Tensor:
        """The log-likelihood of the events in the trace's window.

        Args:
            trace: The events, or a plan of them.
            process: One process alone; by default all.

        Returns:
            A differentiable float64 scalar. It is -inf if an event has intensity 0.

        Examples:
            >>> model = ct.paper_model(ct.draw_parameters(50), retweet_decay=1, follow_decay=1)
            >>> trace = ct.simulate(model, end=10.0)
            >>> model.log_likelihood(trace).backward()
        """
        plan = self._planned(trace)
        if process is not None:
            check_choice("process", process, self.processes)
        parts = [self.process_likelihood(plan, one) for one in ([process] if process else self.processes)]
        return torch.stack([value - torch.where(impossible > 0, torch.inf, 0.0) for value, impossible in parts]).sum()

    def intensity(self, trace: Trace | Plan, process: str, user: Any, source: Any, time: Any) -> Tensor:
        """The rates of events for given pairs at given times.

        Args:
            trace: The history, or a plan of it. Each query sees the strictly earlier events.
            process: "tweet", "retweet", "follow" and so on.
            user: An id, or an array of them.
            source: Likewise; None for a tweet.
            time: A time on the events' clock, or an array of them.

        Returns:
            A tensor of the shape that user, source and time broadcast to.

        Examples:
            >>> model = ct.paper_model(ct.draw_parameters(50), retweet_decay=1, follow_decay=1)
            >>> trace = ct.simulate(model, end=10.0)
            >>> print(model.intensity(trace, "follow", "3", ["4", "5"], 10.0))
        """
        check_choice("process", process, self.processes)
        plan = self._planned(trace)
        queries, shape = pairs_at(plan.trace, user, source, time)
        return torch.stack(list(self.rates(plan, process, queries).values())).sum(0).reshape(shape)

    def score(self, trace: Trace | Plan, process: str, user: Any, source: Any, time: Any) -> Tensor:
        """The log of `intensity`, even where that is too small for a float. Ids need not be in the trace.

        Args:
            trace: The history, or a plan of it. Each query sees the strictly earlier events.
            process: "tweet", "retweet", "follow" and so on.
            user: An id, or an array of them.
            source: Likewise; None for a tweet.
            time: A time on the events' clock, or an array of them.

        Returns:
            A tensor as from `intensity`, with -inf for a pair that cannot have the event.

        Examples:
            >>> model = ct.paper_model(ct.draw_parameters(50), retweet_decay=1, follow_decay=1)
            >>> trace = ct.simulate(model, end=10.0)
            >>> print(model.score(trace, "follow", "3", ["4", "5"], 10.0))
        """
        check_choice("process", process, self.processes)
        plan = self._planned(trace if isinstance(trace, Plan) else with_ids(trace, user, source))
        queries, shape = pairs_at(plan.trace, user, source, time)
        parts, shift = self.scaled_rates(plan, process, queries)
        able = on_device(at_risk(plan.trace, process, *queries), plan.device)
        return (torch.stack(list(parts.values())).sum(0).log() + shift).masked_fill(~able, -torch.inf).reshape(shape)

    def save(self, path: PathLike) -> None:
        """Write a safetensors file for `load_model`.

        Args:
            path: The file.

        Returns:
            Nothing.

        Examples:
            >>> model = ct.paper_model(ct.draw_parameters(50), retweet_decay=1, follow_decay=1)
            >>> model.save("model.safetensors")
        """
        store(path, "model", {**self.state_dict(), "users": text_as_tensor(self.users)}, self._description())

    def extra_repr(self) -> str:
        return f"{self.name}: {len(self.terms)} terms, {len(self.ids):,} users"

    # The rest serves the other layers of this package: models.interface, then the terms themselves.

    def _description(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "terms": [term.to_row() for term in self.terms],
            "tables": {term.name: self.table_of(term).description() for term in self.terms},
            "time_unit": str(self.unit),
            "duration": self.duration,
            "closed": self.closed,
            "fitted": self.fitted,
            "two_mode": self.two_mode,
            "options": self.options,
        }

    def width(self, process: str) -> int:
        return sum(len(self.columns_of(term)) for term in self.terms_of(process))

    def excitations(self, trace: Trace) -> list[WeightedSignal]:
        plan = self._plan_aligned(trace)
        return [self.weighted(plan, term) for term in self.terms]

    def candidate_scores(self, plan: Plan, process: str, asked: Asked) -> Iterator[tuple[slice, Tensor]]:
        return scores_of_all([self.weighted(plan, term) for term in self.terms_of(process)], plan, process, asked)

    def sparse_scores(self, plan: Plan, process: str) -> SparseScores | None:
        return scores_of_few([self.weighted(plan, term) for term in self.terms_of(process)], plan, process)

    def weighted(self, plan: Plan, term: Term) -> WeightedSignal:
        decays, shares = (None, None) if (kernel := self.kernel_of(term)) is None else kernel.components()
        weights = self.slot_weights(plan, term)
        return WeightedSignal(term, plan.slots[term.name], weights, None if decays is None else decays.double(), shares)

    def terms_of(self, process: str) -> list[Term]:
        return [term for term in self.terms if term.process == process]

    def table_of(self, term: Term) -> WeightTable | Linear | Network:
        table = self.tables[term.name]
        assert isinstance(table, WeightTable | Linear | Network)
        return table

    def kernel_of(self, term: Term) -> Kernel | None:
        kernel = self.kernels[term.name] if term.name in self.kernels else None  # noqa: SIM401
        return kernel if isinstance(kernel, Kernel) else None

    def columns_of(self, term: Term) -> list[str]:
        """What tells a term's columns of weights apart."""
        if (kernel := self.kernel_of(term)) is None:
            return term.schedule.labels() if term.schedule else [""]
        decays, shares = kernel.components()
        return [f"decay {decay:.4g}" for decay in decays.tolist()] if shares is None and len(decays) > 1 else [""]

    def align(self, trace: Trace) -> Trace:
        check_trace(trace)
        if self.closed and (unknown := np.flatnonzero(locate_ids(trace.ids, self.ids) < 0)).size:
            raise CoevolveError(
                f"The table of parameters has no row for the user {trace.ids[int(unknown[0])]!r} "
                f"({len(unknown):,} users lack one). Add a row for each user of the trace."
            )
        if self.two_mode and not trace.two_mode:
            trace = as_two_mode(trace)
        if any(isinstance(table, WeightTable) and table.term.side != "shared" for table in self.tables.values()):
            trace = trace.including(self.ids)
        return trace if trace.unit == self.unit else replace(trace, unit=self.unit)

    def _plan_aligned(self, trace: Trace) -> Plan:
        return Plan(trace, {term.name: self.table_of(term).slots(trace, self.ids) for term in self.terms}, self.device)

    def _planned(self, trace: Trace | Plan) -> Plan:
        if not isinstance(trace, Plan):
            return self.plan(trace)
        if list(trace.slots) != list(self.tables):
            raise CoevolveError("This plan was made for a model with other terms. Make one with model.plan(trace).")
        if trace.device != self.device:
            trace.move(self.device)
        return trace

    def slot_weights(self, plan: Plan, term: Term) -> Tensor:
        """Shape (slots, columns)."""
        return self.table_of(term)(plan.lookup(term.name))

    def designs(self, plan: Plan, process: str) -> list[Design]:
        plan.prepare(terms := self.terms_of(process))
        return [plan.design(term, self.kernel_of(term)) for term in terms]

    def process_likelihood(
        self, plan: Plan, process: str, designs: list[Design] | None = None
    ) -> tuple[Tensor, Tensor]:
        tables = [self.slot_weights(plan, term) for term in self.terms_of(process)]
        return process_log_likelihood(designs or self.designs(plan, process), tables, plan.count(process))

    def rates(self, plan: Plan, process: str, queries: Queries) -> dict[str, Tensor]:
        """Each term's part of the intensity, shape (queries,)."""
        parts, shift = self.scaled_rates(plan, process, queries)
        able: Array = at_risk(plan.trace, process, *queries)
        return {name: part * shift.exp() * on_device(able, plan.device) for name, part in parts.items()}

    def scaled_rates(self, plan: Plan, process: str, queries: Queries) -> tuple[dict[str, Tensor], Tensor]:
        terms, entries = self.terms_of(process), []
        for term in terms:
            decays, shares = (None, None) if (kernel := self.kernel_of(term)) is None else kernel.components()
            rows = plan.rows_at(term, queries)(None if decays is None else DecayedCounts(decays.double()))
            entries.append(mixed(rows, shares))
        parts, shift = term_rates(entries, [self.slot_weights(plan, term) for term in terms], len(queries.user))
        return {term.name: part for term, part in zip(terms, parts, strict=True)}, shift
