"""The model that users hold: a table of terms with their kernels and weights."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import polars as pl
import torch
from torch import Tensor, nn

from coevolve_torch.models.additive.ahead import signals_ahead
from coevolve_torch.models.additive.likelihood import process_log_likelihood, weighted_rates
from coevolve_torch.models.additive.parameters import parameter_pieces
from coevolve_torch.models.additive.ranking import is_level_but_for_few, scores_of_all, scores_of_few
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.additive.weights import Linear, Network, WeightTable, new_weights
from coevolve_torch.models.held import scans, while_held
from coevolve_torch.models.interface import FUTURES, RATES, TERMS, EventModel, WeightedSignal
from coevolve_torch.models.scores import Scores
from coevolve_torch.signals.fading.kernels import Exponential, Kernel, check_kernel
from coevolve_torch.signals.plan import Design, Plan
from coevolve_torch.signals.queries import Asked, Queries
from coevolve_torch.signals.risk import Risk
from coevolve_torch.signals.rows import Rows, mixed
from coevolve_torch.signals.weight_index import WeightIndex
from coevolve_torch.support.errors import CoevolveError, check_choice
from coevolve_torch.support.files import PathLike
from coevolve_torch.support.pieces import Pieces
from coevolve_torch.support.segments import gather, segment_sum
from coevolve_torch.support.tensor_files import store, text_as_tensor
from coevolve_torch.trace.kinds import KINDS
from coevolve_torch.trace.trace import Trace, check_trace, locate_ids


class Model(EventModel):
    """Each process has the intensity Σ weight × signal over its terms.

    Get one from `fit`, `load_model`, `paper_model` or `build_model`. Its users count as users of any trace that it
    scores, and its rates are in the time unit of the trace that it was built on.
    """

    abilities = frozenset({RATES, FUTURES, TERMS})
    terms: tuple[Term, ...]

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
        super().__init__(name, ids, unit, duration)
        self.terms = tuple(terms)
        self.options: dict[str, Any] = {}  # the prior and background of its fit, for the next one
        self.kernels = nn.ModuleDict()
        self.tables = nn.ModuleDict()
        for term in terms:
            kernel = term.new_kernel(duration)
            if kernel is not None:
                self.kernels[term.name] = copy.deepcopy(kernel)
            description = (descriptions or {}).get(term.name, {})
            self.tables[term.name] = new_weights(term, len(ids), len(self.columns_of(term)), description, device)

    @property
    def processes(self) -> list[str]:
        return [kind for kind in KINDS if self.terms_of(kind)]

    @property
    def device(self) -> torch.device:
        return self.table_of(self.terms[0]).scale.device if self.terms else super().device

    @property
    def decays(self) -> dict[str, float]:
        """The decay of each process that has just one."""
        decays = {}
        for process in self.processes:
            kernels = [self.kernels[term.name] for term in self.terms_of(process) if term.name in self.kernels]
            if len(kernels) == 1 and isinstance(kernels[0], Exponential) and len(kernels[0].anchor) == 1:
                decays[process] = kernels[0].decays().item()
        return decays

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
            table = self.table_of(self.term_named(name))
            values = given.detach() if isinstance(given, Tensor) else torch.tensor(np.array(given))
            shape = table.scale.squeeze().shape
            if values.shape not in (shape, shape[1:], ()) or not (values.isfinite() & (values >= 0)).all():
                raise CoevolveError(f"{name} takes finite numbers of 0 or more, in the shape {tuple(shape)}.")
            table.assign(values.double().expand(shape))
            self.fitted = False
            self.fitted_until = None
            if isinstance(table, WeightTable):
                table.fallback.copy_(table.scale[: table.owned].mean(0))
        return self

    def log_prior(self) -> Tensor:
        """The log density of the prior that `fit` uses, scaled to be 0 at its mode.

        The mode stays where `fit` or `build_model` put it: at the shared weights, for the decays of that moment.

        Returns:
            A differentiable float64 scalar, to add to `log_likelihood`. It is 0 for a model without a prior.

        Examples:
            >>> trace = ct.datasets.example()
            >>> model = ct.build_model(trace, "paper", prior=1)
            >>> (model.log_likelihood(trace) + model.log_prior()).backward()
        """
        tables = [self.table_of(term) for term in self.terms]
        is_stored = any(table.prior_events is not None for table in tables)
        may_have_one = self.options.get("prior", self.fitted) or any(term.is_connected for term in self.terms)
        if may_have_one and not is_stored:
            raise CoevolveError(
                "This model has no stored prior, as an earlier release saved it. Fit it again, with "
                "fit(trace, model=model), and use that model."
            )
        return torch.stack([table.log_prior() for table in tables]).sum()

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
        store(path, "model", *self.stored())

    def stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Its tensors, and plain data that describes the rest."""
        description = {
            "name": self.name,
            "terms": [term.to_row() for term in self.terms],
            "tables": {term.name: self.table_of(term).description() for term in self.terms},
            "time_unit": str(self.unit),
            "duration": self.duration,
            "closed": self.closed,
            "fitted": self.fitted,
            "fitted_until": None if self.fitted_until is None else str(self.fitted_until),
            "two_mode": self.two_mode,
            "options": self.options,
        }
        if self.post_choice is not None:
            description["post_choice"] = asdict(self.post_choice)
        return {**self.state_dict(), "users": text_as_tensor(self.users)}, description

    def extra_repr(self) -> str:
        return f"{self.name}: {len(self.terms)} terms, {len(self.ids):,} users"

    # Its terms, for the solvers.

    def term_named(self, name: str) -> Term:
        return next(term for term in self.terms if term.name == name)

    def terms_of(self, process: str) -> list[Term]:
        return super().terms_of(process)

    def table_of(self, term: Term) -> WeightTable | Linear | Network:
        table = self.tables[term.name]
        assert isinstance(table, WeightTable | Linear | Network)
        return table

    def kernel_of(self, term: Term) -> Kernel | None:
        kernel = getattr(self.kernels, term.name, None)
        return kernel if isinstance(kernel, Kernel) else None

    def check_kernels(self) -> None:
        """Refuse a user's kernel that has become unusable. It waits for the device, so no solver's step calls it."""
        for name, kernel in self.kernels.items():
            assert isinstance(kernel, Kernel)
            check_kernel(kernel, name)

    def columns_of(self, term: Term) -> list[str]:
        """What tells a term's columns of weights apart."""
        decays, shares = self._components(term)
        if decays is None:
            return term.schedule.labels() if term.schedule else [""]
        return [f"decay {decay:.4g}" for decay in decays.tolist()] if shares is None and len(decays) > 1 else [""]

    def slot_weights(self, plan: Plan, term: Term) -> Tensor:
        """Shape (slots, columns)."""
        return self.table_of(term)(plan.lookup(term.name))

    def designs(self, plan: Plan, process: str) -> list[Design]:
        return list(self._each_design(plan, process))

    def _each_design(self, plan: Plan, process: str) -> Iterator[Design]:
        terms = self.terms_of(process)
        plan.prepare(terms)
        return (plan.design(term, self.kernel_of(term)) for term in terms)

    def _components(self, term: Term) -> tuple[Tensor | None, Tensor | None]:
        """Its kernel's decays and shares. A baseline has neither."""
        kernel = self.kernel_of(term)
        if kernel is None:
            return None, None
        decays, shares = kernel.components()
        return decays.double(), shares

    # The interface.

    def align(self, trace: Trace) -> Trace:
        check_trace(trace)
        unknown = np.flatnonzero(locate_ids(trace.ids, self.ids) < 0) if self.closed else np.empty(0)
        if len(unknown):
            raise CoevolveError(
                f"The table of parameters has no row for the user {trace.ids[int(unknown[0])]!r} "
                f"({len(unknown):,} users lack one). Add a row for each user of the trace."
            )
        return super().align(trace) if self._personal_tables() else self.in_its_units(trace)

    def plan(self, trace: Trace) -> Plan:
        self.check_kernels()
        return super().plan(trace)

    def planned(self, trace: Trace | Plan) -> Plan:
        self.check_kernels()
        return super().planned(trace)

    def signals(self, trace: Trace) -> list[WeightedSignal]:
        self.check_kernels()
        return super().signals(trace)

    def _personal_tables(self) -> list[WeightTable]:
        """Those with a row for each user."""
        tables = [table for table in self.tables.values() if isinstance(table, WeightTable)]
        return [table for table in tables if table.term.side != "shared"]

    def plan_aligned(self, trace: Trace) -> Plan:
        return Plan(trace, self.slots(trace), self.device)

    def slots(self, trace: Trace) -> dict[str, WeightIndex]:
        return {term.name: self.table_of(term).slots(trace, self.ids) for term in self.terms}

    def only(self, terms: Sequence[Term]) -> "Model":
        """A copy with just these of its terms."""
        smaller = copy.deepcopy(self)
        smaller.terms = tuple(term for term in smaller.terms if term.name in {kept.name for kept in terms})
        for modules in (smaller.kernels, smaller.tables):
            for name in set(modules) - set(smaller.term_names()):
                del modules[name]
        return smaller

    def weighted(self, plan: Plan, term: Term) -> WeightedSignal:
        return WeightedSignal(term, plan.slots[term.name], self.slot_weights(plan, term), *self._components(term))

    def _signals(self, plan: Plan, process: str) -> list[WeightedSignal]:
        terms = self.terms_of(process)
        return while_held(self, plan, ("signals", process), lambda: [self.weighted(plan, term) for term in terms])

    def scaled_rates(
        self, plan: Plan, process: str, pairs: Queries, keep_scans: bool = False
    ) -> tuple[dict[str, Tensor], Tensor]:
        """With `keep_scans` the plan holds the decayed counts, for a caller who asks about many runs of pairs."""
        terms = self.terms_of(process)
        indexed = plan.rows_of_each(terms, pairs)[::-1]

        def weighted(term: Term) -> tuple[Rows, Tensor]:
            decays, shares = self._components(term)
            counts = None if decays is None else scans(plan, decays, keep_scans)
            rows = mixed(indexed.pop()(counts), shares)
            return rows, self._weights_of(plan, term, rows)

        parts, shift = weighted_rates(map(weighted, terms), len(pairs.user))
        return {term.name: part for term, part in zip(terms, parts, strict=True)}, shift

    def _weights_of(self, plan: Plan, term: Term, rows: Rows) -> Tensor:
        """Of each entry. A few entries do not pay for the weights of all users."""
        table = self.table_of(term)
        if isinstance(table, WeightTable) and rows.column is None and len(rows.slot) < len(table.scale):
            return table.of_slots(plan.lookup(term.name), rows.slot)
        return rows.weights(self.slot_weights(plan, term))

    def log_rates(self, plan: Plan, process: str, pairs: Queries) -> Tensor:
        parts, shift = self.scaled_rates(plan, process, pairs)
        return torch.stack(list(parts.values())).sum(0).log() + shift

    def words_for(self, part: str) -> str:
        return self.term_named(part).cause

    @torch.no_grad()
    def integral(self, plan: Plan, process: str, times: Tensor, users: Tensor | None) -> Tensor:
        risk = Risk(plan.index, process, users)
        total = torch.zeros_like(times)
        for signal in self._signals(plan, process):
            total += signal.integral(risk, times)
        return total

    def process_likelihood(
        self, plan: Plan, process: str, designs: list[Design] | None = None
    ) -> tuple[Tensor, Tensor]:
        """`designs` may be kept from an earlier call, if the kernels have not changed since."""
        tables = (self.slot_weights(plan, term) for term in self.terms_of(process))
        return process_log_likelihood(designs or self._each_design(plan, process), tables, plan.count(process))

    def expected_events(self, plan: Plan, process: str, pairs: Queries, horizon: float) -> Tensor:
        expected = torch.zeros_like(pairs.time)
        for signal in self._signals(plan, process):
            rows = signals_ahead(plan, signal, pairs, horizon)
            parts = (rows.mantissa * gather(signal.heights, rows.slot)).sum(1)
            expected = expected + segment_sum(parts, rows.row, len(expected))
        return expected

    def parameter_table(self) -> pl.DataFrame:
        return self.parameter_pieces().whole()

    def parameter_pieces(self) -> Pieces:
        return parameter_pieces(self)

    def width(self, process: str) -> int:
        return sum(len(self.columns_of(term)) for term in self.terms_of(process))

    def candidate_scores(
        self, plan: Plan, process: str, asked: Asked, *, horizon: float | None = None, best_only: bool = False
    ) -> Iterator[Scores]:
        if process not in ("retweet", "follow"):
            return super().candidate_scores(plan, process, asked, horizon=horizon, best_only=best_only)
        signals = self._signals(plan, process)
        if not best_only and is_level_but_for_few(signals, process):
            return scores_of_few(signals, plan, process, asked, horizon)
        return scores_of_all(signals, plan, process, asked, horizon, partial(while_held, self, plan))

    def with_shared_weights(self) -> "Model":
        shared = copy.deepcopy(self)
        for table in shared._personal_tables():  # noqa: SLF001
            table.assign(table.fallback.expand(table.scale.shape))
        return shared
