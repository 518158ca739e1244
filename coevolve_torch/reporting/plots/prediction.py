"""How well each method ranks what came next."""

from collections.abc import Mapping
from typing import Any

import polars as pl
from matplotlib.axes import Axes

from coevolve_torch.questions.prediction.evaluation import TASK_WORDS
from coevolve_torch.questions.prediction.ranks import LEVEL
from coevolve_torch.reporting.names import method_name
from coevolve_torch.reporting.plots.style import COLOURS, PALE, axes, empty, series

_OURS = ("coevolve", "network")


def scored_methods(metrics: Mapping[str, Any], task: str) -> dict[str, Any]:
    """Each method's scores on a task; none if it had no test events."""
    return {method: found for method, found in metrics.get(task, {}).items() if found["mrr"] is not None}


def scores(metrics: Mapping[str, Any], task: str = "link", ax: Axes | None = None) -> Axes:
    """Each method's mean reciprocal rank, with its 95% interval.

    Args:
        metrics: An evaluation's `metrics`.
        task: "link", "activity" or "unfollow".
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> ct.figures.scores(ct.evaluate(ct.datasets.example()).metrics)
    """
    ax = axes(ax)
    methods = scored_methods(metrics, task)
    if not methods:
        return empty(ax, f"The {task} task has no test events.")
    upwards = list(reversed(methods))
    ax.barh(
        [method_name(method) for method in upwards],
        [methods[method]["mrr"] for method in upwards],
        height=0.6,
        color=[COLOURS[0] if method in _OURS else PALE for method in upwards],
    )
    lows, highs = zip(*(methods[method]["intervals"]["mrr"] for method in upwards), strict=True)
    ax.hlines(range(len(upwards)), lows, highs, color="black")
    ax.set(xlabel=f"mean reciprocal rank (1 is perfect),\nwith {LEVEL:.0%} intervals")
    return ax


def tasks_of_curve(curve: pl.DataFrame) -> list[str]:
    return [task for task in TASK_WORDS if f"{task}_mrr" in curve.columns]


def learning_curve(curve: pl.DataFrame, ax: Axes) -> Axes:
    for index, task in enumerate(tasks_of_curve(curve)):
        ax.plot(curve["training_events"], curve[f"{task}_mrr"], label=TASK_WORDS[task], **series(index, markers=True))
    ax.set(xlabel="training events", ylabel="mean reciprocal rank")
    ax.legend()
    return ax
