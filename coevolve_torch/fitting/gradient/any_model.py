"""The fit of a model of which nothing is known but the interface: its likelihood, climbed in all its parameters."""

import copy
from functools import cached_property

import polars as pl
import torch

from coevolve_torch.fitting.gradient.curvature import information
from coevolve_torch.fitting.gradient.likelihood import Likelihood, learned_parameters, split_shards
from coevolve_torch.fitting.gradient.loop import descend
from coevolve_torch.fitting.job import Job
from coevolve_torch.fitting.outcome import Outcome
from coevolve_torch.fitting.result import FitResult
from coevolve_torch.fitting.shards.splitting import Shards
from coevolve_torch.models.additive.parameters import in_long_form
from coevolve_torch.models.interface import RATES, EventModel
from coevolve_torch.support.arrays import Array
from coevolve_torch.support.devices import on_host
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.intervals import interval_columns
from coevolve_torch.trace.trace import Trace

_MOST_WITH_ERRORS = 200  # parameters; each costs a backward pass


def fit_any_model(start: EventModel, trace: Trace, job: Job, budget: float | None) -> FitResult:
    """The given model is left as it is."""
    start.require(RATES, "be fitted by its likelihood")
    settings = job.settings
    if settings.solver not in ("auto", "adam"):
        raise CoevolveError(
            f"The {start.name} model is not a sum of terms, so {settings.solver} cannot fit it. Use auto."
        )
    model = copy.deepcopy(start).to(job.device)
    parameters = learned_parameters(model)
    if not parameters:
        raise CoevolveError(f"The {model.name} model has no parameters to fit. Use it as it is.")
    shapes = {name: list(values.shape) for name, values in parameters.items()}
    job.checkpoint.open(trace, {"name": model.name, "weights": shapes}, settings.identity())
    with job.checkpoint.catching_signals():
        training, validation = split_shards(model, trace, settings.validation or 0, budget, settings.batches)
        events = sum(training.trace.event_counts()[process] for process in model.processes)
        objective = Likelihood(model, model.processes, parameters, training, validation, settings, max(events, 1))
        reason = descend(objective, job.checkpoint)
        scores = objective.scores(Shards(model, trace, budget)).tolist()
        job.checkpoint.write()
    outcomes = {
        process: Outcome("adam", reason, objective.step, log_likelihood=value, impossible=int(impossible))
        for process, (value, impossible) in zip(model.processes, scores, strict=True)
    }
    return job.result(model, trace, outcomes, objective.notes, PlainEstimates(model, trace))


class PlainEstimates:
    """A row for each number of each parameter, with standard errors from the observed information if they are few."""

    def __init__(self, model: EventModel, trace: Trace) -> None:
        self.model = model
        self.trace = trace
        self.parameters = learned_parameters(model)
        self.identified: dict[str, Array] = {}
        self.degrees_of_freedom = float(sum(values.numel() for values in self.parameters.values()))

    def table(self, intervals: bool, long: bool) -> pl.DataFrame:
        table = self.model.parameter_table()
        if intervals and self.degrees_of_freedom <= _MOST_WITH_ERRORS:
            table = table.with_columns(**interval_columns(table["value"].to_numpy(), self._errors))
        return in_long_form([table])

    @cached_property
    @torch.enable_grad()
    def _errors(self) -> Array:
        likelihood = self.model.log_likelihood(self.trace)
        covariance = torch.linalg.pinv(information(likelihood, list(self.parameters.values())), hermitian=True)
        return on_host(covariance.diagonal().sqrt())
