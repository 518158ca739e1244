"""What a report shows, gathered from a run's metrics and tables, its model and its trace."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import torch

from coevolve_torch.models.additive.model import Model
from coevolve_torch.questions.diagnostics.overview import affordable_head
from coevolve_torch.questions.diagnostics.residuals import Residuals, check_residuals
from coevolve_torch.questions.diagnostics.shares import explain
from coevolve_torch.questions.forecasting.replica import paced_replica
from coevolve_torch.questions.influence.influence import influence
from coevolve_torch.questions.influence.result import Influence
from coevolve_torch.questions.structure.cascades import cascades
from coevolve_torch.reading.tables.cells.text import unescape_formulas
from coevolve_torch.simulation.simulate import resimulate
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.trace import Trace

_TEXT_COLUMNS = {"user", "source", "process", "stage", "task", "method", "measure", "cut_text", "effect"}


Tables = Callable[[str], pl.DataFrame | None]
_CHECKED = 5  # times as many events as are simulated


def tables_in(folder: Path, files: Sequence[str]) -> Tables:
    """The tables that a run wrote, by name."""

    def table(name: str) -> pl.DataFrame | None:
        path = folder / f"{name}.csv"
        if f"{name}.parquet" in files and path.with_suffix(".parquet").is_file():
            return pl.read_parquet(path.with_suffix(".parquet"), glob=False)
        if path.name not in files or not path.is_file():
            return None
        cells = pl.read_csv(path, infer_schema=False, glob=False)
        return pl.DataFrame(
            [unescape_formulas(c) if c.name in _TEXT_COLUMNS else c.cast(pl.Float64, strict=False) for c in cells]
        )

    return table


class RunData:
    """What every report has, with a model or without. `metrics` are as in a run's metrics.json."""

    def __init__(self, metrics: dict[str, Any], tables: Tables, trace: Trace, found: Influence | None = None) -> None:
        self.metrics, self.table, self.trace, self._influence = metrics, tables, trace, found

    @cached_property
    def influence(self) -> Influence:
        return self._influence or influence(self.trace)

    @property
    def asks_about_influence(self) -> bool:
        return self._influence is not None or self.metrics["task"] not in ("backtest", "effects")


class ReportData(RunData):
    """The model is checked on `sample`, and simulated over `short`. Each is the whole trace unless that is long."""

    def __init__(
        self, metrics: dict[str, Any], tables: Tables, model: Model, trace: Trace, found: Influence | None = None
    ) -> None:
        self.model = model if model.device.type == "cpu" else copy.deepcopy(model).cpu()
        super().__init__(metrics, tables, self.model.align(trace), found)
        self.sample, self.short = affordable_head(self.trace, _CHECKED), affordable_head(self.trace)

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
            if self.model.fitted and self.short.observed > 0:
                return {"observed": self.short, "simulated": paced_replica(self.model, self.short)}
            twin = resimulate(self.model, self.short, max_events=3 * len(self.short) + 1000)
            return {"observed": self.short, "simulated": twin}
        except CoevolveError:
            return {"observed": self.short}

    @cached_property
    def cascades(self) -> dict[str, pl.DataFrame]:
        """A twin is simulated in stages and forgets the parents of earlier ones, so they are drawn as the log's are."""
        model = self.model if "observed" in self.traces else None
        return {name: cascades(trace, model).table for name, trace in self.traces.items()}

    @cached_property
    @torch.no_grad()
    def leading_sources(self) -> pl.DataFrame:
        """The sources with most retweets and follows beyond what the baselines explain."""
        plan, columns = self.model.plan(self.sample), {}
        for process in ("retweet", "follow"):
            columns[process] = np.zeros(len(plan.trace.ids))
            if process in self.model.processes:
                parts = self.model.scaled_rates(plan, process, pairs := plan.queries(process))[0]
                rate = torch.stack(list(parts.values())).sum(0)
                driven = rate - sum(parts[t.name] for t in self.model.terms_of(process) if t.audience.is_constant)
                columns[process] += np.bincount(
                    pairs.source, (driven / rate).nan_to_num(0).numpy(), len(plan.trace.ids)
                )
        table, total = pl.DataFrame({"source": plan.trace.ids, **columns}), pl.col("retweet") + pl.col("follow")
        return table.filter(total >= 0.5).sort(total, descending=True, maintain_order=True).head(3)
