"""The parameters of a fitted sum of terms, with their standard errors and intervals."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import polars as pl

from coevolve_torch.fitting.additive.uncertainty import linear_spreads, network_errors
from coevolve_torch.fitting.outcome import Outcome
from coevolve_torch.fitting.shards.pooling import Traces, as_traces
from coevolve_torch.fitting.shards.splitting import Shards, whole_trace
from coevolve_torch.fitting.shards.workers import alone
from coevolve_torch.fitting.solvers.problem import Touched
from coevolve_torch.fitting.solvers.process_fit import TermOutcome
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.parameters import Columns, Statistics, parameter_pieces
from coevolve_torch.models.additive.terms import Term
from coevolve_torch.models.additive.weights import Network
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.intervals import Z95, interval_columns
from coevolve_torch.support.memory import on_cpu
from coevolve_torch.support.pieces import Pieces

_WIDEST = 50  # of half an interval on the log scale, which keeps its ends finite


class _Errors(NamedTuple):
    """`of_weights` has a function for each term, from cells and their values. `of_kernels` is by term and parameter."""

    of_weights: dict[str, Callable[[Array, Array], Columns]]
    of_kernels: dict[tuple[str, str], Columns]
    freedom: float


class _Known(Statistics):
    """A term that is in `touched` lists only those weights."""

    def __init__(self, errors: _Errors, identified: dict[str, Array], touched: dict[str, Touched]) -> None:
        self.errors = errors
        self.identified = identified
        self.touched = touched

    def listed(self, term: Term) -> Array | None:
        return self.touched[term.name].cells().numpy() if term.name in self.touched else None

    def of_weights(self, term: Term, cells: Array, values: Array) -> Columns:
        columns = self.errors.of_weights[term.name](cells, values) if term.name in self.errors.of_weights else {}
        if term.name in self.identified:
            columns["identified"] = self.identified[term.name].ravel()[cells]
        return columns

    def of_kernel(self, term: Term, parameter: str) -> Columns:
        return self.errors.of_kernels.get((term.name, parameter), {})


class TermEstimates:
    """The errors are worked out on the CPU, by one worker alone, and within the fit's budget of `memory` bytes."""

    def __init__(self, model: Model, traces: Traces, outcomes: dict[str, Outcome], memory: float | None) -> None:
        self.model = model
        self.traces = as_traces(traces)
        self.outcomes = outcomes
        self.memory = memory

    @cached_property
    def identified(self) -> dict[str, Array]:
        flags = {}
        for process, outcome in self.outcomes.items():
            for term, part in zip(self.model.terms_of(process), outcome.identified or (), strict=False):
                flags[term.name] = on_host(part).reshape(self.model.table_of(term).scale.squeeze().shape)
        return flags

    @property
    def degrees_of_freedom(self) -> float:
        return self._errors.freedom

    def table(self, intervals: bool, long: bool) -> pl.DataFrame:
        return self.pieces(intervals, long, only_fitted=False).whole()

    def pieces(self, intervals: bool, long: bool, only_fitted: bool) -> Pieces:
        errors = self._errors if intervals else _Errors({}, {}, 0.0)
        return parameter_pieces(self.model, _Known(errors, self.identified, self._touched if only_fitted else {}), long)

    @property
    def _touched(self) -> dict[str, Touched]:
        return {
            term.name: touched
            for process, outcome in self.outcomes.items()
            if isinstance(outcome, TermOutcome) and outcome.touched is not None
            for term, touched in zip(self.model.terms_of(process), outcome.touched, strict=True)
        }

    @cached_property
    def _errors(self) -> _Errors:
        model = on_cpu(self.model)
        of_weights: dict[str, Callable[[Array, Array], Columns]] = {}
        of_kernels: dict[tuple[str, str], Columns] = {}
        freedom = float(sum(values.numel() for values in model.kernels.parameters() if values.requires_grad))
        with alone():
            shards = Shards(model, [whole_trace(trace) for trace in self.traces], self.memory)
            for process, outcome in self.outcomes.items():
                errors = _of_process(model, shards, process, outcome)
                shards.release(process)
                of_weights |= errors.of_weights
                of_kernels |= errors.of_kernels
                freedom += errors.freedom
        return _Errors(of_weights, of_kernels, freedom)


def _of_process(model: Model, shards: Shards, process: str, outcome: Outcome) -> _Errors:
    tables = [model.table_of(term) for term in model.terms_of(process)]
    of_kernels = _of_kernels(model, outcome)
    if any(isinstance(table, Network) for table in tables):
        errors = network_errors(model, shards.plans(), process)
        freedom = sum(values.numel() for table in tables for values in table.parameters())
        return _Errors({name: partial(_around, error) for name, error in errors.items()}, of_kernels, freedom)
    known = outcome.spreads if isinstance(outcome, TermOutcome) else None
    spreads = known or linear_spreads(model, shards, process, outcome.prior)
    of_weights = {name: spread.at for name, spread in spreads.items()}
    return _Errors(dict(of_weights), of_kernels, sum(spread.freedom for spread in spreads.values()))


def _around(error: Array, cells: Array, values: Array) -> Columns:
    return interval_columns(values, error[cells])


def _of_kernels(model: Model, outcome: Outcome) -> dict[tuple[str, str], Columns]:
    """A positive parameter's interval is symmetric on the log scale."""
    columns = {}
    for (name, parameter), errors in outcome.kernel_errors.items():
        kernel = model.kernel_of(model.term_named(name))
        assert kernel is not None
        value = on_host(kernel.values()[parameter]).ravel()
        error = np.array(errors)
        is_positive = value > 0
        factor = np.exp(np.minimum(Z95 * error / np.where(is_positive, value, np.inf), _WIDEST))
        low = np.where(is_positive, value / factor, value - Z95 * error)
        high = np.where(is_positive, value * factor, value + Z95 * error)
        columns[name, parameter] = {"se": error, "low": low, "high": high}
    return columns
