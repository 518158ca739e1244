"""Fitting as the tasks do it: with a progress bar, TensorBoard, a checkpoint, and perhaps other ranks."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from coevolve_torch.cli.group import together
from coevolve_torch.cli.inputs import model_keywords, note_strangers, read_input
from coevolve_torch.cli.ownership import CHECKPOINT
from coevolve_torch.cli.run import Run
from coevolve_torch.cli.schema import defaults
from coevolve_torch.fitting.fit import fit
from coevolve_torch.fitting.held_out import held_out_likelihood, split_trace
from coevolve_torch.fitting.multiplicative.neural_fit import NeuralFit
from coevolve_torch.fitting.result import FitResult
from coevolve_torch.fitting.settings import Step, history_table
from coevolve_torch.models.loading import AnyModel
from coevolve_torch.questions.influence.association import exposure_test
from coevolve_torch.storage.opening import read_trace
from coevolve_torch.storage.partitions.storage import Partitions
from coevolve_torch.support.errors import CoevolveError
from coevolve_torch.trace.trace import Trace

_MAX_TESTED_EVENTS = 200_000


def fit_options(config: dict[str, Any]) -> dict[str, Any]:
    solver = dict(config["solver"])
    shared = {key: config[key] for key in ("device", "precision", "deterministic", "memory", "seed")}
    return {"solver": solver.pop("name"), **solver, **shared, **model_keywords(config)}


@contextmanager
def training(run: Run, trace: Trace | Path) -> Iterator[dict[str, Any]]:
    """Yield the keywords for `fit`. On leaving, score a validation split cut from `trace`, if that is wanted."""
    checkpoint = run.path(CHECKPOINT, listed=False)
    if run.leads:
        run.tensorboard.begin(run.config["model"]["name"] == "neural", *_size_of(trace))
    with together(run), run.progress("Fitting", unit=" steps") as bar:

        def watch(step: Step) -> None:
            bar.set_postfix_str(
                f"{step.process} {step.stage}" + ("" if step.gap is None else f", gap {step.gap:.1e}"), False
            )
            bar.update()
            if run.leads:
                run.tensorboard.step(step)

        yield {**fit_options(run.config), "callback": watch, "checkpoint": checkpoint}
        wanted = run.config["validation"] is True or (run.config["validation"] == "auto" and run.in_sweep)
        if wanted and run.config["model"]["name"] != "neural":  # whose training gives its own
            _validate(run, trace if isinstance(trace, Trace) else read_trace(trace))


def _size_of(trace: Trace | Path) -> tuple[dict[str, int], int, float]:
    """Its events, its users and its length."""
    if isinstance(trace, Trace):
        return trace.event_counts(), len(trace.ids), trace.observed
    exact = (stored := Partitions(trace)).index["exact"]
    return stored.counts, stored.size, float((exact["end"] - exact["start"]) / exact["time_unit"])


def _validate(run: Run, trace: Trace) -> None:
    """Held-out log-likelihood per event. Without a prior it would nearly always be -inf, so then it uses prior=1."""
    options = fit_options(run.config)
    options |= {"prior": options["prior"] or 1, "background": options["background"] is not False}
    try:
        earlier, later = split_trace(trace, run.config["evaluation"]["split"])
    except CoevolveError:
        run.note("The trace has too few retweets and follows for a validation score.")
        return
    model = fit(earlier, run.config["model"]["name"], **options).model
    events = sum(later.event_counts()[process] for process in model.processes)
    run.metrics["validation_score"] = held_out_likelihood(model, later)["test_log_likelihood"] / max(events, 1)


def record_fit(run: Run, result: FitResult | NeuralFit) -> None:
    """Say how the fit went, and write the model, its parameters and its history."""
    run.say(result)
    run.notes += result.notes
    result.model.save(run.path("model.safetensors"))
    run.write("history", history_table(result.history))
    if isinstance(result, NeuralFit):
        run.metrics |= {
            name: getattr(result, name) for name in ("converged", "stop_reason", "steps", "validation_score")
        }
        return
    names = ("log_likelihood", "impossible_events", "converged", "gap", "stop_reason", "steps", "solvers", "decays")
    run.metrics |= {name: getattr(result, name) for name in names}
    run.metrics["unidentified"] = {name: int((~flags).sum()) for name, flags in result.identified.items()}
    intervals = run.config["intervals"]
    if intervals == "auto":  # they need the whole design in one process's memory
        intervals = run.config["memory"] is None and run.ranks == 1
    with run.progress("Writing parameters"):
        run.write("params", result.table(intervals=intervals))
    if intervals:
        run.metrics |= {"aic": result.aic, "bic": result.bic, "degrees_of_freedom": result.degrees_of_freedom}
        if result.trace.event_counts()["follow"] and len(result.trace) <= _MAX_TESTED_EVENTS:
            test = exposure_test(result.trace, trigger=run.config["model"]["trigger"], device=result.model.device)
            run.metrics["exposure_test"] = {**test._asdict(), "note": test.note}
    run.tensorboard.fit(result)


def fitted(run: Run, trace: Trace | Path, earlier: AnyModel | None = None) -> FitResult | NeuralFit:
    with training(run, trace) as options:
        if earlier is not None:  # it keeps its own options, but for those that the user changed
            usual = {key for key, value in options.items() if defaults().get(f"model.{key}", ...) == value}
            options = {key: value for key, value in options.items() if key not in usual}
        result = fit(trace, run.config["model"]["name"] if earlier is None else earlier, **options)
    if run.leads:
        record_fit(run, result)
    return result


def model_and_trace(run: Run, model: AnyModel | None) -> tuple[AnyModel, Trace]:
    """The config's trace, with the given model, or else with one fitted now."""
    trace = read_input(run)
    model = fitted(run, trace).model if model is None else model
    note_strangers(run, model, trace)
    return model, trace
