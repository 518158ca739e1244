"""Fitting as the tasks do it: with TensorBoard, a checkpoint, and perhaps other workers."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from coevolve_torch.cli.jobs.group import together
from coevolve_torch.cli.jobs.ownership import CHECKPOINT
from coevolve_torch.cli.jobs.run import Run
from coevolve_torch.cli.schema import defaults
from coevolve_torch.cli.steps.inputs import LAYERS, model_keywords, note_strangers, read_input
from coevolve_torch.cli.steps.modules import own_modules
from coevolve_torch.cli.steps.outputs import scored
from coevolve_torch.cli.steps.parameters import record_parameters
from coevolve_torch.fitting.fit import fit
from coevolve_torch.fitting.held_out import split_trace
from coevolve_torch.fitting.result import FitResult
from coevolve_torch.fitting.settings import Step, history_table
from coevolve_torch.models.interface import TERMS, EventModel
from coevolve_torch.models.loading import class_of
from coevolve_torch.questions.influence.association import exposure_test
from coevolve_torch.storage.opening import read_trace
from coevolve_torch.storage.partitions.storage import Partitions
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.support.progress import Progress
from coevolve_torch.trace.trace import Trace

_MAX_TESTED_EVENTS = 200_000  # on a longer trace the test of exposure would rival the fit
_OF_ANY_FIT = ("converged", "stop_reason", "steps")
_OF_RATES = ("log_likelihood", "log_likelihood_se", "impossible_events", "gap", "solvers", "decays")


def fit_options(run: Run) -> dict[str, Any]:
    """The keywords of `fit` that the config sets."""
    config = run.config
    solver = dict(config["solver"])
    name = solver.pop("name")
    computing = {key: config[key] for key in ("device", "precision", "deterministic", "memory", "seed")}
    modules = {key: config["model"][key] for key in LAYERS} | {"intensities": own_modules(run) or None}
    return {"solver": name, **solver, **computing, **modules, **model_keywords(config)}


@contextmanager
def training(run: Run, trace: Trace | Path, earlier: EventModel | None = None) -> Iterator[dict[str, Any]]:
    """Yield the keywords for `fit`. On leaving, score a validation split cut from `trace`, if that is wanted."""
    stops_early = class_of(earlier or run.config["model"]["name"]).stops_early
    checkpoint = run.path(CHECKPOINT, listed=False)
    if run.leads:
        run.tensorboard.begin(stops_early, *_size_of(trace))

    def log_step(step: Step) -> None:
        """Every worker has it, since a callback makes each step compute the likelihood, which they do together."""
        if run.leads:
            run.tensorboard.step(step)

    with together(run):
        yield {**fit_options(run), "callback": log_step, "checkpoint": checkpoint, "intervals": _has_intervals(run)}
        wanted = run.in_sweep if run.config["validation"] == "auto" else run.config["validation"] is True
        if wanted and not stops_early:  # whose training gives its own
            _validate(run, trace if isinstance(trace, Trace) else read_trace(trace))


class _Size(NamedTuple):
    events: dict[str, int]
    users: int
    duration: float


def _size_of(trace: Trace | Path) -> _Size:
    if isinstance(trace, Trace):
        return _Size(trace.event_counts(), len(trace.ids), trace.observed)
    stored = Partitions(trace)
    exact = stored.index["exact"]
    return _Size(stored.counts, stored.size, float((exact["end"] - exact["start"]) / exact["time_unit"]))


def _validate(run: Run, trace: Trace) -> None:
    """Held-out log-likelihood per event. Without a prior it would nearly always be -inf, so then it uses prior=1."""
    options = fit_options(run)
    options["prior"] = options["prior"] or 1
    options["background"] = options["background"] is not False
    try:
        earlier, later = split_trace(trace, run.config["evaluation"]["split"])
    except CoevolveError:
        run.note("The trace has too few retweets and follows for a validation score.")
        return
    model = fit(earlier, run.config["model"]["name"], **options).model
    events = sum(later.event_counts()[process] for process in model.processes)
    run.metrics["validation_score"] = scored(model, later)["test_log_likelihood"] / max(events, 1)


def record_fit(run: Run, result: FitResult) -> None:
    """Say how the fit went, and write the model, its parameters and its history."""
    run.say(result)
    run.voice.keep(result.notes)
    with Progress("Saving the model"):
        result.model.save(run.path("model.safetensors"))
    run.write("history", history_table(result.whole_history))
    run.metrics |= {name: getattr(result, name) for name in _OF_ANY_FIT}
    if result.model.stops_early:
        run.metrics["validation_score"] = result.validation_score
    run.metrics |= {name: getattr(result, name) for name in _OF_RATES}
    if result.model.post_choice is not None:
        run.metrics["post_choice"] = asdict(result.model.post_choice)
        if run.workers == 1:  # else the trace may be too large for one of them
            run.metrics["post_log_likelihood"] = result.post_log_likelihood
    if result.modules:
        run.metrics["modules"] = result.modules
    if not result.has_table:
        return
    run.metrics["unidentified"] = {
        name: flags.size - np.count_nonzero(flags) for name, flags in result.identified.items()
    }
    intervals = _has_intervals(run)
    if run.config["params"]:
        record_parameters(run, result.pieces(intervals=intervals, only_fitted=run.config["params"] == "fitted"))
    if intervals:
        run.metrics |= {"aic": result.aic, "bic": result.bic, "degrees_of_freedom": result.degrees_of_freedom}
        _record_exposure_test(run, result)
    run.tensorboard.fit(result)


def _has_intervals(run: Run) -> bool:
    """By default, unless there are several workers: the errors are the work of one, with the whole trace."""
    wanted = run.config["intervals"]
    return run.workers == 1 if wanted == "auto" else bool(wanted)


def _record_exposure_test(run: Run, result: FitResult) -> None:
    trace = result.trace
    if trace.event_counts()["follow"] and len(trace) <= _MAX_TESTED_EVENTS:
        test = exposure_test(trace, trigger=run.config["model"]["trigger"], device="cpu")
        run.metrics["exposure_test"] = {**test._asdict(), "note": test.note}


def fitted(run: Run, trace: Trace | Path, earlier: EventModel | None = None) -> FitResult:
    """Fit and record. An `earlier` model keeps its own options, but for those that the user has changed."""
    with training(run, trace, earlier) as options:
        if earlier is None:
            result = fit(trace, run.config["model"]["name"], **options)
        else:
            changed = {key: value for key, value in options.items() if not _is_models_default(key, value)}
            if not earlier.can(TERMS):  # the modules that were named are in it already
                changed.pop("intensities", None)
            result = fit(trace, earlier, **changed)
    if run.leads:
        record_fit(run, result)
    return result


def _is_models_default(option: str, value: Any) -> bool:
    key = f"model.{option}"
    return key in defaults() and defaults()[key] == value


def model_and_trace(run: Run, model: EventModel | None) -> tuple[EventModel, Trace]:
    """The config's trace, with the given model, or else with one fitted now."""
    trace = read_input(run)
    if model is None:
        model = fitted(run, trace).model
    note_strangers(run, model, trace)
    return model, trace
