"""TensorBoard: curves while a fit runs, then the weights, the figures, and hparams to compare a sweep."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

import numpy as np
import psutil
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from coevolve_torch.fitting.result import FitResult
from coevolve_torch.fitting.settings import Step
from coevolve_torch.trace.kinds import KINDS, PAIR_KINDS

Given = ParamSpec("Given")
_SUFFIX = ".coevolve"
# TensorBoard opens the first two groups, in the order of their names.
_PER_EVENT, _PACE = "1_log_likelihood_per_event", "2_pace_and_memory"
_SCORES = (
    "validation_score",
    "link.coevolve.mrr",
    "activity.coevolve.mrr",
    "dyglib.random.coevolve.average_precision",
    "test_log_likelihood",
    "log_likelihood.total",
    "gap",
)


def _harmless(method: Callable[Concatenate["TensorBoardLog", Given], None]) -> Callable[..., None]:
    """Monitoring never ends a run. The first failure is noted, and a failure to write ends the log."""

    @wraps(method)
    def guarded(log: "TensorBoardLog", /, *given: Given.args, **named: Given.kwargs) -> None:
        try:
            if log.is_open:
                method(log, *given, **named)
        except Exception as error:
            log.is_open &= not isinstance(error, OSError) and hasattr(log, "writer")
            if not log.has_failed:
                log.has_failed = True
                log.note(f"TensorBoard's log is incomplete ({error!r}). The results are not affected.")

    return guarded


class TensorBoardLog:
    """A run that is `resuming` adds to its curves. Any other removes those of the run that it replaces."""

    def __init__(self, folder: Path, note: Callable[[str], Any], resuming: bool = False, old_run: bool = False) -> None:
        """The files of an `old_run`, of the first release, are known by their tags and not by their names."""
        self.note, self.is_open, self.has_failed = note, True, False
        self._logged: dict[str, int] = {}
        self._counts: dict[str, int] = {}
        self._likelihoods: dict[str, float] = {}
        self._gaps: dict[str, float] = {}
        self._stages: dict[tuple[str, str], int] = {}
        self._in_epochs, self._last = False, (time.monotonic(), 0)
        self._open(folder, resuming, old_run)

    @_harmless
    def _open(self, folder: Path, resuming: bool, old_run: bool) -> None:
        for old in () if resuming else folder.glob("events.out.tfevents.*"):
            tagged = old_run and any(tag in old.read_bytes() for tag in (b"log_likelihood/", b"final/", b"data.events"))
            if tagged or old.name.endswith(_SUFFIX):
                old.unlink()
        if resuming and folder.is_dir():
            earlier = EventAccumulator(str(folder), {"scalars": 1, "images": 1}).Reload()
            self._logged = {tag: earlier.Scalars(tag)[-1].step for tag in earlier.Tags()["scalars"]}
        self.writer = SummaryWriter(str(folder), flush_secs=2, filename_suffix=_SUFFIX)

    def _scalar(self, tag: str, value: float | None, step: int) -> None:
        if value is not None and math.isfinite(value) and step > self._logged.get(tag, -1):
            self.writer.add_scalar(tag, value, step)
            self._logged[tag] = step

    def begin(self, in_epochs: bool, counts: dict[str, int], users: int, duration: float) -> None:
        """Processes are fitted in turn. Until its turn comes, each counts in the total with one constant rate."""
        self._counts, self._in_epochs = counts, in_epochs
        for process in KINDS[:3]:
            exposure = duration * users * (users - 1 if process in PAIR_KINDS else 1)
            if counts[process] and exposure > 0:
                self._likelihoods[process] = counts[process] * (math.log(counts[process] / exposure) - 1)

    @_harmless
    def step(self, step: Step) -> None:
        stage, process, value = "" if step.stage == "weights" else f"{step.stage}/", step.process, step.log_likelihood
        self._scalar(f"{stage}log_likelihood/{process}", value, step.step)
        self._scalar(f"{stage}gap/{process}", step.gap, step.step)
        begins = (process, step.stage) not in self._stages  # after a resume, at a step that it did not take now
        self._stages[process, step.stage] = step.step + 1
        overall = sum(self._stages.values()) - 1
        if self._in_epochs:  # whose values are per event already
            self._scalar(f"{_PER_EVENT}/{process}{'_validation' * bool(stage)}", value, step.step)
        elif value is not None:
            own = sum(count for (name, _), count in self._stages.items() if name == process) - 1
            self._scalar(f"{_PER_EVENT}/{process}", value / max(self._counts.get(process, 0), 1), own)
            self._likelihoods[process] = value
            self._gaps |= {} if step.gap is None else {process: step.gap}
            self._totals(overall)
        self._pace(overall, begins)

    def _totals(self, step: int) -> None:
        value, counts = sum(self._likelihoods.values()), {p: self._counts.get(p, 0) for p in self._likelihoods}
        self._scalar("log_likelihood/total", value, step)
        self._scalar(f"{_PER_EVENT}/all", value / max(sum(counts.values()), 1), step)
        if self._gaps:
            events = max(sum(counts[process] for process in self._gaps), 1)
            self._scalar("gap/total", sum(gap * counts[process] for process, gap in self._gaps.items()) / events, step)

    def _pace(self, step: int, begins: bool) -> None:
        (then, before), now = self._last, time.monotonic()
        self._last = now, step
        if not begins and before < step and now > then:
            self._scalar(f"{_PACE}/steps_per_second", (step - before) / (now - then), step)
        self._scalar(f"{_PACE}/memory_GB", psutil.Process().memory_info().rss / 1e9, step)
        if torch.cuda.is_initialized():
            peak = max(map(torch.cuda.max_memory_allocated, range(torch.cuda.device_count())))
            self._scalar(f"{_PACE}/device_peak_memory_GB", peak / 1e9, step)

    @_harmless
    def fit(self, result: FitResult) -> None:
        if set(self._likelihoods) != set(result.solvers):  # a process with events that the model leaves out
            self._likelihoods = {process: result.log_likelihood[process] for process in result.solvers}
            self._totals(sum(self._stages.values()))
        for name, weights in result.model.weights().items():
            values = weights.detach().cpu().numpy().ravel()
            if len(values := values[np.isfinite(values)]):
                low, high = float(values.min()), float(values.max())
                edges = np.linspace(low, max(high, low + 1e-6 * abs(low), low + 1e-300), 31)
                moments = len(values), float(values.sum()), float(values @ values)
                counts = np.histogram(values, edges)[0].tolist()
                self.writer.add_histogram_raw(
                    f"weights/{name}", low, high, *moments, edges[1:].tolist(), counts, result.steps
                )

    @_harmless
    def summary(self, settings: dict[str, Any], metrics: dict[str, Any]) -> None:
        found = {key: metrics.get(key) for key in _SCORES}
        scores = {
            f"final/{key}": value for key, value in found.items() if isinstance(value, float) and math.isfinite(value)
        }
        for part in hparams(settings, scores):
            self.writer._get_file_writer().add_summary(part)  # noqa: SLF001
        for tag, value in scores.items():
            self._scalar(tag, value, self._logged.get(tag, -1) + 1)

    @_harmless
    def figure(self, name: str, figure: Any) -> None:
        self.writer.add_figure(f"figures/{name}", figure, close=False)

    def close(self) -> None:
        with suppress(Exception):
            self.writer.close()
