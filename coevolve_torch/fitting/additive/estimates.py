"""The parameters of a fitted sum of terms, with their standard errors and intervals."""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from coevolve_torch.fitting.additive.uncertainty import linear_spreads, network_errors
from coevolve_torch.fitting.outcome import Outcome
from coevolve_torch.fitting.shards.pooling import Traces, as_traces
from coevolve_torch.fitting.shards.splitting import Shards, whole_trace
from coevolve_torch.models.additive.model import Model
from coevolve_torch.models.additive.parameters import long_table, parameter_table
from coevolve_torch.models.additive.weights import Network, natural_coefficients
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.intervals import Z95, interval_columns

_WIDEST = 50  # of half an interval on the log scale, which keeps its ends finite
Columns = dict[str, Array]


class _Statistics(NamedTuple):
    columns: dict[tuple[str, str], Columns]  # by (term, parameter)
    freedom: float


class TermEstimates:
    """If `bounded` by a memory budget, which the whole design would break on the device, it works on the CPU."""

    def __init__(self, model: Model, traces: Traces, outcomes: dict[str, Outcome], bounded: bool) -> None:
        self.model = model
        self.traces = as_traces(traces)
        self.outcomes = outcomes
        self.bounded = bounded

    @cached_property
    def identified(self) -> dict[str, Array]:
        flags = {}
        for process, outcome in self.outcomes.items():
            for term, part in zip(self.model.terms_of(process), outcome.identified or (), strict=False):
                flags[term.name] = on_host(part).reshape(self.model.table_of(term).scale.squeeze().shape)
        return flags

    @property
    def degrees_of_freedom(self) -> float:
        return self._statistics.freedom

    def table(self, intervals: bool, long: bool) -> pl.DataFrame:
        statistics = {key: dict(columns) for key, columns in self._statistics.columns.items()} if intervals else {}
        for name, flags in self.identified.items():
            statistics.setdefault((name, "weight"), {})["identified"] = flags.ravel()
        return long_table(self.model, statistics) if long else parameter_table(self.model, statistics)

    @cached_property
    def _statistics(self) -> _Statistics:
        model = self.model
        if self.bounded and model.device.type != "cpu":
            model = copy.deepcopy(model).cpu()
        shards = Shards(model, [whole_trace(trace) for trace in self.traces], alone=True)
        columns: dict[tuple[str, str], dict[str, Array]] = {}
        freedom = float(sum(values.numel() for values in model.kernels.parameters() if values.requires_grad))
        for process, outcome in self.outcomes.items():
            of_weights = _of_weights(model, shards, process, outcome)
            shards.release(process)
            columns |= of_weights.columns | _of_kernels(model, outcome)
            freedom += of_weights.freedom
        return _Statistics(columns, freedom)


def _of_weights(model: Model, shards: Shards, process: str, outcome: Outcome) -> _Statistics:
    tables = {term.name: model.table_of(term) for term in model.terms_of(process)}
    networks = {name: table for name, table in tables.items() if isinstance(table, Network)}
    columns = {}
    if networks:
        for name, error in network_errors(model, shards.wholes, process).items():
            value = on_host(natural_coefficients(networks[name]))
            columns[name, "weight"] = interval_columns(value, error)
        return _Statistics(columns, sum(values.numel() for table in tables.values() for values in table.parameters()))
    spreads = linear_spreads(model, shards, process, outcome.prior)
    for name, spread in spreads.items():
        columns[name, "weight"] = {"se": spread.error, "low": spread.low, "high": spread.high}
    return _Statistics(columns, sum(float(spread.freedom.sum()) for spread in spreads.values()))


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
