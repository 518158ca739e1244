"""How well the model ranks what came next, beside simple baselines."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import polars as pl

from coevolve_torch.questions.prediction.evaluation import TASK_WORDS
from coevolve_torch.questions.prediction.ranks import LEVEL
from coevolve_torch.reporting.names import METHODS, in_a_row, method_name
from coevolve_torch.reporting.page.data import RunData
from coevolve_torch.reporting.page.parts import Panel, Part
from coevolve_torch.reporting.plots import prediction as plots
from coevolve_torch.reporting.plots.prediction import scored_methods

_HEADINGS = {
    "average_rank": "mean rank of the answer",
    "top1": "first guess right",
    "hits10": "in the first ten",
    "mrr": "score",
    "top1_without_repeats": "first guess right, without repeats",
    "mrr_without_repeats": "score without repeats",
}
_SCORE = "The score is the mean of 1 ÷ the true answer's rank among the guesses, so 1 is perfect."
_REPEATS = "A repeat is a test event whose user had retweeted the same source shortly before."


def was_measured(run: RunData) -> bool:
    return any(key in run.metrics for key in (*TASK_WORDS, "dyglib"))


def answer(run: RunData) -> Part:
    lines = [_precisions(negatives, methods) for negatives, methods in run.metrics.get("dyglib", {}).items()]
    panels = []
    for task in TASK_WORDS:
        methods = scored_methods(run.metrics, task)
        if "coevolve" in methods:
            lines.append(_first_guesses(task, methods))
        if methods:
            panels.append(_scores(run, task, methods))
    return Part("How well does the model predict?", lines or ["There were no events to test it on."], panels)


def _precisions(negatives: str, methods: dict[str, Any]) -> str:
    each = [f"{scores['average_precision']:.1%} for {_named(method)}" for method, scores in methods.items()]
    return f"In telling true events from “{negatives}” false ones, average precision is {in_a_row(each)}."


def _named(method: str) -> str:
    """For use in a sentence, where a baseline's name needs quotes."""
    name = method_name(method)
    return name if method in ("coevolve", "network") else f"“{name}”"


def _first_guesses(task: str, methods: dict[str, Any]) -> str:
    ours = methods["coevolve"]
    sentences = [f"Asked {TASK_WORDS[task]}, the model is right at the first guess {ours['top1']:.0%} of the time."]
    baselines = [method for method in methods if method not in ("coevolve", "network")]
    if baselines:
        best = max(baselines, key=lambda method: methods[method]["mrr"])
        verdict = _verdict(ours, methods[best])
        sentences.append(
            f"It {verdict} the best baseline, {_named(best)}, which is right {methods[best]['top1']:.0%} of the time."
        )
    if "network" in methods:
        sentences.append(f"The neural model is right {methods['network']['top1']:.0%} of the time.")
    return " ".join(sentences)


def _verdict(ours: dict[str, Any], baseline: dict[str, Any]) -> str:
    low, high = ours["intervals"]["mrr"]
    if baseline["mrr"] < low:
        return "beats"
    if baseline["mrr"] > high:
        return "loses to"
    return "is level with"


def _scores(run: RunData, task: str, methods: dict[str, Any]) -> Panel:
    best = max(methods, key=lambda method: methods[method]["mrr"])
    finding = f"The highest score is {methods[best]['mrr']:.2f}, for {_named(best)}."
    key = (
        f"{_SCORE} The lines are {LEVEL:.0%} intervals. The model is said to beat a baseline whose score is "
        "below the model's interval."
    )
    return Panel(TASK_WORDS[task].capitalize(), finding, key, partial(plots.scores, run.metrics, task))


def all_scores(run: RunData) -> Iterator[Part]:
    table = run.table("scores")
    if table is None:
        return
    names = {"method": METHODS, "task": TASK_WORDS}
    shown = table.with_columns(pl.col(column).replace(names[column]) for column in names if column in table.columns)
    shown = shown.rename(lambda column: _HEADINGS.get(column, column.replace("_", " ")))
    percentages = [_HEADINGS[column] for column in ("top1", "hits10", "top1_without_repeats")]
    lines = [_SCORE, _REPEATS] if "mrr" in table.columns else []
    yield Part("All scores", lines, table=shown, percentages=percentages)
