"""How a fit went, step by step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from coevolve_torch.fitting.settings import Step
from coevolve_torch.reporting.plots.style import COLOURS, axes, empty, series

_FLOOR = 1e-16  # a logarithmic axis cannot show 0, and less than this is rounding
_MARKERS = 20  # on a curve; more would hide it


def convergence(history: Sequence[Any], ax: Axes | None = None) -> Axes:
    """The gap at each step of a fit, or for Adam the distance from the best likelihood.

    Args:
        history: A fit's `history`.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> ct.figures.convergence(ct.fit(ct.datasets.example()).history)
    """
    ax = axes(ax)
    by_process = _steps_by_process(history, "weights")
    if not by_process:
        return empty(ax, "Nothing was fitted.")
    for index, (process, steps) in enumerate(by_process.items()):
        if steps[0].gap is None:
            likelihoods = np.array([step.log_likelihood for step in steps])
            headroom = likelihoods.max() - likelihoods
            label = f"{process} (Adam: nats below its best)"
        else:
            headroom = np.array([step.gap for step in steps])
            label = process
        ax.semilogy(
            [step.step for step in steps],
            np.maximum(headroom, _FLOOR),
            label=label,
            markevery=max(1, len(steps) // _MARKERS),
            clip_on=False,
            **series(index, markers=True),
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", ylabel="gap to the best fit (nats per event)")
    ax.legend()
    return ax


def training(history: Sequence[Any], ax: Axes) -> Axes:
    """The neural model's score in each epoch, on the events that it trains on and on those held out."""
    processes = dict.fromkeys(Step(*row).process for row in history)
    for colour, process in zip(COLOURS, processes, strict=False):
        for stage, name, line in (("weights", "training", "--"), ("validation", "held out", "-")):
            steps = _steps_by_process(history, stage).get(process)
            if steps:
                epochs = [step.step for step in steps]
                scores = np.array([step.log_likelihood for step in steps])
                ax.plot(epochs, scores, line, color=colour, marker=".", label=f"{process}, {name}")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="epoch", ylabel="log probability per event")
    ax.legend()
    return ax


def _steps_by_process(history: Sequence[Any], stage: str) -> dict[str, list[Step]]:
    """`history` has steps, or the rows of their table."""
    by_process: dict[str, list[Step]] = {}
    for row in history:
        step = Step(*row)
        if step.stage == stage:
            by_process.setdefault(step.process, []).append(step)
    return by_process
