"""How the fit went."""

from functools import partial

import polars as pl

from coevolve_torch.questions.prediction.evaluation import TASK_WORDS
from coevolve_torch.reporting.names import counted
from coevolve_torch.reporting.page.data import RunData
from coevolve_torch.reporting.page.parts import Panel, Part
from coevolve_torch.reporting.plots import fitting as plots
from coevolve_torch.reporting.plots.prediction import learning_curve, tasks_of_curve


def progress(run: RunData, in_epochs: bool) -> Part:
    panels = []
    curve = run.table("curve")
    if curve is not None and tasks_of_curve(curve):
        panels.append(_learning_curve(curve))
    history = run.table("history")
    if history is not None and history.filter(stage="weights").height:  # a module's steps have no such bound
        panels.append(_epochs(history) if in_epochs else _convergence(history, run.metrics["converged"]))
    return Part("How the fit went", panels=panels)


def _learning_curve(curve: pl.DataFrame) -> Panel:
    task = tasks_of_curve(curve)[0]
    scores = curve[f"{task}_mrr"]
    change = f"from {scores[0]:.2f} to {scores[-1]:.2f}"
    finding = f"With more events to learn from, the score for {TASK_WORDS[task]} goes {change}."
    return Panel("Learning curve", finding, "Every point is tested on the same events.", partial(learning_curve, curve))


def _epochs(history: pl.DataFrame) -> Panel:
    finding = f"The model trained for {counted(_last_step(history), 'epoch')}, or passes over the events."
    key = "The curves show how well it picks an event's true source and user from among rivals. Higher is better."
    return Panel("Training", finding, key, partial(plots.training, history.rows()))


def _convergence(history: pl.DataFrame, converged: bool | None) -> Panel:
    outcome = "The fit converged." if converged else "The fit stopped before it had converged."
    steps = counted(_last_step(history.filter(stage="weights")), "step")
    finding = f"{outcome} Its last stage, which settles the weights, took {steps}."
    key = "The gap is the most by which any other weights could still improve on the fit. Lower is better."
    return Panel("Convergence", finding, key, partial(plots.convergence, history.rows()))


def _last_step(history: pl.DataFrame) -> float:
    return float(history["step"].to_numpy().max(initial=0))
