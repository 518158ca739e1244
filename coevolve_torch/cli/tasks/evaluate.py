"""Fit on the first part of a trace, and rank the rest against the baselines."""

from coevolve_torch.cli.jobs.run import Run, Subject
from coevolve_torch.cli.steps.inputs import given_model, note_strangers, read_input
from coevolve_torch.cli.steps.training import record_fit, training
from coevolve_torch.fitting.held_out import split_trace
from coevolve_torch.models.interface import RATES, EventModel
from coevolve_torch.questions.prediction.dyglib import Protocol
from coevolve_torch.questions.prediction.evaluate import evaluate
from coevolve_torch.trace.trace import Trace


def perform(run: Run) -> Subject | None:
    model = given_model(run)
    return evaluate_on(run, read_input(run), model)


def evaluate_on(run: Run, trace: Trace, model: EventModel | None) -> Subject | None:
    """Without a model, one is fitted on the part that is not tested."""
    settings = run.config["evaluation"]
    if model is None:
        if settings["protocol"] == "dyglib":
            untested = trace.window(end=Protocol(trace).cuts[1])
        else:
            untested = split_trace(trace, settings["split"])[0]
        with training(run, untested) as options:
            found = evaluate(trace, run.config["model"]["name"], **settings, **options)
    else:
        note_strangers(run, model, trace)
        found = evaluate(trace, model, **settings, seed=run.config["seed"])
    if not run.leads:
        return None
    if found.fit is not None:
        record_fit(run, found.fit)
    run.say(found)
    run.metrics |= found.metrics
    if found.model.can(RATES):
        run.metrics["decays"] = found.model.decays
    run.voice.keep(found.notes)
    run.write("scores", found.table())
    if found.curve.height > 1:
        run.write("curve", found.curve)
    return Subject(found.model, trace)
