"""What a report shows, gathered from a run's metrics and tables, its model and its trace."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch

from coevolve_torch.models.interface import TERMS, EventModel
from coevolve_torch.questions.diagnostics.overview import affordable_head
from coevolve_torch.questions.diagnostics.residuals import Residuals, check_residuals
from coevolve_torch.questions.diagnostics.shares import explain
from coevolve_torch.questions.forecasting.replica import paced_replica
from coevolve_torch.questions.influence.influence import influence
from coevolve_torch.questions.influence.result import Influence
from coevolve_torch.questions.structure.cascades import cascades
from coevolve_torch.reading.tables.cells.text import unescape_formulas
from coevolve_torch.signals.plan import Plan
from coevolve_torch.simulation.simulate import resimulate
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.memory import on_cpu, release_after
from coevolve_torch.trace.trace import Trace

_TEXT_COLUMNS = {"user", "post", "source", "process", "stage", "task", "method", "measure", "cut_text", "effect"}
_CHECKED = 5  # times as many events as are simulated, since a check costs less than a simulation
_SAMPLED = 0.2  # and where each wait takes dozens of random points
_LEADERS = 3  # few enough to be read as sentences
_FEWEST_IN_BURSTS = 0.5  # events; fewer would be shown as 0
# A simulation may reach this many times the observed events, and this many more, before it counts as exploding.
_OVERSHOOT = 3
_SPARE_EVENTS = 1000

Tables = Callable[[str], pl.DataFrame | None]


def tables_in(folder: Path, files: Sequence[str]) -> Tables:
    """The tables that a run wrote, by name."""

    def was_written(path: Path) -> bool:
        return path.name in files and path.is_file()

    def table(name: str) -> pl.DataFrame | None:
        parquet = folder / f"{name}.parquet"
        if was_written(parquet):
            return pl.read_parquet(parquet, glob=False)
        csv = folder / f"{name}.csv"
        if was_written(csv):
            return pl.DataFrame([_typed(column) for column in pl.read_csv(csv, infer_schema=False, glob=False)])
        return None

    return table


def _typed(column: pl.Series) -> pl.Series:
    """By its name and not its cells, so that an id such as 007 stays as it was typed."""
    if column.name in _TEXT_COLUMNS:
        return unescape_formulas(column)
    return column.cast(pl.Float64, strict=False)


class RunData:
    """What every report has, with a model or without. `metrics` are as in a run's metrics.json."""

    def __init__(self, metrics: dict[str, Any], tables: Tables, trace: Trace, found: Influence | None = None) -> None:
        self.metrics = metrics
        self.table = tables
        self.trace = trace
        self._influence = found

    @cached_property
    def influence(self) -> Influence:
        found = self._influence or influence(self.trace)
        release_after(len(self.trace))
        return found

    @property
    def asks_about_influence(self) -> bool:
        return self._influence is not None or self.metrics["task"] not in ("further", "backtest", "effects")


class ReportData(RunData):
    """The model is checked on `sample`, and simulated over `short`. Each is the whole trace unless that is long."""

    def __init__(
        self, metrics: dict[str, Any], tables: Tables, model: EventModel, trace: Trace, found: Influence | None = None
    ) -> None:
        self.model = on_cpu(model)
        super().__init__(metrics, tables, self.model.align(trace), found)
        self.sample = affordable_head(self.trace, _CHECKED if model.can(TERMS) else _SAMPLED)
        self.short = affordable_head(self.trace)

    @cached_property
    def shares(self) -> pl.DataFrame:
        return explain(self.model, self.sample).terms

    @cached_property
    def residuals(self) -> Residuals:
        return check_residuals(self.model, self.sample)

    @cached_property
    def traces(self) -> dict[str, Trace]:
        """The events, and the model's own version of it where one can be simulated."""
        if self.metrics["task"] == "simulate":
            return {"simulated": self.short}
        try:
            return {"observed": self.short, "simulated": self._replica()}
        except CoevolveError:
            return {"observed": self.short}

    def _replica(self) -> Trace:
        if self.model.fitted and self.short.observed > 0:
            return paced_replica(self.model, self.short)
        return resimulate(self.model, self.short, max_events=_OVERSHOOT * len(self.short) + _SPARE_EVENTS)

    @cached_property
    def cascades(self) -> dict[str, pl.DataFrame]:
        """A replica is simulated in stages and forgets the parents of earlier ones, so they are drawn as for a log."""
        model = self.model if "observed" in self.traces else None
        return {name: cascades(trace, model).table for name, trace in self.traces.items()}

    @cached_property
    def leading_sources(self) -> pl.DataFrame:
        """The sources with most retweets and follows beyond what the steady rates explain, and those two counts."""
        plan = self.model.plan(self.sample)
        counts = {process: self._in_bursts(plan, process) for process in ("retweet", "follow")}
        table = pl.DataFrame({"source": plan.trace.ids, **counts})
        total = pl.col("retweet") + pl.col("follow")
        return table.filter(total >= _FEWEST_IN_BURSTS).sort(total, descending=True, maintain_order=True).head(_LEADERS)

    @torch.no_grad()
    def _in_bursts(self, plan: Plan, process: str) -> Array:
        """How many of each source's events the model puts down to other terms than the steady rates."""
        users = len(plan.trace.ids)
        if process not in self.model.processes:
            return np.zeros(users)
        pairs = plan.queries(process)
        parts = self.model.scaled_rates(plan, process, pairs)[0]
        rate = torch.stack(list(parts.values())).sum(0)
        steady = sum(parts[term.name] for term in self.model.terms_of(process) if term.audience.is_constant)
        share = ((rate - steady) / rate).nan_to_num(0)
        return np.bincount(on_host(pairs.source), share.numpy(), users).astype(np.float64)
