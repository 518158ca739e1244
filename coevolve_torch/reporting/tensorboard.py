"""TensorBoard: each step of a fit, the weights, the figures, and hparams to compare a sweep."""

import math
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from coevolve_torch.fitting.result import FitResult
from coevolve_torch.fitting.settings import Step

_METRICS = (
    "log_likelihood.",
    "decays.",
    "events.",
    "link.coevolve.",
    "activity.coevolve.",
    "gap",
    "test_log",
    "valid",
    "dyglib.",
)


class TensorBoardLog:
    def __init__(self, folder: Path) -> None:
        for old in folder.glob("events.out.tfevents.*"):  # of the run that this one overwrites or resumes
            old.unlink()
        self.writer = SummaryWriter(str(folder))

    def step(self, step: Step) -> None:
        stage = "" if step.stage == "weights" else f"{step.stage}/"
        self.writer.add_scalar(f"{stage}log_likelihood/{step.process}", step.log_likelihood, step.step)
        if step.gap is not None:
            self.writer.add_scalar(f"{stage}gap/{step.process}", step.gap, step.step)

    def fit(self, result: FitResult) -> None:
        """Totals by step, in which a process that has converged keeps its last values; and the final weights."""
        latest: dict[str, Step] = {}
        counts, steps = (
            result.event_counts,
            sorted((s for s in result.history if s.stage == "weights"), key=lambda s: s.step),
        )
        for step, following in zip(steps, [*steps[1:], None], strict=False):
            latest[step.process] = step
            if len(latest) == len(result.solvers) and (following is None or following.step > step.step):
                self.writer.add_scalar(
                    "log_likelihood/total", sum(s.log_likelihood or 0 for s in latest.values()), step.step
                )
                if len(gaps := [s.gap * counts[p] for p, s in latest.items() if s.gap is not None]) == len(latest):
                    self.writer.add_scalar("gap/total", sum(gaps) / max(sum(counts[p] for p in latest), 1), step.step)
        for name, weights in result.model.weights().items():
            self.writer.add_histogram(
                f"weights/{name}", weights.detach().cpu().reshape(-1), result.steps, bins="sturges"
            )

    def summary(self, config: dict[str, Any], metrics: dict[str, Any]) -> None:
        settings = {
            key: value if isinstance(value, bool | int | float) else str(value) for key, value in config.items()
        }
        numbers = {
            key: value for key, value in metrics.items() if isinstance(value, int | float) and math.isfinite(value)
        }
        self.writer.add_hparams(
            settings, {f"final/{k}": v for k, v in numbers.items() if k.startswith(_METRICS)}, run_name="."
        )

    def figure(self, name: str, figure: Any) -> None:
        self.writer.add_figure(f"figures/{name}", figure, close=False)

    def close(self) -> None:
        self.writer.close()
